"""Devices and global settings on PyTorch. ``_tensorflow_settings`` documents the names."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import keras
import torch
from sionna.phy import config

from sionna_diffusion.core._types import Tensor

_MATMULS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
#: Of the 23 bits of a float32's mantissa.
_DROPPED_BITS = {"tf32": 13, "bf16": 16}
#: Says whether the enclosing ``keras.device`` is one of ours.
_SCOPE = threading.local()
_SCOPE.is_ours = False  # Or its first use would make `torch.compile` trace again.


@torch.compiler.assume_constant_result  # Or the probe would become a graph of its own.
def _keras_device() -> str:
    return str(keras.ops.empty((), "float32").device)


_KERAS_DEFAULT = _keras_device()


def _scoped_device() -> str | None:
    """The device of the enclosing ``keras.device``, for which Keras has no public name."""
    device = _keras_device()
    return device if device != _KERAS_DEFAULT or getattr(_SCOPE, "is_ours", False) else None


def _name(device: Any) -> str:
    name = str(device)
    return f"cuda:{torch.cuda.current_device()}" if name == "cuda" else name


def check_device(device: Any) -> str | None:
    if device is None:
        return _name(_scoped_device() or config.device)
    name = _name(device) if torch.cuda.is_available() else str(device)
    if name not in config.available_devices and name != _scoped_device():
        choices = ", ".join(map(repr, config.available_devices))
        raise ValueError(f"device is {device!r}; use one of {choices}.")
    return name


def device_of(value: Any) -> str | None:
    return str(value.device) if isinstance(value, torch.Tensor) else None


def chosen_device() -> str | None:
    default = "cuda:0" if "cuda:0" in config.available_devices else "cpu"
    return None if config.device == default else config.device


def worker_environment() -> dict[str, str]:
    return {}


@contextlib.contextmanager
def sionna_on(device: str | None) -> Iterator[None]:
    before = config.device
    if device is None or device == before:
        yield
        return
    config.device = check_device(device)
    try:
        yield
    finally:
        config.device = before


def _target(device: str | None) -> str:
    scoped = _scoped_device()
    # Keras finds shapes by a call on "meta", which must stay there.
    return scoped if scoped == "meta" else device or scoped or config.device


def _convolutions(kind: str) -> Any:
    return torch.backends.cudnn.conv if kind == "cuda" else torch.backends.mkldnn.conv


def _autocasts(kind: str) -> bool:
    return kind != "meta" and torch.is_autocast_enabled(kind)


def _rounds(kind: str) -> bool:
    """Whether products would be rounded. A compiled graph cannot change that: see `unrounded`."""
    if torch.compiler.is_compiling():
        return False
    return any(op.fp32_precision in _DROPPED_BITS for op in (*_MATMULS, _convolutions(kind)))


def has_own_settings(device: str | None) -> bool:
    device = _target(device)
    kind = device.partition(":")[0]
    return _keras_device() == device and not _autocasts(kind) and not _rounds(kind)


@contextlib.contextmanager
def own_settings(device: str | None) -> Iterator[None]:
    device = _target(device)
    kind = device.partition(":")[0]
    was_ours, _SCOPE.is_ours = getattr(_SCOPE, "is_ours", False), True
    try:
        with (
            keras.device(device),
            torch.autocast(kind, enabled=False) if _autocasts(kind) else contextlib.nullcontext(),
            _full_precision(kind) if _rounds(kind) else contextlib.nullcontext(),
        ):
            yield
    finally:
        _SCOPE.is_ours = was_ours


def under_present_settings(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """``function``, for a later call on the present device, as from a backward pass."""
    device = _keras_device()

    def call(*args: Any) -> Tensor:
        with own_settings(device):
            return function(*args)

    return call


@contextlib.contextmanager
def _full_precision(kind: str) -> Iterator[None]:
    operations = [*_MATMULS, _convolutions(kind)] + [torch.backends.cudnn.rnn] * (kind == "cuda")
    with contextlib.ExitStack() as stack:
        for operation in operations:
            stack.callback(_set_precision, operation, operation.fp32_precision)
        # PyTorch has older switches for the same, and raises wherever the two kinds disagree.
        with contextlib.suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        with contextlib.suppress(RuntimeError):
            if kind == "cuda" and torch.backends.cudnn.allow_tf32:
                stack.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
                torch.backends.cudnn.allow_tf32 = False
        for operation in operations:
            operation.fp32_precision = "ieee"
        yield


def _set_precision(operation: Any, precision: str) -> None:
    operation.fp32_precision = "none"  # It may have inherited its value, and should go on to.
    if operation.fp32_precision != precision:
        operation.fp32_precision = precision


@torch.compiler.assume_constant_result
def _dropped_bits(kind: str, is_convolution: bool) -> int:
    operation = _convolutions(kind) if is_convolution else _MATMULS[kind != "cuda"]
    return _DROPPED_BITS.get(operation.fp32_precision, 0)


def _halves(x: Tensor, num_bits: int) -> tuple[Tensor, Tensor]:
    high = ((x.detach().view(torch.int32) + 2 ** (num_bits - 1)) & -(2**num_bits)).view(x.dtype)
    return high, x - high


def unrounded(
    product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor, is_convolution: bool = False
) -> Tensor:
    if not torch.compiler.is_compiling() or a.dtype != torch.float32:
        return product(a, b)
    num_bits = _dropped_bits(a.device.type, is_convolution)
    if not num_bits:
        return product(a, b)
    (a_high, a_low), (b_high, b_low) = _halves(a, num_bits), _halves(b, num_bits)
    return product(a_high, b_high) + (product(a_high, b_low) + product(a_low, b))


def outside_strategy(function: Callable[[], Any]) -> Any:
    return function()


@contextlib.contextmanager
def training(variables: list[keras.Variable]) -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield
