"""Tensor helpers on top of ``keras.ops``: conversion, complex parts, alignment."""

import math
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor

REAL_DTYPES = {"single": "float32", "double": "float64"}
COMPLEX_DTYPES = {"single": "complex64", "double": "complex128"}


def to_numpy(value: Any) -> np.ndarray:
    """A tensor, variable, array or number as an array."""
    if isinstance(value, keras.Variable):
        value = value.value
    known = backend.known_value(value) if ops.is_tensor(value) else None
    return np.asarray(value) if known is None else known


def to_tensor(name: str, value: Any, precision: str) -> Tensor:
    """``value`` as a real or complex tensor of the given precision."""
    if isinstance(value, keras.KerasTensor):
        return value
    if isinstance(value, keras.Variable) or ops.is_tensor(value):
        value = ops.convert_to_tensor(value.value if isinstance(value, keras.Variable) else value)
        dtypes = COMPLEX_DTYPES if backend.is_complex(value) else REAL_DTYPES
        return ops.cast(value, dtypes[precision])
    if isinstance(value, int | float):
        return ops.convert_to_tensor(float(value), REAL_DTYPES[precision])
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} is {value!r:.60}; use a tensor, an array or a number.")
    dtype = (COMPLEX_DTYPES if np.iscomplexobj(array) else REAL_DTYPES)[precision]
    return ops.convert_to_tensor(array.astype(dtype, order="C"), dtype)


def to_indices(array: Any) -> Tensor:
    """``array`` as a tensor of indices."""
    return ops.convert_to_tensor(np.ascontiguousarray(array, np.int32), "int32")


def precision_of(*values: Any) -> str:
    """``"double"`` if any value is of that precision, or is a list or a number."""
    names = [str(getattr(value, "dtype", "float64")) for value in values]
    return "double" if any("float64" in n or "complex128" in n for n in names) else "single"


