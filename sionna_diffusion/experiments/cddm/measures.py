"""How well each receiver recovers the symbols of an image link."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import sionna_diffusion as sd
from sionna_diffusion.evaluation import count_multiplications, mse, sweep
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Tensor, as_tensor

from .methods import unspread_link
from .system import make_channel

BASELINE = "MMSE equalizer (on AWGN, y)"
#: The paper's bound on the squared error of the predicted noise.
PAPER_TAU = 0.3


def _baseline(y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
    return y if h is None else sd.baselines.wiener(y, no, h, err_var)


def gain_table(
    receivers: Mapping[str, Any], latents: np.ndarray, channels: Sequence[str], snr_db: list[int]
) -> pd.DataFrame:
    """Each receiver's MSE, and its gain over the paper's baseline. All see the same noise."""
    x = as_tensor(latents)

    def make_link(channel: str) -> Callable[..., dict[str, Any]]:
        transmit = make_channel(channel)

        def measure(batch_size: int, snr_db: float) -> dict[str, Any]:
            no = as_tensor(10 ** (-snr_db / 10))
            y, h, err_var = transmit(x, no)
            every = {BASELINE: _baseline, **receivers}
            return {"mse": {k: mse(x, f(y, no, h, err_var), axis=-1) for k, f in every.items()}}

        return measure

    grid = {"channel": channels, "snr_db": snr_db}
    table = common.as_curves(sweep(make_link, grid, len(latents), 1, common.draw_seed()))
    baseline = table.groupby(list(grid))["mse"].transform("first")
    return table.assign(gain_db=10 * np.log10(baseline / table["mse"]))


def entropy_table(equalizer: Any, latents: np.ndarray, steps: Sequence[int]) -> pd.DataFrame:
    """Theorem 1 with the denoiser's measured error, and with the bound that the paper assumes."""
    assumed = equalizer.entropy_condition(latents, steps, PAPER_TAU)[["threshold", "entropy_drop"]]
    return equalizer.entropy_condition(latents, steps).join(assumed.add_suffix("_at_paper_tau"))


def operations(ratios: Sequence[float]) -> pd.DataFrame:
    """Billions of multiplications for a picture of 256 by 256, in one call of each part."""
    rows = []
    for ratio in ratios:
        link = unspread_link(ratio)
        parts = {
            "equalizer_gmacs": (link.with_equalizer().equalizer, link.encoder.symbols_per_tile),
            "jscc_gmacs": (link, (32, 32, 3)),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is untrained")
            counts = {n: count_multiplications(f, np.ones(s), 0.1) for n, (f, s) in parts.items()}
        rows.append({"ratio": ratio} | {name: 64 * n / 1e9 for name, n in counts.items()})
    return pd.DataFrame(rows)
