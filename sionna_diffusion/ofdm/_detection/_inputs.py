"""Brings what a user gives to the scale and the layout of the loop."""

import math

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._loops import where_rows
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import nonzero
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._loop import Slot

#: Of the received power. Single precision resolves no less.
_LEAST_NOISE = 1e-6
_CHUNK_VALUES = 2**19


def chunk_size(shape: tuple[int, ...], num_antennas: int) -> int:
    """Slots at a time, for a layout's ``shape``. It bounds memory and keeps the work in cache."""
    streams, symbols, subcarriers = shape
    values = streams * max(num_antennas, streams, 4) * symbols * subcarriers
    return max(_CHUNK_VALUES // values, 1)


def scaled_slot(y: Split, no: Tensor, pilots: Split, given: Gaussian | None) -> tuple[Slot, Tensor]:
    """The slot at unit power, with the same noise on all antennas, and what it was divided by.

    ``no`` is ``[batch, antennas]``. A slot with a value that is not finite becomes one of zeros.
    """
    sizes = ops.abs(y.real) + ops.abs(y.imag) + ops.sqrt(ops.stop_gradient(no))[..., None, None]
    is_finite = ops.all(ops.isfinite(sizes), (1, 2, 3))
    if given is not None:
        sizes = sizes + ops.abs(given.mean.real[:, 0]) + ops.abs(given.mean.imag[:, 0])
        is_finite &= ops.all(ops.isfinite(given.mean.abs2() + given.variance), (1, 2, 3, 4))

    def finite(x: Tensor) -> Tensor:
        return where_rows(is_finite, x, ops.zeros_like(x))

    # First by the largest value, whose square may not fit in the precision.
    peak = nonzero(backend.peak(ops.reshape(finite(sizes), (-1, math.prod(y.shape[1:]))), 1))
    y, no = y.map(finite).scaled(1 / peak[..., None, None]), no / peak / peak
    power = ops.mean(y.abs2(), (1, 2, 3))[:, None] + ops.mean(no, 1, keepdims=True) + 1e-6
    no = no / power + _LEAST_NOISE
    level = ops.mean(no, 1, keepdims=True)
    gains = ops.sqrt(level / no / power)[..., None, None]
    if given is not None:
        factor = (gains / peak[..., None, None])[:, None]
        variance = ops.mean(finite(given.variance) * factor * factor, 2, keepdims=True)
        given = Gaussian(given.mean.map(finite).scaled(factor), variance)
    pilots = pilots.map(lambda x: x + 0 * level[..., None, None])
    return Slot(y.scaled(gains), level[:, 0], pilots, given), peak[..., None, None] / gains
