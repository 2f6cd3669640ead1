"""The few delays that hold a channel's energy, wherever they lie."""

import math

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.nearfield._pursuit import Pursuit

MAX_SUBCARRIERS = 4096
_OVERSAMPLING = 4


def delay_basis(signals: Split, count: int) -> Split:
    """Orthonormal rows ``[batch, count, K]`` for ``signals`` ``[batch, rows, K]``, strongest first.

    A window of DFT taps would not do: a delay between taps leaks -22 dB past 32 of them.
    """
    length, dtype = signals.shape[-1], signals.real.dtype
    if length > MAX_SUBCARRIERS:
        raise ValueError(f"y has {length} subcarriers; the limit is {MAX_SUBCARRIERS}.")
    size = _OVERSAMPLING * length
    turns = ops.arange(size, dtype="int32")[:, None] * ops.arange(length, dtype="int32") % size
    atoms = Split.from_angle(ops.cast(turns, dtype) * (-2 * math.pi / size)).scaled(
        length ** (-0.5)
    )
    return Pursuit(atoms, looks_ahead=True)(signals, min(count, length)).basis


def symmetrized(basis: Split) -> Split:
    """Each row turned so that its mirror image is its conjugate.

    Every path then has real coordinates, times one phase.
    """
    square = (basis * basis.map(ops.flip, -1)).map(ops.sum, -1)[..., None]
    return basis * Split.from_angle(-ops.arctan2(square.imag, square.real + 1e-20) / 2)
