"""Training objectives: how noise levels are drawn, what is predicted, how errors are weighted."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_number, check_positive
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.diffusion._schedules import check_schedule

Levels: TypeAlias = Callable[[np.random.Generator, int], np.ndarray]

#: No fade raises a noise variance beyond this, which single precision still resolves.
MAX_VARIANCE = 1e4


def log_uniform_levels(low: float, high: float) -> Levels:
    """Returns a function that draws noise levels from ``low`` to ``high``, uniformly in dB.

    Pass it as the ``levels`` of an `Objective`. A noise level is a standard deviation.
    """
    bounds = math.log(check_positive("low", low)), math.log(check_number("high", high, low))
    return lambda rng, count: np.exp(rng.uniform(*bounds, count))


def uniform_steps(schedule: Any) -> Levels:
    """Returns a function that draws noise levels from a schedule, each step equally often.

    Pass it as the ``levels`` of an `Objective`.
    """
    levels = check_schedule(schedule)
    return lambda rng, count: levels[rng.integers(len(levels), size=count)]


@dataclasses.dataclass(frozen=True)
class Objective:
    """Defines a denoiser's training loss: which noise is added, and how errors are weighted.

    Every denoiser returns its estimate of the clean signal. The noise that it predicts is then
    ``(x - estimate) / sigma``, so any denoiser can be trained with any objective.

    Parameters
    ----------
    levels : callable ``(rng, count) -> [count]``
        Draws each example's noise level from a NumPy generator; see `log_uniform_levels` and
        `uniform_steps`.
    prediction : "signal" or "noise"
        Whether the loss is the squared error of the estimated signal or of the predicted noise.
        ``Objective(uniform_steps(schedule), "noise")`` is the objective of the diffusion papers,
        and with fading it is equation (25) of "CDDM: Channel Denoising Diffusion Models for
        Wireless Semantic Communications".
    weighting : "uniform", "relative", "coloured", or callable ``(sigma) -> weights``
        ``"relative"`` divides by the error of the best linear shrinkage, so that all noise levels
        count alike. ``"coloured"`` weights each symbol as the MMSE equalizer weights its noise:
        with ``prediction="noise"`` it is equation (22) of that paper. A callable works on NumPy
        arrays.
    fading_share : float, optional
        The share of the examples whose noise is that of zero-forcing in Rayleigh fading. Each
        vector along the last axis then has a gain, and so a noise level, of its own.
    logarithmic : bool
        Average the logarithms of the examples' errors, as an average in dB does.

    Examples
    --------
    >>> objective = sd.diffusion.Objective(sd.diffusion.uniform_steps([0.5]), "noise")
    >>> x0, x, sigma, weights = objective.draw(np.random.default_rng(0), np.zeros((100_000, 2)))
    >>> round(float(objective.loss(x, x0, weights)), 1)  # Doing nothing misses all of the noise.
    1.0
    """

    levels: Levels
    prediction: str = "signal"
    weighting: str | Callable[[np.ndarray], Any] = "uniform"
    _: dataclasses.KW_ONLY
    fading_share: float | None = None
    logarithmic: bool = False

    def __post_init__(self) -> None:
        if not callable(self.levels):
            raise ValueError(
                f"levels is {self.levels!r:.60}; use sd.diffusion.uniform_steps(schedule), "
                "sd.diffusion.log_uniform_levels(low, high), or a function (rng, count)."
            )
        check_choice("prediction", self.prediction, ("signal", "noise"))
        if not callable(self.weighting):
            check_choice("weighting", self.weighting, ("uniform", "relative", "coloured"))
        if self.fading_share is not None:
            check_number("fading_share", self.fading_share, 0, 1)
        check_choice("logarithmic", self.logarithmic, (False, True))

    def draw(
        self, rng: np.random.Generator, x0: np.ndarray, variance: float = 1.0
    ) -> tuple[np.ndarray, ...]:
        """Adds noise to the real examples ``x0`` ``[count, ...]``, to make a training batch.

        ``variance`` is that of the clean examples, which the weightings need. Returns ``x0``, the
        noisy ``x``, its noise level ``sigma``, and the ``weights`` for `loss`, all as float32
        arrays of the same rank.
        """
        x0 = np.asarray(x0, np.result_type(x0, np.float32))
        level = self._draw_levels(rng, len(x0)).reshape(-1, *[1] * (x0.ndim - 1))
        sigma, is_faded = level, np.zeros(level.shape, bool)
        if self.fading_share is not None:
            is_faded = rng.random(level.shape) < self.fading_share
            gains = np.where(is_faded, rng.exponential(size=(*x0.shape[:-1], 1)), 1)
            sigma = level / np.sqrt(np.maximum(gains, np.minimum(level**2 / MAX_VARIANCE, 1)))
        x = x0 + sigma.astype(x0.dtype) * rng.standard_normal(x0.shape, x0.dtype)

        weights = sigma**-2 if self.prediction == "noise" else np.ones_like(sigma)
        linear_gain = variance / (variance + sigma**2)
        if callable(self.weighting):
            weights = weights * self.weighting(sigma)
        elif self.weighting == "relative":
            error = weights * linear_gain * sigma**2
            weights = weights / error.mean(tuple(range(1, x0.ndim)), keepdims=True)
        elif self.weighting == "coloured":
            weights = weights * np.where(is_faded, linear_gain * sigma / level, 1) ** 2  # W_n^2
        return tuple(array.astype(np.float32) for array in (x0, x, sigma, weights))

    def loss(self, x0_hat: Tensor, x0: Tensor, weights: Tensor) -> Tensor:
        """Returns the loss of a denoiser's estimate, given ``x0`` and ``weights`` from `draw`."""
        errors = ops.multiply(weights, ops.square(ops.subtract(x0_hat, x0)))
        if self.logarithmic:
            errors = ops.log(ops.mean(errors, tuple(range(1, len(errors.shape)))) + 1e-9)
        return ops.mean(errors)

    def _draw_levels(self, rng: np.random.Generator, count: int) -> np.ndarray:
        levels = np.asarray(self.levels(rng, count), np.float64)
        if levels.shape != (count,) or not np.all(np.isfinite(levels) & (levels > 0)):
            raise ValueError(
                f"levels(rng, {count}) returned {np.array2string(levels, threshold=6)} of shape "
                f"{levels.shape}; it must return {count} positive noise levels."
            )
        return levels


