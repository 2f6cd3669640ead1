"""The Gaussian estimate of a channel, given a covariance over the delays for each angle.

Cells are ``[batch, angles, 2, delays]``, with the real and imaginary parts on the third axis.
The angles are those of an array a quarter longer than the real one. Its further antennas are
never measured, and let a path end smoothly instead of leaking into every angle.
"""

import functools
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._matrices import embedded
from sionna_diffusion.core._types import Tensor

_NUM_ITERATIONS = 6
#: Variance added to each delay, as a share of its angle's. It keeps single precision enough.
_LOADING = 1e-6


def count_angles(num_ant: int) -> int:
    return num_ant + num_ant // 4


@functools.lru_cache(1)
def _dft(num_ant: int) -> np.ndarray:
    """Unitary, with broadside in the middle. Its first columns are the real antennas."""
    size = count_angles(num_ant)
    turns = np.outer(np.arange(size) - size // 2, np.arange(size) - (num_ant - 1) / 2) / size
    return np.exp(-2j * np.pi * turns) / np.sqrt(size)


def _as_real(matrix: np.ndarray) -> Tensor:
    return ops.convert_to_tensor(embedded(matrix).astype(np.float32))


def _apply(matrix: Tensor, x: Tensor) -> Tensor:
    flat = backend.matmul(matrix, ops.reshape(x, (-1, 2 * x.shape[1], x.shape[3])))
    return ops.reshape(flat, (-1, flat.shape[1] // 2, 2, x.shape[3]))


class Angles:
    """The map between antennas and angles."""

    def __init__(self, num_ant: int) -> None:
        real, further = np.split(_dft(num_ant), [num_ant], 1)
        self.share = num_ant / len(real)
        self._real, self._further = _as_real(real), _as_real(further)

    def gram(self, sensing: np.ndarray) -> Tensor:
        """What measuring with ``sensing`` and projecting back does to cells, at unit mean gain."""
        sensed = sensing @ _dft(sensing.shape[1])[:, : sensing.shape[1]].conj().T
        return _as_real(sensed.conj().T @ sensed * (sensing.shape[1] / np.vdot(sensing, sensing)))

    def from_antennas(self, pairs: Tensor) -> Tensor:
        """Cells from ``[batch, num_ant, delays, 2]``."""
        return _apply(self._real, ops.swapaxes(pairs, 2, 3))

    def to_antennas(self, cells: Tensor) -> Tensor:
        return ops.swapaxes(_apply(ops.transpose(self._real), cells), 2, 3)

    def on_real_antennas(self, cells: Tensor) -> Tensor:
        return cells - _apply(self._further, _apply(ops.transpose(self._further), cells))


class Evidence(NamedTuple):
    """The measurements and the diffusion's state together, in units of their joint noise."""

    angles: Angles
    gram: Tensor
    #: The measurements' share of the joint precision.
    share: Tensor
    #: Both, projected back to the cells and weighted by their shares.
    matched: Tensor

    def respond(self, cells: Tensor) -> Tensor:
        """What `matched` would be for these cells, without noise."""
        direct = self.angles.on_real_antennas(cells)
        return direct + self.share * (_apply(self.gram, cells) - direct)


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
    for _ in range(_NUM_ITERATIONS):
        bend = pull + evidence.respond(direction)
        length = ops.stop_gradient(size / (ops.abs(dot(direction, bend)) + 1e-12))
        cells, slope = cells + length * direction, slope - length * bend
        step, step_pull = step_for(slope)
        last, size = size, dot(slope, step)
        kept = ops.stop_gradient(size / (ops.abs(last) + 1e-12))
        direction, pull = step + kept * direction, step_pull + kept * pull
    return cells, ops.sum(posterior * identity, -1)
