"""Curves of the NMSE, and a picture of one channel."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_diffusion import nearfield
from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import as_array, panels, with_legend

from . import methods, system
from .measures import RANGES
from .methods import LIMIT, OFF_GRID, REFINER, SOMP
from .system import CARRIER_FREQUENCY, NUM_ANT

_SETTINGS = {
    "learning_rate": "Learning rate",
    "dropout": "Dropout",
    "num_channels": "Channels at the first level",
    "multipliers": "Ratio of the levels' channels",
    "num_blocks": "Residual blocks a level",
}


def _plot(table: pd.DataFrame, x: str, ax: Axes, limits: Collection[str] = ()) -> Axes:
    plot_curves(table, "nmse_db", "curve", x=x, limits=limits, ax=ax).set_ylabel("NMSE (dB)")
    return ax


def _scene(paper_size: bool) -> str:
    return f"16 RF chains, 256 subcarriers and six paths; NM-GDM on {_network(paper_size)}"


def curves(tables: dict[str, pd.DataFrame], paper_size: bool) -> Figure:
    """The NMSE against the SNR, pilots, antennas and distance."""
    by_snr = tables["snr"]
    views = [
        (by_snr[by_snr["distance"] == 20], "snr_db", "SNR (dB)", "15 to 25 m, 32 pilots"),
        (by_snr[by_snr["distance"] == 375], "snr_db", "SNR (dB)", "350 to 400 m, 32 pilots"),
        (tables["few_pilots"], "snr_db", "SNR (dB)", "15 to 25 m, 8 pilots"),
        (tables["pilots"], "num_pilots", "Pilots", "15 to 25 m, 5 dB"),
        (tables["antennas"], "num_ant", "Antennas", "15 to 25 m, 32 pilots, 5 dB"),
        (tables["distance"], "distance", "Mean distance (m)", "32 pilots, 5 dB"),
    ]
    figure, axes = panels(2, 3, (4.0, 4.4), sharey=True)
    for ax, (table, x, label, title) in zip(axes.flat, views, strict=True):
        _plot(table, x, ax, limits=[LIMIT]).set(xlabel=label, title=title)
    axes[1, 2].set_xscale("log")
    return with_legend(figure, _scene(paper_size))


def arrays(by_snr: pd.DataFrame, by_size: pd.DataFrame, paper_size: bool) -> Figure:
    """Far users against the SNR, and near and far ones against the antennas."""
    figure, (axes,) = panels(1, 3, (4.0, 4.0), sharey=True)
    _plot(by_snr, "snr_db", axes[0], [LIMIT]).set(xlabel="SNR (dB)", title="350 to 400 m, 8 pilots")
    for ax, (distance, ends) in zip(axes[1:], RANGES.items(), strict=True):
        rows = by_size[by_size["distance"] == distance]
        _plot(rows, "num_ant", ax, [LIMIT]).set(xlabel="Antennas", xticks=rows["num_ant"].unique())
        ax.set_title("{:g} to {:g} m, 32 pilots, 8 dB".format(*ends))
    return with_legend(figure, _scene(paper_size))


def losses(table: pd.DataFrame, paper_size: bool) -> Figure:
    """The training loss, in a panel for each hyperparameter."""
    figure, (axes,) = panels(1, table["setting"].nunique(), (3.0, 3.2), sharey=True)
    for ax, (name, rows) in zip(axes, table.groupby("setting", sort=False), strict=True):
        plot_curves(rows, "loss", "value", x="step", ax=ax)
        ax.set(title=_SETTINGS[name], xlabel="Training steps", ylabel="", yscale="log")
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
            ax.set(xlabel=_SETTINGS[name], ylabel=label if ax is row[0] else "")
            ax.margins(y=0.15)
            ax.grid(False)
    figure.suptitle("The paper's U-Net, on a picture of 64 by 64")
    return figure


def _network(paper_size: bool) -> str:
    return "the paper's network" if paper_size else "a smaller network than the paper's"


def picture() -> Figure:
    """Where a channel's power lies in angle and distance, and where each estimate errs."""
    somp, no = methods.first_stage(), 10**-0.5
    h, paths = system.draw_with_paths(system.channel_model(), 1)
    y = somp.combiner(h, no)
    views = {"The channel": h}
    for curve in (SOMP, REFINER):
        views[f"Error of {curve}"] = h - as_array(methods.estimator(curve, somp)(y, no)[0])
    angles, distances = np.linspace(-65, 65, 521), 1 / np.linspace(1 / 60, 1 / 8, 24)
    atoms = nearfield.steering_vectors(NUM_ANT, CARRIER_FREQUENCY, angles, distances[:, None])
    found = methods.estimator(OFF_GRID, somp).paths(y, no)

    figure, axes = panels(3, 1, (9.0, 2.0), sharex=True)
    for ax, (title, channel) in zip(axes.flat, views.items(), strict=True):
        power_db = 10 * np.log10(np.sum(np.abs(channel[0].conj().T @ atoms) ** 2, axis=1) / h.size)
        mesh = ax.pcolormesh(angles, distances, power_db, vmin=-50, vmax=0, cmap="magma")
        ax.set(title=title, ylabel="Distance (m)", yscale="log", ylim=(8, 60))
        ax.set_yticks([10, 20, 40], ["10", "20", "40"])
        ax.minorticks_off()
        ax.grid(False)
    top = axes[0, 0]
    top.plot(paths.angle_deg[0], paths.distance[0], "o", c="c", mfc="none", ms=11, label="paths")
    top.plot(found.angle_deg[0], found.distance[0], "+", c="g", ms=8, label=f"found by {OFF_GRID}")
    axes[-1, 0].set_xlabel("Angle (degrees)")
    figure.colorbar(mesh, ax=axes, label="Share of the channel's power (dB)")
    return with_legend(figure)


