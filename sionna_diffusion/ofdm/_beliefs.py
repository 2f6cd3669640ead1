"""Means and variances, which the denoisers take and return."""

from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor

#: Of a symbol of unit power. It keeps logits and inverses within single precision.
LEAST_VARIANCE = 1e-8


class Gaussian(NamedTuple):
    """Complex values, each with a circular Gaussian error."""

    mean: Split
    variance: Tensor

    def plus(self, other: "Gaussian") -> "Gaussian":
        """The sum of two independent values."""
        return Gaussian(self.mean + other.mean, self.variance + other.variance)

    def minus(self, other: "Gaussian") -> "Gaussian":
        """Their difference."""
        return Gaussian(self.mean - other.mean, self.variance + other.variance)

    def times(self, other: "Gaussian") -> "Gaussian":
        """The posterior from two independent beliefs about the same value."""
        gain = self.variance / (self.variance + other.variance)
        return Gaussian(self.mean + (other.mean - self.mean).scaled(gain), gain * other.variance)

    def extrinsic(self, evidence: "Gaussian") -> "Gaussian":
        """What this posterior adds to its ``evidence``, as in expectation propagation.

        A posterior can be wider than its evidence, between two points. It then keeps its mean.
        """
        share = backend.clip(self.variance / evidence.variance, 0.0, 0.8)
        gain = share / (1 - share)
        mean = self.mean + (self.mean - evidence.mean).scaled(gain)
        return Gaussian(mean, gain * evidence.variance)


def shrinkage(power: Tensor, noise: Tensor, margin: float, least: Tensor = 0.0) -> Tensor:
    """The Wiener gain for an estimate in ``noise``, with the prior's variance from its ``power``.

    This is empirical Bayes. The variance is ``least`` unless the power is ``margin`` times the
    noise, so an impairment that is not there costs nothing.
    """
    variance = ops.relu(power - margin * noise - least) + least
    return variance / (variance + noise)
