"""The waveforms of QAM, and the quality of images against the PAPR and the SNR."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend

from .measures import FIT, THEORY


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
    ax.set(xlabel="Frequency (MHz)", ylabel="Power density (dB)", ylim=(-80, 3))
    ax.set_title("Spectra of 16-QAM OFDMA")
    ax.legend(loc="lower center", fontsize=9)
    return figure


def trade_off(table: pd.DataFrame, num_tiles: int) -> Figure:
    """The PSNR against the PAPR."""
    figure, ((ax,),) = panels(1, 1, (6.4, 4.0))
    # All links see the same tiles, so the spread between tiles says nothing of their order.
    plot_curves(table[["curve", "papr_db", "psnr_db"]], "psnr_db", "curve", x="papr_db", ax=ax)
    style = {"textcoords": "offset points", "fontsize": 7, "ha": "center", "rotation": 90}
    for row in table[table["curve"] == "precoding"].itertuples():
        ax.annotate(row.setting, (row.papr_db, row.psnr_db), (0, 5), **style)
    ax.margins(y=0.15)
    measure = "99.9th percentile" if num_tiles >= 1000 else "Peak"
    ax.set(xlabel=f"{measure} of the PAPR (dB)", ylabel="Mean PSNR (dB)")
    ax.set_title(f"{num_tiles} tiles at 10 dB, bandwidth ratio 1/12")
    return figure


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
