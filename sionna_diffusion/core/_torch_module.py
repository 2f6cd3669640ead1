"""A layer as PyTorch's own containers see it. ``_tensorflow_module`` documents the names."""

import functools
import types
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import torch
from sionna.phy.object import Object

from sionna_diffusion.core._types import Tensor


class Module:
    # Keras would register the weights too late for a parent nn.Module, and under names that
    # differ from one instance to the next, which no state_dict could restore.

    def _track_variables(self: Any) -> None:
        if not hasattr(self, "_torch_params"):
            self._torch_params = torch.nn.ParameterDict()

    def _post_track_variable(self: Any, variable: Any) -> None:
        variable._autocast = False
        self._track_variables()
        self._torch_params[f"{len(self._torch_params)}_{variable.name}"] = variable.value

    def _references(self) -> dict[str, Any]:
        return {}

    def _after_construction(self: Any) -> None:
        # PyTorch sees only those layers that are attributes themselves, not those in a list.
        known = {id(module) for module in self.modules()}
        for index, layer in enumerate(self._layers):
            if id(layer) not in known:
                self._modules[f"_listed_{index}"] = layer
        for layer in self._flatten_layers(include_self=False):
            _ = layer.torch_params  # Keras registers a layer's weights when they are asked for.
            if getattr(layer, "_device", self._device) != self._device:
                raise ValueError(
                    f"{type(self).__name__} is on the device {self._device!r}, but its "
                    f"{type(layer).__name__} is on {layer._device!r}. Give both the same device=."
                )
        _move_parameters(self, torch.device(self._device))
        self.register_load_state_dict_pre_hook(_before_loading)
        self.register_load_state_dict_post_hook(_after_loading)

    def _apply(self: Any, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follows ``.to()`` to another device, but not to another dtype: weights are float32."""
        if not hasattr(self, "_device"):  # A part, which its owner has moved.
            return super()._apply(fn, recurse)  # type: ignore[misc]
        probe = torch.empty(0, dtype=torch.float32, device=self._device)
        result = fn(probe)
        if result.device == probe.device and result.dtype == probe.dtype:
            return super()._apply(fn, recurse)  # type: ignore[misc]
        if result.device != probe.device:
            _move(self, result.device, set())
        return self


def stored_value(variable: keras.Variable) -> np.ndarray | None:
    if torch.compiler.is_compiling() or variable._value.is_meta:
        return None
    return variable._value.numpy(force=True)


def tie(layer: keras.Layer, variable: keras.Variable, value: Any) -> None:
    for module in layer.modules():
        for name, parameter in module._parameters.items():
            if parameter is variable._value:
                module._parameters[name] = value
    variable._value = value


def _before_loading(layer: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for path, module in layer.named_modules(
        prefix=prefix.removesuffix("."), remove_duplicate=False
    ):
        # A user's Keras layer names its weights after itself, as in "dense_3/kernel".
        if isinstance(module, keras.Layer) and not isinstance(module, Module):
            start = f"{path}._torch_params."
            saved = [key for key in state if key.startswith(start)]
            if len(saved) == len(module.torch_params):
                values = [state.pop(key) for key in saved]
                state.update(zip((start + n for n in module.torch_params), values, strict=True))
    owners = {id(variable._value): variable for variable in layer.variables}
    slots = [(m._parameters, n, p) for m in layer.modules() for n, p in m._parameters.items()]
    vars(layer)["_slots"] = [(s, name, owners[id(p)]) for s, name, p in slots if id(p) in owners]


def _after_loading(layer: Any, incompatible_keys: Any) -> None:
    # With assign=True, the parameters are new objects, of which Keras knows nothing.
    slots = vars(layer).pop("_slots")
    for parameters, name, variable in slots:
        variable._value = parameters[name]
    # A nested layer's weight is held by its parent too, and each got a parameter of its own.
    for parameters, name, variable in slots:
        parameters[name] = variable._value
    if hasattr(layer, "_read_training_record"):
        layer._read_training_record()


def _move_parameters(layer: Any, device: torch.device) -> None:
    """In place, since Keras's variables and the user's optimizer hold the same objects."""
    for parameter in layer.parameters():
        if parameter.device != device:
            moved, gradient = parameter.detach().to(device), parameter.grad
            parameter.grad = None
            is_plain = type(moved) is torch.Tensor and type(parameter) is torch.nn.Parameter
            if is_plain and not moved.is_meta and not parameter.is_meta:
                parameter.data = moved
            else:
                moved = torch.nn.Parameter(moved, parameter.requires_grad)
                torch.utils.swap_tensors(parameter, moved)
            parameter.grad = None if gradient is None else gradient.to(device)


def _move(value: Any, device: torch.device, seen: set[int]) -> Any:
    """``value`` on ``device``. Layers keep their constants in helpers and in Sionna's blocks."""
    if id(value) in seen or isinstance(value, torch.nn.Parameter):
        return value
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if isinstance(value, tuple):
        items = [_move(item, device, seen) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(value, "_make", tuple)(items)
    if isinstance(value, list | dict):
        for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
            if (moved := _move(item, device, seen)) is not item:
                value[key] = moved
    elif isinstance(value, functools.partial):
        _move([value.func, value.args, value.keywords], device, seen)
    elif isinstance(value, Module | Object | types.SimpleNamespace) or _is_ours(value):
        seen.add(id(value))
        _move_contents(value, device, seen)
    elif isinstance(value, torch.nn.Module):
        value.to(device)
    return value


def _is_ours(value: Any) -> bool:
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    return package in ("sionna", "sionna_diffusion") and not isinstance(value, type)


def _move_contents(owner: Any, device: torch.device, seen: set[int]) -> None:
    if isinstance(owner, Module):
        _move_parameters(owner, device)
        given = keras.tree.flatten(owner._references())
        parts = {id(layer) for layer in owner._flatten_layers()}  # type: ignore[attr-defined]
        seen |= {id(item) for item in given} - parts  # What is the user's stays where it is.
    for cell in getattr(owner, "__closure__", None) or ():
        cell.cell_contents = _move(cell.cell_contents, device, seen)
    attributes = getattr(owner, "__dict__", {})
    _move(attributes, device, seen)
    for name in {"_device", "_device_str"} & attributes.keys():
        attributes[name] = str(device)
