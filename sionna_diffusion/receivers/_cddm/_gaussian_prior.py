"""The LMMSE estimate of a real vector from noise that differs from entry to entry."""

from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import mean_of_last
from sionna_diffusion.core._types import Tensor

_NUM_ROUNDS = 8
_DAMPING = 0.3
_FLOOR = 1e-6


class GaussianPrior(NamedTuple):
    """Each entry's mean and deviation, and the eigenvectors and -values of their correlation."""

    mean: Tensor
    deviation: Tensor
    basis: Tensor = None
    spectrum: Tensor = None

    @classmethod
    def fit(cls, rows: np.ndarray, correlated: bool) -> "GaussianPrior":
        """Estimated from ``rows`` of about unit variance."""
        mean = rows.mean(0, dtype=np.float64).astype(np.float32)
        centred = rows - mean
        deviation = np.sqrt(np.mean(centred**2, 0, dtype=np.float64) + _FLOOR).astype(np.float32)
        if not correlated:
            return cls(mean, deviation)
        centred /= deviation
        # Eigenvalues from rows that did not shape the eigenvectors; else few rows fake structure.
        is_held_out = np.arange(len(rows)) % 5 == 0
        fitted = centred[~is_held_out]
        basis = np.linalg.eigh((fitted.T @ fitted).astype(np.float64))[1].astype(np.float32)
        spectrum = np.mean((centred[is_held_out] @ basis) ** 2, 0) + _FLOOR
        return cls(mean, deviation, basis, spectrum)

    def estimate(self, z: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate from ``z``, and its residual over the noise variance, in deviations."""
        z, precision = (z - self.mean) / self.deviation, self.deviation**2 / variance
        pull, weight = 0 * z, ops.ones_like(z[:, :1])
        if self.basis is not None:
            pull, weight = self._from_the_others(z, precision, pull, weight)
        share = 1 / (precision + weight)
        x = (precision * z + pull) * share
        return self.mean + self.deviation * x, precision * share * (weight * z - pull)

    def _from_the_others(
        self, z: Tensor, precision: Tensor, pull: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What all other entries say about each: a mean ``pull / weight`` of precision ``weight``.

        Solving for each vector would cost the cube of its length. This passes messages between
        the entries and the eigenbasis, as in "Vector Approximate Message Passing".
        """
        best, best_dual = 0 * z, 0 * z
        for index in range(_NUM_ROUNDS):
            share = 1 / (precision + weight)
            gamma = mean_of_last(precision * share) / mean_of_last(share)
            message = share * (gamma * (precision * z + pull) + precision * (weight * z - pull))
            shrinkage = 1 / (1 + gamma * self.spectrum)
            coefficients = backend.matmul(message, self.basis) * shrinkage
            x = backend.matmul_transposed(coefficients * self.spectrum, self.basis)
            dual = backend.matmul_transposed(coefficients, self.basis)  # The covariance \ x.

            # Moving only as far as the posterior improves keeps long fades from diverging.
            move, dual_move = x - best, dual - best_dual
            slope = mean_of_last(move * (precision * (z - best) - best_dual))
            curvature = ops.abs(mean_of_last(move * (precision * move + dual_move))) + 1e-20
            step = ops.stop_gradient(ops.clip(slope / curvature, 0, 1))
            best, best_dual = best + step * move, best_dual + step * dual_move

            kept = _DAMPING if index else 0
            new_weight = mean_of_last(shrinkage) / mean_of_last(shrinkage * self.spectrum)
            pull = kept * pull + (1 - kept) * (new_weight * x - dual)
            weight = kept * weight + (1 - kept) * new_weight
        return weight * best - best_dual, weight
