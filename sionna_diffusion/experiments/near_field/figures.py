"""Curves of the NMSE, paths in space, and the published model's loss and cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend

from .methods import LIMIT

_LABELS = {
    "snr_db": "SNR (dB)",
    "num_pilots": "Pilots",
    "num_ant": "Antennas",
    "distance": "Mean distance (m)",
    "num_steps": "Sampling steps",
    "learning_rate": "Learning rate",
    "dropout": "Dropout",
    "num_channels": "Channels at the first level",
    "multipliers": "Ratio of the levels' channels",
    "num_blocks": "Residual blocks a level",
}


def _plot(table: pd.DataFrame, x: str, ax: Axes) -> Axes:
    plot_curves(table, "nmse_db", "curve", x=x, limits=[LIMIT], ax=ax)
    ax.set(xlabel=_LABELS[x], ylabel="NMSE (dB)")
    return ax


def curves(tables: dict[str, pd.DataFrame], paper_size: bool) -> dict[str, Figure]:
    """The NMSE against the SNR, pilots, antennas and distance, by the name of each figure."""
    usual = [
        (tables["snr"].query("distance == 20"), "snr_db", "15 to 25 m, 32 pilots"),
        (tables["snr"].query("distance == 375"), "snr_db", "350 to 400 m, 32 pilots"),
        (tables["few_pilots"], "snr_db", "15 to 25 m, 8 pilots"),
        (tables["pilots"], "num_pilots", "15 to 25 m, 5 dB"),
        (tables["antennas"], "num_ant", "15 to 25 m, 32 pilots, 5 dB"),
        (tables["distance"], "distance", "32 pilots, 5 dB"),
    ]
    arrays = [
        (tables["far"], "snr_db", "350 to 400 m, 8 pilots"),
        (tables["arrays"].query("distance == 20"), "num_ant", "15 to 25 m, 32 pilots, 8 dB"),
        (tables["arrays"].query("distance == 375"), "num_ant", "350 to 400 m, 32 pilots, 8 dB"),
    ]
    scene = f"16 RF chains, 256 subcarriers and six paths; NM-GDM on {_network(paper_size)}"
    return {"near_field": _views(usual, scene), "near_field_arrays": _views(arrays, scene)}


def _views(views: Sequence[tuple[pd.DataFrame, str, str]], scene: str) -> Figure:
    figure, axes = panels(len(views) // 3, 3, (4.0, 4.4), sharey=True)
    for ax, (table, x, title) in zip(axes.flat, views, strict=True):
        _plot(table, x, ax).set(title=title, xscale="log" if x == "distance" else "linear")
    return with_legend(figure, scene)


def paths_in_space(positions: Any, true: Any, found: Any) -> Figure:
    """Where one channel's paths come from, in front of the antennas at ``positions``."""

    def places(paths: Any) -> np.ndarray:
        azimuth, elevation = np.radians([paths.angle_deg[0], paths.elevation_deg[0]])
        direction = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
        return paths.distance[0] * np.cos(elevation) * direction

    figure, ((ax,),) = panels(1, 1, (6.0, 4.6), subplot_kw={"projection": "3d"})
    for place in places(true).T:
        ax.plot(*np.outer(place, [0, 1]), color="0.7", linewidth=0.8)
    ax.plot(*positions.T, ".", color="0.3", markersize=1, label="16 by 16 antennas")
    ax.plot(*places(true), "ko", markersize=11, fillstyle="none", label="true paths")
    ax.plot(*places(found), "C0+", markersize=9, label="found at 5 dB")
    ax.set(xlabel="x (m)", ylabel="y (m)", zlabel="z (m)", aspect="equal")
    ax.locator_params(nbins=4)
    return with_legend(figure, "The paths that OffGridEstimator finds")


def losses(table: pd.DataFrame, paper_size: bool) -> Figure:
    """The training loss, in a panel for each hyperparameter."""
    figure, (axes,) = panels(1, table["setting"].nunique(), (3.0, 3.2), sharey=True)
    for ax, (name, rows) in zip(axes, table.groupby("setting", sort=False), strict=True):
        plot_curves(rows, "loss", "value", x="step", ax=ax)
        ax.set(title=_LABELS[name], xlabel="Training steps", ylabel="", yscale="log")
    axes[0].set_ylabel("Training loss")
    figure.suptitle(f"The published objective, on {_network(paper_size)}")
    return figure


def costs(table: pd.DataFrame) -> Figure:
    """Weights above and multiplications below, against each size of the network."""
    figure, axes = panels(2, table["setting"].nunique(), (3.0, 2.3), sharey="row")
    units = {"weights": (1e6, "Weights (millions)"), "multiplications": (1e9, "MACs (billions)")}
    for row, (column, (unit, label)) in zip(axes, units.items(), strict=True):
        for ax, (name, rows) in zip(row, table.groupby("setting", sort=False), strict=True):
            ax.bar_label(ax.bar(rows["value"], rows[column] / unit), fmt="%.2f", fontsize=9)
            ax.set(xlabel=_LABELS[name], ylabel=label if ax is row[0] else "")
            ax.margins(y=0.15)
            ax.grid(False)
    figure.suptitle("The paper's U-Net, on a picture of 64 by 64")
    return figure


def _network(paper_size: bool) -> str:
    return "the paper's network" if paper_size else "a smaller network than the paper's"


def steps(table: pd.DataFrame, lengths: Sequence[int], paper_size: bool) -> Figure:
    """Curves such as "DDIM 10" against their steps, and the others as level lines."""
    parts = table["curve"].str.extract(r"(DD..) (\d+)")
    sampled = table.assign(curve=parts[0], num_steps=parts[1].astype(float)).dropna(subset="curve")
    flat = [table[parts[0].isna()].assign(num_steps=steps) for steps in (3, lengths[-1])]
    figure, axes = panels(1, 1, (6.0, 3.8))
    ax = _plot(pd.concat([sampled, *flat]), "num_steps", axes[0, 0])
    ax.set(xscale="log", xticks=lengths, xticklabels=lengths)
    ax.set_title(f"The published method with 32 pilots at 5 dB,\non {_network(paper_size)}")
    ax.minorticks_off()
    return with_legend(figure)