def snr_range_of(objective: Objective, power: float) -> tuple[float, float]:
    """The lowest and highest SNR in dB at which a signal of this mean square is trained."""
    levels = objective._draw_levels(np.random.default_rng(0), 2**15)
    low, high = (10 * math.log10(power / level**2) for level in (levels.max(), levels.min()))
    return low, high


def settings_of(objective: Objective) -> dict[str, Any]:
    """What tells a resumed run that its objective is another, though functions have no names."""
    *_, sigma, weights = objective.draw(np.random.default_rng(0), np.zeros((64, 4, 1)))
    sums = (f"{np.sum(array, dtype=np.float64):.5g}" for array in (sigma, weights))
    return {"objective": [objective.prediction, objective.logarithmic, *sums]}


def choose_objective(objective: Any, published: Objective, **changed: bool) -> Objective | None:
    """A layer's ``objective`` argument. ``changed`` tells which options of its default were set."""
    if objective is None:
        return None
    is_published = isinstance(objective, str) and objective == "published"
    if not is_published and not isinstance(objective, Objective):
        raise ValueError(
            f"objective is {objective!r:.60}; use 'published', a sd.diffusion.Objective, or None."
        )
    for name in (name for name, is_changed in changed.items() if is_changed):
        raise ValueError(f"{name} is given, but the objective sets that itself; leave one out.")
    return published if is_published else objective
