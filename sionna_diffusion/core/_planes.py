"""A block of symbols as a picture, which it fills one plane of positions after the other."""

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._types import Tensor


def fill_up(symbols: Tensor, multiple: int) -> Tensor:
    """``[batch, count, features]`` with zeros appended, up to a multiple of symbols."""
    missing = -symbols.shape[1] % multiple
    if not missing:
        return symbols
    return ops.concatenate([symbols, ops.repeat(0 * symbols[:, :1], missing, 1)], 1)


def to_planes(symbols: Tensor, height: int, width: int) -> Tensor:
    """``[batch, count, features]`` as ``[batch, height, width, planes * features]``."""
    symbols = fill_up(symbols, height * width)
    num_planes, features = symbols.shape[1] // (height * width), symbols.shape[2]
    planes = ops.reshape(symbols, (-1, num_planes, height * width, features))
    return ops.reshape(ops.swapaxes(planes, 1, 2), (-1, height, width, num_planes * features))


def from_planes(picture: Tensor, count: int) -> Tensor:
    """The inverse of `to_planes`, for ``count`` symbols."""
    _, height, width, depth = picture.shape
    num_planes = -(-count // (height * width))
    planes = ops.reshape(picture, (-1, height * width, num_planes, depth // num_planes))
    shape = -1, height * width * num_planes, depth // num_planes
    return ops.reshape(ops.swapaxes(planes, 1, 2), shape)[:, :count]
