"""A user's own Keras layer as the network inside one of ours."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._layer import Block
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._parts import Dense, Weights
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.core._types import Tensor

#: Rows of the trial call: no axis of a pair or a colour can be mistaken for them.
_TRIAL_ROWS = 5


class OwnNetwork:
    """Calls ``layer`` with as many of the inputs as it takes, after one trial of its shapes.

    ``inputs`` has the name and the shape of one example of each input, or None for an input that
    is always None. Those in ``complex_names`` are complex, and the rest real.
    """

    def __init__(
        self,
        name: str,
        layer: Any,
        inputs: Mapping[str, Sequence[int] | None],
        output: Sequence[int],
        complex_names: Sequence[str] = (),
    ) -> None:
        described = ", ".join(
            f"{key}=None" if shape is None else f"{key} {_described(shape)}"
            for key, shape in inputs.items()
        )
        kind = "complex" if next(iter(inputs)) in complex_names else "real"
        expected = f"layer({described}) -> {kind} {_described(output)}"
        if not isinstance(layer, keras.Layer):
            raise ValueError(f"{name} is {layer!r:.60}; use a Keras {expected}.")
        self.layer = layer
        parameters = inspect.signature(layer.call).parameters
        # Keras hands the flag on to the parts of a layer that does not name it.
        self._takes_training = "training" in parameters or not isinstance(layer, Block)
        self._takes_list = isinstance(layer, keras.Function) and len(layer.inputs) > 1
        self.num_inputs = len(layer.inputs) if self._takes_list else _count_inputs(parameters)

        trial = [_filled(shape, key in complex_names) for key, shape in inputs.items()]
        try:
            found = self._try(trial)
        except Exception as error:
            raise ValueError(f"{name} must work as {expected}, but raised: {error}") from error
        if found != f"{kind} {[_TRIAL_ROWS, *output]}":
            raise ValueError(
                f"{name} must work as {expected}, but returned {found} for n = {_TRIAL_ROWS}."
            )

    def __call__(self, *inputs: Tensor, training: bool = False) -> Tensor:
        """The output, in the dtype of the first input. The layer sees single precision."""
        single = [
            x if x is None else ops.cast(x, "complex64" if backend.is_complex(x) else "float32")
            for x in inputs
        ]
        return ops.cast(self._call(single, training), inputs[0].dtype)

    def _try(self, inputs: list[Tensor]) -> str:
        """Calls the layer, which creates its weights, and describes the result."""
        for part in self.layer._flatten_layers():
            # While loading, Keras has yet to build it, and a call would insist on its own batch.
            if isinstance(part, keras.Sequential) and not part.built:
                part._maybe_rebuild()
        with backend.no_gradients(), preserved_generators(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is untrained")
            result = self._call(inputs, False)
        for part in self.layer._flatten_layers():
            if isinstance(part, LearnedBlock):
                part._read_training_record()  # The trial used up its one warning.
        if not ops.is_tensor(result):
            return f"a {type(result).__name__}"
        return f"{'complex' if backend.is_complex(result) else 'real'} {list(result.shape)}"

    def _call(self, inputs: list[Tensor], training: bool) -> Tensor:
        inputs = inputs[: self.num_inputs]
        options = {"training": True} if training and self._takes_training else {}
        return self.layer(inputs, **options) if self._takes_list else self.layer(*inputs, **options)


class OwnPictureNetwork:
    """``layer`` in the place of a U-Net's graph, followed by a map to the channels needed.

    That map belongs to ``owner`` and starts at zero, so an untrained layer corrects nothing.
    """

    def __init__(
        self, owner: keras.Layer, layer: Any, shape: Sequence[int], num_outputs: int
    ) -> None:
        inputs = {"x": shape, "sigma": (1, 1, 1), "conditioning": None}
        self._network = OwnNetwork("network", layer, inputs, shape)
        self._exit = Dense(Weights(owner), shape[-1], num_outputs, gain=0.0)

    def __call__(self, x: Tensor, sigma: Tensor, training: bool = False) -> Tensor:
        sigma = ops.reshape(sigma, (-1, 1, 1, 1)) + 0 * x[:, :1, :1, :1]
        return self._exit(self._network(x, sigma, None, training=training))


@contextlib.contextmanager
def restored_on_failure(layer: keras.Layer) -> Iterator[None]:
    """Puts the weights of ``layer`` back if the training inside fails or is interrupted."""
    weights = layer.get_weights()
    try:
        yield
    except BaseException:
        layer.set_weights(weights)
        raise


def _filled(shape: Sequence[int] | None, is_complex: bool) -> Tensor:
    if shape is None:
        return None
    dtype = "complex64" if is_complex else "float32"
    return ops.convert_to_tensor(np.full((_TRIAL_ROWS, *shape), 0.5, dtype))


def _described(shape: Sequence[int]) -> str:
    return f"[{', '.join(map(str, ['n', *shape]))}]"


def _count_inputs(parameters: Mapping[str, inspect.Parameter]) -> int | None:
    """How many inputs a ``call`` takes by position; None for any number."""
    if any(p.kind == p.VAR_POSITIONAL for p in parameters.values()):
        return None
    return sum(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and name not in ("training", "mask")
        for name, p in parameters.items()
    )
