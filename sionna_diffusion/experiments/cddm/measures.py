"""How well each receiver recovers the symbols of an image link, and how fast a network learns."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import sionna_diffusion as sd
from sionna_diffusion.evaluation import count_multiplications, mse, sweep
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Size, StepLog, Tensor, as_tensor, images
from sionna_diffusion.experiments.common.images import Images

from .methods import NETWORKS, Stages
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


def operations(ratios: Sequence[float], with_swin: bool) -> pd.DataFrame:
    """Billions of multiplications for a picture of 256 by 256, in one call of each part.

    ``with_swin`` counts the paper's own encoder and decoder too, which takes a while.
    """
    rows = []
    for ratio in ratios:
        link = Stages.untrained_link(ratio, paper_size=False).with_equalizer()
        parts = {
            "equalizer_gmacs": (link.equalizer, np.ones(link.encoder.symbols_per_tile)),
            "jscc_gmacs": (link.with_equalizer(None), np.ones((32, 32, 3))),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is untrained")
            counts = {name: 64 * count_multiplications(*part, 0.1) for name, part in parts.items()}
            if with_swin:
                swin, picture = (
                    Stages.untrained_link(ratio, paper_size=True),
                    np.ones((256, 256, 3)),
                )
                counts["swin_gmacs"] = count_multiplications(swin, picture, 0.1)
        rows.append({"ratio": ratio} | {name: n / 1e9 for name, n in counts.items()})
    return pd.DataFrame(rows)


def timed_training(
    name: str, training: Images, tiles: Images, size: Size
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Trains one of `NETWORKS` for a set time: its quality on ``tiles``, and its learning curve."""
    # A quick run times eager steps, since compiling twice would take most of its time.
    seconds, trial_steps = size.pick(tiny=(0, 2), quick=(25, 4), full=(120, 1000))
    batch_size = 2 if size is Size.TINY else 16

    def train(num_steps: int, limit: int) -> tuple[sd.ImageLink, StepLog]:
        link, clock = (
            sd.ImageLink(1 / 8, sd.RayleighFading(), spread=False, **NETWORKS[name]),
            StepLog(limit),
        )
        link.fit_images(training, 10, num_steps=num_steps, batch_size=batch_size, callbacks=[clock])
        return link, clock

    num_steps = max(round(seconds / train(trial_steps, 6)[1].step_seconds), 2)
    link, clock = train(num_steps, num_steps)
    facts = {"weights": link.count_params(), "steps": num_steps}
    table = images.quality_table({name: link}, tiles, 10)
    table = table.assign(**facts, seconds=num_steps * clock.step_seconds)
    curve = clock.curve()
    learned = {
        "seconds": clock.step_seconds * curve["step"],
        "psnr_db": -10 / np.log(10) * curve["loss"],
    }
    return table, pd.DataFrame(learned).assign(curve=name)