def steps(table: pd.DataFrame, lengths: Sequence[int], paper_size: bool) -> Figure:
    """Curves such as "DDIM 10" against their steps, and the others as level lines."""
    parts = table["curve"].str.extract(r"(DD..) (\d+)")
    sampled = table.assign(curve=parts[0], num_steps=parts[1].astype(float)).dropna(subset="curve")
    flat = [table[parts[0].isna()].assign(num_steps=steps) for steps in (3, lengths[-1])]
    figure, axes = panels(1, 1, (6.0, 3.8))
    ax = _plot(pd.concat([sampled, *flat]), "num_steps", axes[0, 0])
    ax.set(xscale="log", xlabel="Sampling steps", xticks=lengths, xticklabels=lengths)
    ax.set_title(f"The published method with 32 pilots at 5 dB,\non {_network(paper_size)}")
    ax.minorticks_off()
    return with_legend(figure)


def by_channel(table: pd.DataFrame, title: str = "5 dB, delay spread 30 ns") -> Figure:
    """Each estimator's NMSE with its interval, in a panel for each channel."""
    figure, axes = panels(1, table["channel"].nunique(), (4.6, 2.8), sharex=True, sharey=True)
    for ax, (name, rows) in zip(axes.flat, table.groupby("channel", sort=False), strict=True):
        spread = rows[["nmse_db_low", "nmse_db_high"]].sub(rows["nmse_db"], axis=0).abs()
        ax.errorbar(rows["nmse_db"], rows["curve"], xerr=spread.T.to_numpy(), fmt="o", markersize=6)
        ax.set(title=name, xlabel="NMSE (dB)")
    figure.suptitle(f"256 antennas, 32 pilots, {title}")
    return figure


def by_channel_and_snr(table: pd.DataFrame) -> Figure:
    """Each estimator's NMSE, in a panel for each channel and SNR."""
    names = table["channel"] + table["snr_db"].map("\nat {} dB".format)
    return by_channel(table.assign(channel=names), "each antenna with its own delay")


def bit_errors(table: pd.DataFrame, limit: str) -> Figure:
    """The BER of the multi-user uplink with each estimator."""
    figure, axes = panels(1, 1, (6.0, 3.8))
    ax = plot_curves(table, "ber", "curve", limits=[limit], ax=axes[0, 0])
    ax.set_xlabel("SNR of a user at one antenna (dB)")
    ax.set_title("Four users with 8 pilots each, uncoded 64-QAM")
    return figure
