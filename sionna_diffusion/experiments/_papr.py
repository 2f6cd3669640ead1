"""The study of "Semantic Communications with Discrete-time Analog Transmission: A PAPR
Perspective": what each way to lower the PAPR costs an image link."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments import _papr_waveforms
from sionna_diffusion.experiments._image_data import (
    Images,
    packets_of,
    quality_table,
    tiles_of,
    training_and_test_images,
)
from sionna_diffusion.experiments._images import transmitted
from sionna_diffusion.experiments._report import Report, as_text, panels
from sionna_diffusion.jscc import ImageLink
from sionna_diffusion.waveform import Clipper, PassbandChannel, PassbandModulator


def _variants(training: Images, full: bool) -> Iterator[tuple[str, str, ImageLink]]:
    """The curve, the setting, and the link of each point; all start from ``cifar10-awgn``."""
    shipped = ImageLink.from_pretrained("cifar10-awgn")

    def through(scheme: str = "ofdma", ratio: float = math.inf) -> ImageLink:
        return shipped.with_channel(PassbandChannel(PassbandModulator(scheme), Clipper(ratio)))

    def retrained(link: ImageLink, **options: Any) -> ImageLink:
        options |= {"num_steps": 300} if full else {"num_steps": 10, "batch_size": 16}
        link.fit_images(training, 10, learning_rate=3e-4, **options)
        return link

    for scheme in ("ofdma", "lfdma", "ifdma"):
        yield "precoding", scheme.upper(), through(scheme)
    for ratio in (1, 1.5, 2, 3, 5):
        yield "clipping", f"ratio {ratio}", through(ratio=ratio)
    # The last is the control: more training on these images, and no clipping.
    for ratio in (1, 2, math.inf) if full else (1, math.inf):
        yield "clipping, retrained", f"ratio {ratio}", retrained(through(ratio=ratio))
    for weight in (0.02, 0.2) if full else (0.1,):
        yield (
            "PAPR loss, IFDMA",
            f"weight {weight}",
            retrained(through("ifdma"), papr_weight=weight),
        )


def run(full: bool, data: Path | None = None) -> Report:
    """PAPR of QAM and of images (--data): precoding, clipping, filtering and the PAPR loss."""
    training, test = training_and_test_images(data)
    tiles = list(tiles_of(test)[: 2000 if full else 250])
    digital, rows = _papr_waveforms.run(full), []
    for curve, setting, link in _variants(training, full):
        measures = transmitted(link.channel, packets_of(link, tiles))
        rows.append(quality_table({curve: link}, tiles, 10).assign(setting=setting, **measures))
    table = pd.concat(rows, ignore_index=True)

    figure, axes = panels(1, 1, (6.4, 4.0))
    # All links see the same tiles, so the spread between tiles says nothing of their order.
    ax = plot_curves(
        table[["curve", "papr_db", "psnr_db"]], "psnr_db", "curve", x="papr_db", ax=axes[0, 0]
    )
    for row in table[table["curve"] == "precoding"].itertuples():
        ax.annotate(
            row.setting,
            (row.papr_db, row.psnr_db),
            (0, 5),
            textcoords="offset points",
            fontsize=7,
            ha="center",
            rotation=90,
        )
    ax.margins(y=0.15)
    measure = "99.9th percentile" if len(tiles) >= 1000 else "Peak"
    ax.set(
        xlabel=f"{measure} of the PAPR (dB)",
        ylabel="Mean PSNR (dB)",
        title=f"{len(tiles)} tiles at 10 dB, bandwidth ratio 1/12",
    )
    shown = table[["curve", "setting", "psnr_db", "papr_db", "aclr_db"]]
    text = as_text(shown)
    summary = f"{digital.summary}\n\nImages:\n{text}"
    return Report(
        summary, digital.tables | {"papr_images": table}, digital.figures | {"papr_images": figure}
    )
