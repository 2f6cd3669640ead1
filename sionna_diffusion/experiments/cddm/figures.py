"""Gains and quality on each channel, and the published system's settings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend

from .measures import BASELINE, PAPER_TAU


def by_channel(
    table: pd.DataFrame, labels: dict[str, str], title: str, x: str = "snr_db"
) -> Figure:
    """A row for each of the columns that ``labels`` names, and a panel for each channel."""
    channels = table["channel"].unique()
    size = (2.9 if len(channels) > 2 else 4.6), 3.0
    figure, axes = panels(len(labels), len(channels), size, sharey="row")
    titles = {channel: channel for channel in channels}
    if "psnr_db" in table:
        counts = table.groupby("channel")["num_images"].max()
        titles = {channel: f"{channel}\nImages: {counts[channel]}" for channel in channels}
        # All links see the same images, so the spread between images says nothing of their order.
        table = table[["channel", "curve", x, *labels]]
    for row, (value, label) in zip(axes, labels.items(), strict=True):
        for ax, channel in zip(row, channels, strict=True):
            plot_curves(table[table["channel"] == channel], value, "curve", x=x, ax=ax)
            ax.set(
                title=titles[channel] if row[0] is axes[0, 0] else "",
                ylabel=label if ax is row[0] else "",
            )
            if x == "ratio":
                ratios = table[x].unique()
                ax.set_xticks(ratios, [f"{128 * ratio:.0f}/128" for ratio in ratios])
                ax.set_xlabel("Bandwidth ratio")
    return with_legend(figure, title, 3)


def gains(table: pd.DataFrame, title: str) -> Figure:
    """The gain in the symbols' MSE on each channel, over the paper's baseline."""
    baseline_last = table.sort_values("curve", key=lambda curve: curve == BASELINE, kind="stable")
    return by_channel(baseline_last, {"gain_db": "Gain in the symbols' MSE (dB)"}, title)


def theory(table: pd.DataFrame, schedules: Mapping[str, np.ndarray]) -> Figure:
    """The entropy condition and the drop that it promises, and the schedules."""
    figure, ((condition, drop, right),) = panels(1, 3, (4.0, 3.6))
    condition.plot(table["step"], table["power"], label="Power of the predicted noise")
    condition.plot(table["step"], table["mean"], label="Mean of the predicted noise")
    bounds = {
        "": ("k--", "the measured error"),
        "_at_paper_tau": ("k:", f"an error of {PAPER_TAU}"),
    }
    for suffix, (line, bound) in bounds.items():
        needed, least = table[f"threshold{suffix}"], table[f"entropy_drop{suffix}"]
        condition.plot(table["step"], needed, line, label=f"Power needed, with {bound}")
        drop.plot(table["step"], least, line, label=f"With {bound}")
    condition.set(title="The entropy condition", xlabel="Step", ylabel="Relative to the true noise")
    condition.set_ylim(-1.1, 1.9)
    drop.set(title="The entropy that a step removes", xlabel="Step", ylabel="Nat a real value")
    drop.set_yscale("log")
    for name, levels in schedules.items():
        right.plot(1 + np.arange(len(levels)), 1 / (1 + levels**2), label=name)
    right.set(title="The schedules", xlabel="Step", ylabel="Share of the signal's power")
    for ax in figure.axes:
        ax.legend(fontsize=8)
    figure.suptitle("Theorem 1 on the equalizer of cifar10-cddm, and the paper's seven schedules")
    return figure


def settings(tables: Mapping[str, pd.DataFrame], title: str) -> Figure:
    """The published system's PSNR under each schedule, cap and loss."""
    figure, (axes,) = panels(1, 3, (4.0, 3.6))
    views = {
        "schedules": ("snr_db", "Noise schedules, over AWGN"),
        "caps": ("max_step", "The sampler's cap, over AWGN at 5 dB"),
        "losses": ("snr_db", "Training losses, in Rayleigh fading"),
    }
    for ax, (name, (x, heading)) in zip(axes, views.items(), strict=True):
        plot_curves(tables[name][["curve", x, "psnr_db"]], "psnr_db", "curve", x=x, ax=ax)
        ax.set(title=heading, ylabel="Mean PSNR (dB)")
        ax.legend(fontsize=8)
    axes[1].set_xlabel("Cap on the steps")
    figure.suptitle(title)
    return figure
