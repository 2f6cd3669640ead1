"""Additive disturbances: distortion noise and non-Gaussian receiver noise."""

import math
from typing import Any

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_number
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import align, from_pairs, mean_power, safe_sqrt, to_pairs
from sionna_diffusion.core._types import Tensor


def add_noise(pairs: Tensor, unit_noise: Tensor, variance: Tensor) -> Tensor:
    """Complex ``pairs`` plus ``unit_noise`` scaled to the complex ``variance``."""
    return from_pairs(pairs + unit_noise * ops.expand_dims(safe_sqrt(variance / 2), -1))


@register
class HardwareImpairment(Block):
    """Models residual hardware distortion as added noise of variance ``kappa * power``.

    The residual is what remains after calibration. This is equation (16) of "Denoising Diffusion
    Probabilistic Models for Hardware-Impaired Communication Systems". At a receiver behind a gain
    ``h``, pass ``power = p * |h|^2``.

    Parameters
    ----------
    kappa : float
        Distortion power over signal power, which is the squared EVM.

    Input
    -----
    x : [..., n], complex
    power : float or [...] aligned with the leading axes of ``x``, optional
        Signal power. The default is the mean power of the last axis.

    Output
    ------
    y : [..., n], complex

    Examples
    --------
    >>> x = np.ones(100_000, complex)
    >>> round(float(sd.evaluation.mse(x, sd.HardwareImpairment(kappa=0.05)(x))), 2)
    0.05
    """

    def __init__(self, kappa: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kappa = check_number("kappa", kappa, low=0)

    def call(self, x: Tensor, power: Tensor = None) -> Tensor:
        power = mean_power(x) if power is None else align("power", power, x)
        pairs = to_pairs(x)
        return add_noise(pairs, backend.normal_like(pairs), self.kappa * power)


@register
class AdditiveNoise(Block):
    """Adds Laplacian, impulsive or Gaussian noise of variance ``no``, like Sionna's ``AWGN``.

    Parameters
    ----------
    distribution : "laplace", "impulsive" or "gaussian"
        Laplacian noise has independent I and Q. Impulsive noise is Bernoulli-Gaussian: a
        sample is Gaussian, and now and then stronger. ``no`` includes the impulses.
    impulse_probability : float
        Share of the samples that an impulse hits.
    impulse_ratio_db : float
        Variance of a sample that is hit over that of one that is not.

    Input
    -----
    x : [...], complex
    no : float or aligned with the leading axes of ``x``

    Output
    ------
    y : [...], complex

    Examples
    --------
    >>> x = np.zeros(100_000, complex)
    >>> round(float(sd.evaluation.mse(x, sd.AdditiveNoise("laplace")(x, 0.1))), 2)
    0.1
    """

    def __init__(
        self,
        distribution: str,
        *,
        impulse_probability: float = 0.01,
        impulse_ratio_db: float = 20.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        choices = ("laplace", "impulsive", "gaussian")
        self.distribution = check_choice("distribution", distribution, choices)
        self.impulse_probability = check_number("impulse_probability", impulse_probability, 0, 1)
        self.impulse_ratio_db = check_number("impulse_ratio_db", impulse_ratio_db, 0, 100)

    def call(self, x: Tensor, no: Tensor) -> Tensor:
        pairs = to_pairs(x)
        return add_noise(pairs, self._unit_noise(pairs), align("no", no, x))

    def _unit_noise(self, pairs: Tensor) -> Tensor:
        if self.distribution == "laplace":
            # The difference of two exponential variables.
            first, second = (ops.log1p(-backend.uniform_like(pairs)) for _ in range(2))
            return (first - second) / math.sqrt(2)
        noise = backend.normal_like(pairs)
        if self.distribution == "gaussian":
            return noise
        ratio = 10 ** (self.impulse_ratio_db / 10)
        is_hit = backend.uniform_like(pairs[..., :1]) < self.impulse_probability
        mean_variance = 1 + self.impulse_probability * (ratio - 1)
        return ops.where(is_hit, noise * math.sqrt(ratio), noise) / math.sqrt(mean_variance)
