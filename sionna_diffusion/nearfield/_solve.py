"""The Gaussian estimate of a channel, given a covariance over the delays for each angle.

Cells are ``[batch, angles, 2, delays]``, with the real and imaginary parts on the third axis.
The angles are those of a full lattice, a quarter longer on each axis than the real array. Its
further antennas are never measured, and let a path end smoothly instead of leaking into every
angle. The angles of a panel follow each other row by row, along its longer side.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._matrices import embedded
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array

MAX_DELAYS, _MAX_ANGLES = 128, 2**14
#: Of conjugate gradients on a line without gaps, and the fewest on any other array.
_LINE_ITERATIONS, _MIN_ITERATIONS = 6, 14
#: Variance added to each delay, as a share of its angle's. It keeps single precision enough.
_LOADING = 1e-6


def _lattice(offsets: np.ndarray) -> tuple[float, int]:
    """The pitch and the number of angles of one axis, for ``offsets`` in wavelengths."""
    gaps = np.diff(np.sort(offsets))
    extent, gaps = np.ptp(offsets), gaps[gaps > 0.01]
    pitch = extent / round(extent / gaps.min()) if len(gaps) else 0.0
    if pitch > 0.1 and np.allclose(gaps, np.rint(gaps / pitch) * pitch, atol=0.01):
        count = round(extent / pitch) + 1
    else:  # Off a lattice the angles do not wrap around, so they cover all directions.
        pitch, count = 0.5, math.ceil(2 * extent) + 2
    return pitch, count + count // 4


def _as_real(matrix: np.ndarray) -> Tensor:
    return ops.convert_to_tensor(embedded(matrix).astype(np.float32))


def _apply(matrix: Tensor, x: Tensor) -> Tensor:
    flat = backend.matmul(matrix, ops.reshape(x, (-1, 2 * x.shape[1], x.shape[3])))
    return ops.reshape(flat, (-1, flat.shape[1] // 2, 2, x.shape[3]))


class Angles:
    """The map between antennas and angles: a DFT, with broadside in the middle."""

    def __init__(self, array: Array) -> None:
        offsets = array.offsets[::-1] / array.wavelength
        pitches, self.shape = zip(*map(_lattice, offsets), strict=True)
        self.count = math.prod(self.shape)
        if self.count > _MAX_ANGLES:
            raise ValueError(
                f"positions span {array.aperture / array.wavelength:.0f} wavelengths, which gives "
                f"the refiner {self.count:,} angles; the limit is {_MAX_ANGLES:,}. For so sparse "
                "an array, use OffGridEstimator."
            )
        self.share, sizes = array.num_ant / self.count, np.array(self.shape)
        # Elsewhere the angles leak into each other, the more the sparser the array is.
        self.is_full_line = array.rank == 1 and self.share >= 0.8
        enough = max(round(1 / self.share), _MIN_ITERATIONS)
        self.num_iterations = _LINE_ITERATIONS if self.is_full_line else enough
        steps = (np.array(list(np.ndindex(self.shape))) - sizes // 2) / (sizes * pitches)
        self._dft = _as_real(np.exp(-2j * np.pi * steps @ offsets) / np.sqrt(self.count))
        #: The probe of `posterior_error`. NumPy keeps the stream of this generator fixed.
        signs = np.random.RandomState(0).choice([-1, 1], (1, array.num_ant, 2, MAX_DELAYS))
        self.signs = ops.convert_to_tensor(signs.astype(np.float32))

    def from_antennas(self, signals: Tensor) -> Tensor:
        """Cells from ``[batch, num_ant, 2, delays]``."""
        return _apply(self._dft, signals)

    def to_antennas(self, cells: Tensor) -> Tensor:
        return _apply(ops.transpose(self._dft), cells)


def unit_gram(sensing: np.ndarray) -> Tensor:
    """What measuring with ``sensing`` and projecting back does, at unit mean gain."""
    return _as_real(sensing.conj().T @ sensing * (sensing.shape[1] / np.vdot(sensing, sensing)))


class Evidence(NamedTuple):
    """The measurements and the diffusion's state together, in units of their joint noise."""

    angles: Angles
    gram: Tensor
    #: The measurements' share of the joint precision.
    share: Tensor
    #: Both, projected back to the cells and weighted by their shares.
    matched: Tensor

    def matched_to(self, signals: Tensor) -> Tensor:
        """What `matched` would be for these signals at the antennas, without noise."""
        mixed = signals + self.share * (_apply(self.gram, signals) - signals)
        return self.angles.from_antennas(mixed)

    def respond(self, cells: Tensor) -> Tensor:
        """The same for cells."""
        return self.matched_to(self.angles.to_antennas(cells))


def solve(
    evidence: Evidence, mean: Tensor, covariance: Tensor, start: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The posterior mean by conjugate gradients, and about the variance of each cell.

    ``covariance`` is ``[batch, angles, delays, delays]``, and ``residual`` is that of ``start``.
    The preconditioner is the exact answer for a combiner without crosstalk, so a few steps do.
    """
    gain = evidence.angles.share
    identity = ops.eye(covariance.shape[-1], dtype=covariance.dtype)
    loading = _LOADING * ops.sum(covariance * identity, (2, 3), keepdims=True)
    posterior = (identity - ops.inv(gain * covariance + (1 + loading) * identity)) / gain

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return ops.sum(a * b, (1, 2, 3), keepdims=True)

    def step_for(slope: Tensor) -> tuple[Tensor, Tensor]:
        """The step, and that step times the inverse covariance, which is never formed."""
        step = backend.matmul(slope, posterior)
        return step, slope - gain * step

    step, pull = step_for(gain * (start - mean) + residual)
    cells = mean + step
    slope = evidence.matched - evidence.respond(cells) - pull
    direction, pull = step_for(slope)
    size = dot(slope, direction)
    for _ in range(evidence.angles.num_iterations):
        bend = pull + evidence.respond(direction)
        length = ops.stop_gradient(size / (ops.abs(dot(direction, bend)) + 1e-12))
        cells, slope = cells + length * direction, slope - length * bend
        step, step_pull = step_for(slope)
        last, size = size, dot(slope, step)
        kept = ops.stop_gradient(size / (ops.abs(last) + 1e-12))
        direction, pull = step + kept * direction, step_pull + kept * pull
    return cells, ops.sum(posterior * identity, -1)


def posterior_error(evidence: Evidence, covariance: Tensor) -> Tensor:
    """The mean posterior variance at the antennas, ``[batch, 1, 1]``.

    The variances of `solve` leave out how cells leak into each other. This is Hutchinson's
    estimate of the true trace, from one fixed probe.
    """
    signs = evidence.angles.signs[..., : covariance.shape[-1]]
    zeros = ops.zeros_like(evidence.matched)
    # Rounding decides the sign of each delay's basis vector, so the probe follows that.
    flips = ops.where(ops.sum(evidence.matched, (1, 2), keepdims=True) < 0, -1.0, 1.0)
    probe = flips * evidence.angles.from_antennas(signs)
    response = solve(evidence._replace(matched=probe), zeros, covariance, zeros, probe)[0]
    return ops.abs(ops.sum(probe * response, (1, 2, 3)))[:, None, None] / math.prod(signs.shape)
