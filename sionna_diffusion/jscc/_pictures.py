"""Images as layers take them, and their tiles."""

from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import flatten_batch, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.core._warnings import warn

#: A decoder's output or a resized image may overshoot a little; 0 to 255 must not pass.
_SLACK = 1.0
#: An overshoot beyond these, in one value or on average, is more likely another scale.
_PEAK_OVERSHOOT, _MEAN_OVERSHOOT = 0.3, 0.005


def as_images(name: str, value: Any, precision: str) -> Tensor:
    """``[..., height, width, 3]`` in [0, 1], from that or from uint8."""
    images = to_tensor(name, value, precision)
    if _holds_bytes(value):
        images = images / 255
    shape = tuple(images.shape)
    if len(shape) < 3 or shape[-1] != 3 or not all(shape[-3:]) or "complex" in str(images.dtype):
        raise ValueError(f"{name} has shape {shape}; use real [..., height, width, 3].")
    known = backend.known_value(images) if ops.is_tensor(images) else None
    if known is not None and known.size:
        _check_range(name, known)
    return images


def _holds_bytes(value: Any) -> bool:
    """Whether it is uint8, or a list of such arrays, as `read_images` returns."""
    if isinstance(value, list | tuple):
        return all(map(_holds_bytes, value))
    return "uint8" in str(getattr(value, "dtype", ""))


def _check_range(name: str, images: np.ndarray) -> None:
    low, high = images.min(), images.max()
    message = f"{name} runs from {low:g} to {high:g}; use floats from 0 to 1 or uint8."
    if not -_SLACK <= low <= high <= 1 + _SLACK:
        raise ValueError(message)
    peak = max(-low, high - 1)
    if peak > _PEAK_OVERSHOOT or (
        peak > 0 and np.abs(images - images.clip(0, 1)).mean() > _MEAN_OVERSHOOT
    ):
        warn(message + " For images from -1 to 1, pass (images + 1) / 2." * bool(low < 0))


def count_tiles(height: int, width: int, size: int) -> tuple[int, int]:
    """Rows and columns of tiles that cover an image."""
    return -(-height // size), -(-width // size)


def to_blocks(x: Tensor, size: int) -> Tensor:
    """``[batch, rows * size, columns * size, C]`` as ``[batch, rows, columns, size^2 * C]``."""
    _, height, width, channels = x.shape
    x = ops.reshape(x, (-1, height // size, size, width // size, size * channels))
    return ops.reshape(
        ops.swapaxes(x, 2, 3), (-1, height // size, width // size, size * size * channels)
    )


def from_blocks(x: Tensor, size: int) -> Tensor:
    """The inverse of `to_blocks`."""
    _, rows, columns, depth = x.shape
    x = ops.reshape(x, (-1, rows, columns, size, depth // size))
    return ops.reshape(ops.swapaxes(x, 2, 3), (-1, rows * size, columns * size, depth // size**2))


def in_whole_tiles(images: Tensor, size: int) -> Tensor:
    """``[batch, height, width, 3]``, whose last row and column of pixels fill up the edge."""
    images = flatten_batch(images, 3)
    for axis in (1, 2):
        length = images.shape[axis]
        if length % size:
            indices = ops.minimum(ops.arange(length + -length % size, dtype="int32"), length - 1)
            images = ops.take(images, indices, axis)
    return images


def to_tiles(images: Tensor, size: int) -> Tensor:
    """``[count, size, size, 3]``, row by row."""
    return ops.reshape(to_blocks(in_whole_tiles(images, size), size), (-1, size, size, 3))


def from_tiles(tiles: Tensor, height: int, width: int) -> Tensor:
    """The inverse of `to_tiles`: ``[batch, height, width, 3]``."""
    size = tiles.shape[1]
    blocks = ops.reshape(tiles, (-1, *count_tiles(height, width, size), size * size * 3))
    return from_blocks(blocks, size)[:, :height, :width]
