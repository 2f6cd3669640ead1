"""The base of every public layer."""

import inspect
from pathlib import Path
from typing import Any, ClassVar, Self

import keras
from sionna.phy import config

from sionna_diffusion.core._backend import backend, settings
from sionna_diffusion.core._checks import check_choice, check_variance
from sionna_diffusion.core._copies import deep_copy, reduced
from sionna_diffusion.core._files import atomic_path, check_format_version
from sionna_diffusion.core._isolation import building, isolate_constructor, isolated, isolated_class
from sionna_diffusion.core._tensors import COMPLEX_DTYPES, REAL_DTYPES, to_tensor
from sionna_diffusion.core._types import PathLike, Tensor

_VARIANCES = ("no", "err_var", "power")

register = keras.saving.register_keras_serializable(package="sionna_diffusion")


def own_classes(layer: keras.Layer) -> Any:
    """A scope in which the parts of ``layer`` can be rebuilt, even those never registered."""
    classes = (type(part) for part in layer._flatten_layers())
    return keras.saving.custom_object_scope({kind.__name__: kind for kind in classes})


class Block(backend.Module, keras.layers.Layer):
    """A Keras layer that follows Sionna's conventions.

    Inputs reach ``call`` as tensors of the layer's precision, keyword-only options as they are,
    and variances are checked where their values are known. A subclass creates its weights in
    ``__init__`` and keeps each constructor argument in an attribute of the same name, from which
    it is saved and copied. The constructor and all public methods of our subclasses run on the
    layer's device, and apart from the user's settings of precision.
    """

    #: Of what the layer saves. A class whose config or weights change raises its own.
    _FORMAT_VERSION = 1
    #: What a file that was written before an argument existed means by leaving it out.
    _IF_ABSENT: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        is_ours = cls.__module__.startswith("sionna_diffusion.")
        (isolated_class if is_ours else isolate_constructor)(cls)

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        device = settings.check_device(kwargs.pop("device", None))
        if "dtype" in kwargs:
            raise ValueError(f"dtype is {kwargs['dtype']!r}; use precision='single' or 'double'.")
        super().__init__(dtype="float32", autocast=False, **kwargs)
        self._device = device
        precision = config.precision if precision is None else precision
        self.precision = check_choice("precision", precision, REAL_DTYPES)
        self._rdtype = REAL_DTYPES[precision]
        self._cdtype = COMPLEX_DTYPES[precision]
        inputs = inspect.signature(self.call).parameters.values()
        self._input_names = tuple(p.name for p in inputs if p.kind != p.KEYWORD_ONLY)
        self._num_needed = sum(p.default is p.empty and p.kind != p.VAR_KEYWORD for p in inputs)
        self.built = True

    @property
    def device(self) -> str | None:
        """Where the layer computes. On TensorFlow, None leaves that to the framework."""
        return self._device

    @isolated
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = self._convert_inputs(args, kwargs)
        if backend.skips_keras_dispatch():
            return self.call(*args, **kwargs)
        return super().__call__(*args, **kwargs)

    def _convert_inputs(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        names = self._input_names
        if len(args) > len(names):
            raise ValueError(f"{type(self).__name__} takes {names}, but got {len(args)} inputs.")
        needed = names[: self._num_needed]
        missing = [name for name in needed[1:] if name not in kwargs]
        if missing and len(args) == 1 and isinstance(args[0], list | tuple):
            raise ValueError(
                f"{type(self).__name__} got one {type(args[0]).__name__}, and {missing[0]} is "
                f"missing. Call layer({', '.join(needed)}), not layer([{', '.join(needed)}]) as "
                "in Sionna 0.x."
            )
        return (
            tuple(self._convert(name, value) for name, value in zip(names, args, strict=False)),
            {k: self._convert(k, value) if k in names else value for k, value in kwargs.items()},
        )

    def _convert(self, name: str, value: Any) -> Tensor:
        if value is None and name != "no" and name != self._input_names[0]:
            return None
        tensor = to_tensor(name, value, self.precision)
        if name in _VARIANCES and not isinstance(tensor, keras.KerasTensor):
            known = backend.known_value(tensor)
            if known is not None:
                check_variance(name, known)
        return tensor

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        """Complex and shaped like the first input, unless a subclass says otherwise."""
        signal = args[0] if args else kwargs[self._input_names[0]]
        return keras.KerasTensor(signal.shape, self._cdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments and the format version."""
        return self._config()

    def _config(self, **given: Any) -> dict[str, Any]:
        """The config, with ``given`` for arguments that no attribute holds in plain form."""
        names = [*self._argument_names(), "name", "trainable", "precision"]
        arguments = {name: given[name] if name in given else getattr(self, name) for name in names}
        for name, value in arguments.items():
            if isinstance(value, keras.Layer):
                arguments[name] = keras.saving.serialize_keras_object(value)
        return {"format_version": self._FORMAT_VERSION} | arguments

    @classmethod
    def _argument_names(cls) -> list[str]:
        parameters = inspect.signature(cls.__init__).parameters.values()
        # A file does not say where it was written, so that it opens on any machine.
        unsaved = ("self", "device")
        return [p.name for p in parameters if p.name not in unsaved and p.kind != p.VAR_KEYWORD]

    def _references(self) -> dict[str, Any]:
        """The arguments that the layer goes on using: layers, functions, a live constellation."""
        # A constellation computes its values, which fails while it is on its way to a device.
        computed = "constellation", "probabilities", "points"
        names = [name for name in self._argument_names() if name not in computed]
        found = {name: value for name in names if callable(value := getattr(self, name, None))}
        live = getattr(getattr(self, "_alphabet", None), "live", None)
        return found if live is None else found | {"constellation": live}

    def _config_of_copy(self) -> dict[str, Any]:
        """A config in which `_references` may be missing, if they cannot be saved."""
        return self.get_config()

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        with own_classes(self):
            return deep_copy(self, memo)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The layer that ``get_config`` described."""
        arguments = cls._IF_ABSENT | config
        version = arguments.pop("format_version", cls._FORMAT_VERSION)
        check_format_version(f"This saved {cls.__name__}", version, cls._FORMAT_VERSION)
        with building(settings.check_device(arguments.get("device"))):
            for name, value in arguments.items():
                if isinstance(value, dict) and "class_name" in value:
                    arguments[name] = keras.saving.deserialize_keras_object(value)
        return cls(**arguments)

    def save(self, path: PathLike) -> None:
        """Writes the layer to a ``.keras`` file, which ``keras.saving.load_model`` reads."""
        if Path(path).suffix != ".keras":
            raise ValueError(f"path is {str(path)!r}; use a name that ends in .keras.")
        with atomic_path(path) as temporary:
            keras.saving.save_model(self, temporary)


class Source(Block):
    """A block that takes no tensors, which Keras's own dispatch does not allow for."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.call(*args, **kwargs)
