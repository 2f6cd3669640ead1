"""Theorem 1 of "CDDM: Channel Denoising Diffusion Models for Wireless Semantic Communications"."""

from typing import Any

import numpy as np
import pandas as pd

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_data, check_integers, check_positive
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.diffusion._samplers import Denoiser
from sionna_diffusion.diffusion._schedules import check_schedule


@isolated
def entropy_condition(
    denoiser: Denoiser, x0: Any, schedule: Any, steps: Any, tau: float | None = None
) -> pd.DataFrame:
    """Tests whether a DDIM step with this denoiser is sure to lower a noisy sample's entropy.

    This is Theorem 1 of "CDDM: Channel Denoising Diffusion Models for Wireless Semantic
    Communications". The entropy is that of the noisy sample given the clean one.

    Parameters
    ----------
    denoiser : callable ``(x, sigma, None) -> x0``
    x0 : real array of clean samples
    schedule : [T], ascending noise levels
    steps : the steps to test, from 2 to T
    tau : float, optional
        The bound on the squared error of the predicted noise. The default is the measured error.

    Returns
    -------
    table : DataFrame with a row for each step
        The predicted noise's ``mean``, which the theorem takes to be 0, its ``power`` and its
        ``error``; the ``threshold`` of equation (35) that the power must reach, and whether that
        ``holds``; and the guaranteed ``entropy_drop`` in nat for each real value.
    """
    levels, clean = check_schedule(schedule), to_tensor("x0", check_data("x0", x0), "single")
    tau = None if tau is None else check_positive("tau", tau)
    rows = []
    for step in check_integers("steps", steps, 2, len(levels)):
        sigma, lower = float(levels[step - 1]), float(levels[step - 2])
        noise = backend.normal_like(clean)
        noisy = clean + sigma * noise
        with backend.no_gradients():
            x0_hat = denoiser(noisy, ops.convert_to_tensor(sigma, "float32"), None)
        predicted = to_numpy(noisy - x0_hat).astype(float) / sigma
        power, error = np.mean(predicted**2), np.mean((predicted - to_numpy(noise)) ** 2)
        # (31) prints alpha_bar under beta's root, where alpha belongs.
        beta, gamma = np.array([sigma, lower]) / np.sqrt(1 + lower**2)
        rest = beta * gamma + beta * (beta - gamma) * (error if tau is None else tau)
        before, slope = sigma**2 / (1 + sigma**2), gamma * (gamma - beta)
        threshold = (before - rest) / slope  # (35)
        row = {"step": step, "mean": predicted.mean(), "power": power, "error": error}
        row |= {"threshold": threshold, "holds": bool(power >= threshold)}
        rows.append(row | {"entropy_drop": np.log(before / (slope * power + rest)) / 2})  # (39)
    return pd.DataFrame(rows)
