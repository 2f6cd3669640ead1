"""The CNN and the Swin Transformer, trained for the same time."""

import time
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments._image_data import (
    Images,
    quality_table,
    tiles_of,
    training_and_test_images,
)
from sionna_diffusion.experiments._report import Report, as_text, panels, share_legend
from sionna_diffusion.hardware import RayleighFading
from sionna_diffusion.jscc import ImageLink, swin_configuration

_PAPERS = "Swin, the paper's"
_NETWORKS: dict[str, dict[str, Any]] = {
    "CNN": {},
    "Swin, narrow": {"architecture": "swin", "num_channels": (32, 64), "num_blocks": (2, 2)},
    _PAPERS: swin_configuration("cifar10"),
}
_BATCH_SIZE = 16


class _Clock(keras.callbacks.Callback):
    """Times the steps after the first, which compiles, and ends the run after ``limit``."""

    def __init__(self, limit: int) -> None:
        super().__init__()
        self._limit, self._times, self._losses = limit, list[float](), list[float]()
        self._total = 0.0

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._times.append(time.perf_counter())
        # Keras reports the mean of the epoch so far.
        total = (batch + 1) * float(logs["loss"])
        self._losses.append(total - (self._total if batch else 0))
        self._total = total
        self.model.stop_training |= len(self._times) >= self._limit

    @property
    def step_seconds(self) -> float:
        return float(np.median(np.diff(self._times)))

    def learning_curve(self) -> pd.DataFrame:
        """The PSNR of the training tiles, averaged over a tenth of the run, against the time."""
        losses = pd.Series(self._losses).rolling(max(len(self._losses) // 10, 1), 1).mean()
        seconds = self.step_seconds * (1 + losses.index)
        return pd.DataFrame({"seconds": seconds, "psnr_db": -10 / np.log(10) * losses})


def _train(name: str, images: Images, num_steps: int, limit: int) -> tuple[ImageLink, _Clock]:
    link, clock = ImageLink(1 / 8, RayleighFading(), **_NETWORKS[name]), _Clock(limit)
    link.fit_images(images, 10, num_steps=num_steps, batch_size=_BATCH_SIZE, callbacks=[clock])
    return link, clock


def run(full: bool, data: Path | None = None) -> Report:
    """The CNN and the Swin Transformer as image links, at equal training time (--data)."""
    training, test = training_and_test_images(data)
    tiles = tiles_of(test)
    tiles, seconds = tiles[:: -(-len(tiles) // (500 if full else 50))], 120 if full else 25
    rows, curves = [], []
    for name in [name for name in _NETWORKS if full or name != _PAPERS]:
        # A quick run times eager steps, since compiling twice would take most of its time.
        trial_steps = 1000 if full else 4
        num_steps = max(round(seconds / _train(name, training, trial_steps, 6)[1].step_seconds), 2)
        link, clock = _train(name, training, num_steps, num_steps)
        facts = {"weights": link.count_params(), "steps": num_steps}
        table = quality_table({name: link}, list(tiles), 10)
        rows.append(table.assign(**facts, seconds=num_steps * clock.step_seconds))
        curves.append(clock.learning_curve().assign(curve=name))
    table = pd.concat(rows, ignore_index=True)

    figure, axes = panels(1, 2, sharex=True)
    views = {"Training tiles": pd.concat(curves), "Test tiles, at the end": table}
    for ax, (title, view) in zip(axes[0], views.items(), strict=True):
        plot_curves(view, "psnr_db", "curve", x="seconds", ax=ax)
        ax.set(title=title, xlabel="Training time (s)", ylabel="Mean PSNR (dB)")
    share_legend(figure)
    figure.suptitle("Bandwidth ratio 1/8, Rayleigh fading, 10 dB")
    shown = table[["curve", "weights", "steps", "seconds", "psnr_db", "ms_ssim"]]
    summary = (
        f"{as_text(shown)}\nSo short a training does not rank the networks when fully trained."
    )
    return Report(summary, {"architectures": table}, {"architectures": figure})