def parts(x: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of a complex or real tensor."""
    if backend.is_complex(x):
        return backend.real(x), backend.imag(x)
    return x, ops.zeros_like(x)


def as_complex(x: Tensor) -> Tensor:
    """``x`` with a complex dtype. Unlike a cast, its gradient logs no warning."""
    return x if backend.is_complex(x) else backend.make_complex(*parts(x))


def to_pairs(x: Tensor) -> Tensor:
    """``[...]`` complex as ``[..., 2]`` real."""
    return ops.stack(parts(x), axis=-1)


def from_pairs(pairs: Tensor) -> Tensor:
    """``[..., 2]`` real as ``[...]`` complex."""
    return backend.make_complex(pairs[..., 0], pairs[..., 1])


def abs2(x: Tensor) -> Tensor:
    """The squared magnitude, with a finite gradient at zero."""
    real, imag = parts(x)
    return real * real + imag * imag


def scale(x: Tensor, factor: Tensor) -> Tensor:
    """Complex ``x`` times a real ``factor``."""
    real, imag = parts(x)
    return backend.make_complex(real * factor, imag * factor)


def rotate(x: Tensor, angle: Tensor) -> Tensor:
    """``x`` turned by ``angle`` radians."""
    return as_complex(x) * backend.make_complex(ops.cos(angle), ops.sin(angle))


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with gradient 0 rather than infinity at zero."""
    is_zero = x <= 0
    return ops.where(is_zero, ops.zeros_like(x), ops.sqrt(ops.where(is_zero, ops.ones_like(x), x)))


def mean_of_last(x: Tensor) -> Tensor:
    """The mean over the last axis, which is kept."""
    return ops.mean(x, axis=-1, keepdims=True)


def mean_power(x: Tensor) -> Tensor:
    """The mean of ``|x|^2`` over the last axis, which is kept."""
    return mean_of_last(abs2(x)) if len(x.shape) else abs2(x)


def aligned_shape(name: str, shape: tuple[Any, ...], target: tuple[Any, ...]) -> tuple[Any, ...]:
    """``shape`` padded with trailing ones, if it then broadcasts to ``target``."""
    fits = len(shape) <= len(target) and all(
        size is None or wanted is None or size == 1 or size == wanted
        for size, wanted in zip(shape, target, strict=False)
    )
    if not fits:
        raise ValueError(
            f"{name} has shape {shape}, which does not fit the signal's shape {target}. Give a "
            "number, or match the signal's leading axes. An axis of length 1 broadcasts, so put "
            "such axes in front of values that belong to a later one."
        )
    return shape + (1,) * (len(target) - len(shape))


def align(name: str, value: Tensor, signal: Tensor) -> Tensor:
    """``value`` with trailing axes added, so that it lines up with ``signal``'s leading axes."""
    rank = len(aligned_shape(name, tuple(value.shape), tuple(signal.shape)))
    for _ in range(rank - len(value.shape)):
        value = ops.expand_dims(value, -1)
    return value


def as_rows(name: str, blocks: Tensor, length: int) -> Tensor:
    """``[..., length]`` as ``[batch, length]``."""
    found = blocks.shape[-1] if len(blocks.shape) else "no"
    if found not in (length, None):
        raise ValueError(
            f"{name} has {found} values along its last axis, and a block has {length}."
        )
    return flatten_batch(blocks, 1)


def flatten_batch(x: Tensor, rank: int) -> Tensor:
    """``x`` with all axes but its last ``rank`` merged into one."""
    shape = ops.shape(x)
    return ops.reshape(x, (math.prod(shape[: len(shape) - rank]), *shape[len(shape) - rank :]))


def from_rows(rows: Tensor, like: Tensor, rank: int = 1) -> Tensor:
    """``[batch, ...]`` with the leading axes of ``like``: all but its last ``rank``."""
    return ops.reshape(rows, (*ops.shape(like)[: len(like.shape) - rank], *ops.shape(rows)[1:]))


def per_example(name: str, value: Tensor, signal: Tensor, rank: int) -> Tensor:
    """``value``, constant over the last ``rank`` axes of ``signal``, as ``[batch, 1, ...]``."""
    value = align(name, value, signal)
    if any(size != 1 for size in value.shape[-rank:]):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; give one value for each example of shape "
            f"{tuple(signal.shape[-rank:])}."
        )
    return flatten_batch(ops.broadcast_to(value, (*ops.shape(signal)[:-rank], *[1] * rank)), rank)


def pad_last(x: Tensor, before: int, after: int) -> Tensor:
    """Zeros around the last axis. PyTorch would compile ``keras.ops.pad`` anew at every call."""
    zeros = [ops.zeros((*ops.shape(x)[:-1], size), x.dtype) for size in (before, after)]
    return ops.concatenate([zeros[0], x, zeros[1]], -1) if before or after else x


def split_last(name: str, x: Tensor, size: int) -> Tensor:
    """``[..., count * size]`` as ``[batch, count, size]``."""
    length = x.shape[-1] if len(x.shape) else 0
    if not length or length % size:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}; its last axis must hold a multiple of {size}."
        )
    return ops.reshape(flatten_batch(x, 1), (-1, length // size, size))


def nonzero(x: Tensor) -> Tensor:
    """A divisor: ``x``, with 1 where it is not positive."""
    return ops.where(x > 0, x, ops.ones_like(x))


def log_probabilities(probabilities: Tensor) -> Tensor:
    """The logarithm, with a huge finite number standing for that of zero."""
    is_zero = probabilities <= 0
    ones = ops.ones_like(probabilities)
    return ops.where(is_zero, -1e30 * ones, ops.log(ops.where(is_zero, ones, probabilities)))


def count_below(thresholds: Tensor, values: Tensor) -> Tensor:
    """How many of the ``2^b - 1`` ascending ``thresholds`` are at most each value."""
    # A binary search by hand: XLA's searchsorted compares every value with every threshold.
    count = ops.zeros_like(values, dtype="int32")
    for bit in reversed(range(int(thresholds.shape[0]).bit_length())):
        is_reached = values >= ops.take(thresholds, count + (2**bit - 1))
        count = ops.where(is_reached, count + 2**bit, count)
    return count
