"""Noise schedules, and the levels that a sampler visits on them."""

from typing import Any

import numpy as np
from scipy.special import expit

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_data, check_integer, check_number, check_positive
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._types import Tensor

_MAX_BETA = 0.999
_CDDM_COSINES: list[tuple[float, ...]] = [(0, 1, 1), (0.2, 1, 1), (0.2, 1, 3)]
_CDDM_SIGMOIDS: list[tuple[float, ...]] = [(0, 3, 0.3), (0, 3, 0.7), (-3, 3, 10)]


def _from_betas(betas: np.ndarray) -> np.ndarray:
    """``sqrt((1 - alpha_bar) / alpha_bar)``, where alpha_bar is the product of ``1 - beta``."""
    return np.sqrt(np.expm1(-np.cumsum(np.log1p(-betas))))


def _from_ramp(ramp: np.ndarray, beta_start: float, beta_end: float) -> np.ndarray:
    beta_start = check_positive("beta_start", beta_start)
    beta_end = check_number("beta_end", beta_end, beta_start, _MAX_BETA)
    return _from_betas(beta_start + (beta_end - beta_start) * ramp)


def _from_curve(curve: np.ndarray) -> np.ndarray:
    """The levels of an alpha_bar that follows the falling ``curve``, rescaled to end at 0."""
    remaining = curve - curve[-1]
    return _from_betas(np.minimum(1 - remaining[1:] / remaining[:-1], _MAX_BETA))


def linear_schedule(
    num_steps: int = 1000, beta_start: float = 1e-4, beta_end: float = 0.02
) -> np.ndarray:
    """Returns the noise levels ``[num_steps]`` of a diffusion whose beta grows linearly.

    Beta is the variance of the noise that one step adds.

    Examples
    --------
    >>> sd.diffusion.linear_schedule()[[0, -1]].round(2)
    array([1.0000e-02, 1.5741e+02])
    """
    ramp = np.linspace(0, 1, check_integer("num_steps", num_steps))
    return _from_ramp(ramp, beta_start, beta_end)


def sigmoid_schedule(
    num_steps: int = 100, beta_start: float = 1e-5, beta_end: float = 1e-2
) -> np.ndarray:
    """Returns the noise levels ``[num_steps]`` of a diffusion whose beta follows a sigmoid.

    Beta is the variance of the noise that one step adds, and the sigmoid is taken on [-6, 6]. The
    defaults are those of "Denoising Diffusion Probabilistic Models for Hardware-Impaired
    Communication Systems".
    """
    ramp = expit(np.linspace(-6, 6, check_integer("num_steps", num_steps)))
    return _from_ramp(ramp, beta_start, beta_end)


def cosine_schedule(
    num_steps: int = 1000, start: float = 0.0, end: float = 1.0, tau: float = 1.0
) -> np.ndarray:
    """Returns the noise levels ``[num_steps]`` of a diffusion whose signal fades like a cosine.

    The share of the signal's power that is left, alpha_bar, follows ``cos(pi/2 * u)^(2*tau)`` for
    ``u`` from ``start`` to ``end``, rescaled to fall from 1 to 0. The variance beta that a step
    adds is at most 0.999, which keeps the last level finite.
    """
    start = check_number("start", start, 0, 0.999)
    end = check_number("end", end, start + 0.001, 1)
    angles = np.pi / 2 * np.linspace(start, end, check_integer("num_steps", num_steps) + 1)
    return _from_curve(np.cos(angles) ** (2 * check_positive("tau", tau)))


def cddm_schedules(num_steps: int = 1000) -> dict[str, np.ndarray]:
    """Returns the seven noise schedules that the CDDM paper compares, as a dict.

    The paper is "CDDM: Channel Denoising Diffusion Models for Wireless Semantic Communications",
    and it settles on the linear one. A name gives the schedule's kind, start, end and tau. Its
    sigmoids, equation (45), shape the remaining signal power alpha_bar, whereas `sigmoid_schedule`
    shapes beta.

    Examples
    --------
    >>> list(sd.diffusion.cddm_schedules())[:2]
    ['linear', 'cosine 0 1 1']
    """
    schedules = {"linear": linear_schedule(num_steps)}
    for start, end, tau in _CDDM_COSINES:
        schedules[f"cosine {start} {end} {tau}"] = cosine_schedule(num_steps, start, end, tau)
    for start, end, tau in _CDDM_SIGMOIDS:
        curve = expit(-np.linspace(start, end, num_steps + 1) / tau)
        schedules[f"sigmoid {start} {end} {tau}"] = _from_curve(curve)
    return schedules


def check_schedule(schedule: Any) -> np.ndarray:
    """``schedule`` as a float array of positive noise levels that ascend."""
    levels = check_data("schedule", schedule)
    if levels.ndim != 1 or np.iscomplexobj(levels) or np.any(np.diff(levels, prepend=0) <= 0):
        raise ValueError(
            f"schedule is {np.array2string(levels, threshold=6)}; use a 1-D array of positive "
            "noise levels that ascend, such as sd.diffusion.linear_schedule()."
        )
    return levels.astype(np.float64)


@isolated
def noise_levels(schedule: Any, num_steps: int | None = None, start: Tensor = None) -> Tensor:
    """Returns the descending noise levels that a sampler steps through; the last is 0.

    Parameters
    ----------
    schedule : [T], ascending noise levels
    num_steps : int, optional
        Steps to take, evenly spread over the schedule's steps below the start. The default is T.
    start : real tensor, optional
        The first level, which may differ from sample to sample; give it the rank of the samples.
        It need not be one of the schedule's, and above the last it stretches the schedule. The
        default is the schedule's last level.

    Returns
    -------
    sigmas : [num_steps + 1, ...shape of ``start``]

    Examples
    --------
    >>> keras.ops.convert_to_numpy(sd.diffusion.noise_levels([1.0, 2.0, 4.0, 8.0], 2, start=4.0))
    array([4. , 1.5, 0. ])
    """
    if not ops.is_tensor(schedule):
        schedule = ops.convert_to_tensor(check_schedule(schedule), "float64")
    length = schedule.shape[0]
    num_steps = length if num_steps is None else check_integer("num_steps", num_steps)
    if not ops.is_tensor(start):
        start = schedule[-1] if start is None else ops.convert_to_tensor(start, schedule.dtype)
    table = ops.cast(ops.concatenate([0 * schedule[:1], schedule]), start.dtype)

    # The fractional step at which the schedule reaches each start.
    reached = ops.minimum(start, table[-1])
    below = ops.sum(ops.cast(ops.expand_dims(reached, -1) > table[1:], "int32"), axis=-1)
    low, high = ops.take(table, below), ops.take(table, below + 1)
    first_step = ops.cast(below, start.dtype) + (reached - low) / (high - low)

    shares = ops.arange(num_steps, -1, -1, dtype=start.dtype) / num_steps
    steps = ops.reshape(shares, (-1,) + (1,) * len(start.shape)) * first_step
    whole = ops.minimum(ops.cast(ops.stop_gradient(steps), "int32"), length - 1)
    low, high = ops.take(table, whole), ops.take(table, whole + 1)
    levels = low + (steps - ops.cast(whole, start.dtype)) * (high - low)
    return levels * ops.maximum(start / table[-1], 1.0)
