"""The waveforms of QAM, and the quality of images against the PAPR and the SNR."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend

from .measures import FIT, PAPER_PSNR, THEORY


def waveforms(
    ccdfs: pd.DataFrame, errors: pd.DataFrame, spectra: Mapping[str, Any], num_packets: int
) -> Figure:
    """CCDFs above, and bit errors and spectra below."""
    figure, axes = panels(2, 2, (4.8, 3.5))
    for ax, (title, curves) in zip(axes[0], ccdfs.groupby("panel", sort=False), strict=True):
        plot_curves(curves, "ccdf", "curve", x="papr_db", limits=[FIT], ax=ax)
        ax.set(title=title, ylim=(1 / num_packets, 1.5), xlim=(0, 25))
        ax.legend(loc="upper right", fontsize=8)
    plot_curves(errors.dropna(subset="ber"), "ber", "curve", limits=[THEORY], ax=axes[1, 0])
    axes[1, 0].set(ylim=(1e-6, 0.3), title="Uncoded 16-QAM OFDMA")
    ax = axes[1, 1]
    for name, (frequencies, density) in spectra.items():
        ax.plot(frequencies / 1e6, 10 * np.log10(density / density.max()), label=name, linewidth=1)
    ax.set(
        xlabel="Frequency (MHz)",
        ylabel="Power density (dB)",
        ylim=(-80, 22),
        yticks=range(-80, 1, 20),
    )
    ax.set_title("Spectra of 16-QAM OFDMA")
    ax.legend(loc="upper center", fontsize=8, ncols=2)
    return figure


def image_distributions(table: pd.DataFrame, num_tiles: int) -> Figure:
    """The CCDF of each scheme, with its fit as a dashed line."""
    figure, ((ax,),) = panels(1, 1, (6.0, 3.8))
    plot_curves(table, "ccdf", "curve", x="papr_db", ax=ax)
    for _, rows in table.groupby("curve"):
        ax.plot(rows["papr_db"], rows["fitted"], "k--", linewidth=1, label=FIT)
    ax.set(ylim=(1 / num_tiles, 1.5), title=f"The image link's packets, for {num_tiles} tiles")
    return with_legend(figure)


def trade_offs(tables: Mapping[str, pd.DataFrame], title: str, num_packets: int) -> Figure:
    """The PSNR against the PAPR, in a panel for each table. OFDMA's points have their settings."""
    figure, (axes,) = panels(1, len(tables), (5.2, 3.8), sharey=True)
    measure = "99.9th percentile of the PAPR" if num_packets >= 1000 else "Highest PAPR"
    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        plot_curves(table, PAPER_PSNR, "scheme", x="papr_db", ax=ax)
        for row in table[table["scheme"] == "OFDMA"].itertuples():
            label = "unclipped" if row.setting == np.inf else f"{row.setting:g}"
            style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "ha": "right"}
            ax.annotate(label, (row.papr_db, getattr(row, PAPER_PSNR)), (-2, 5), **style)
        ax.margins(0.12)
        ax.set(xlabel=f"{measure} (dB)", ylabel="PSNR of the mean error (dB)", title=name)
    return with_legend(figure, title)


def quality(table: pd.DataFrame, num_images: int) -> Figure:
    """PSNR and MS-SSIM against the SNR."""
    figure, (axes,) = panels(1, 2)
    labels = {"psnr_db": "Mean PSNR (dB)", "ms_ssim": "MS-SSIM"}
    for ax, (name, label) in zip(axes, labels.items(), strict=True):
        plot_curves(table, name, "curve", ax=ax).set_ylabel(label)
    return with_legend(figure, f"Bandwidth ratio 1/12 over AWGN; {num_images} images")


def photographs(table: pd.DataFrame, num_images: int) -> Figure:
    """The PSNR over AWGN against the SNR and against the bandwidth ratio."""
    figure, ((left, right),) = panels(1, 2, sharey=True)
    # All links see the same pictures, so the spread between pictures says nothing of their order.
    table = table[table["channel"] == "AWGN"][["curve", "snr_db", "ratio", "psnr_db"]]
    plot_curves(table[table["ratio"] == 1 / 12], "psnr_db", "curve", ax=left)
    plot_curves(table[table["snr_db"] == 10], "psnr_db", "curve", x="ratio", ax=right)
    left.set(title="Bandwidth ratio 1/12", ylabel="Mean PSNR (dB)")
    right.set(title="Es/N0 of 10 dB", xlabel="Bandwidth ratio", ylabel="", xscale="log")
    right.set_xticks([1 / n for n in (48, 24, 12, 6)], ["1/48", "1/24", "1/12", "1/6"])
    right.minorticks_off()
    return with_legend(figure, f"Photographs over AWGN; {num_images} images")
