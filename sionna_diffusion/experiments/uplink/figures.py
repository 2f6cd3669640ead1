"""Block error rates, rates behind hardware, and the gains on random set-ups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend
from sionna_diffusion.experiments.common.links import IDEAL
from sionna_diffusion.experiments.common.report import wrapped_panels

from .measures import TARGET_BLER
from .methods import LIMIT, TOLD
from .system import MODULATIONS, PUBLISHED

#: Where a gain is drawn if only our receiver ever decodes.
_UNBOUNDED_DB = 24


def blers(tables: Mapping[str, pd.DataFrame], width: float) -> Figure:
    """A panel for each title."""
    figure, (axes,) = panels(1, len(tables), (width, 4.2))
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        plot_curves(table, "bler", "curve", x="snr_db", limits=[LIMIT], ax=ax)
        ax.axhline(TARGET_BLER, color="grey", linewidth=0.8)
        ax.set(xlabel="SNR (dB)", title=f"5G PUSCH, {title}")
    return with_legend(figure, columns=len(tables) + 1)


def neural_receiver(table: pd.DataFrame) -> Figure:
    """A panel for each MCS, with the published crossings on the line of the target."""
    groups = table.groupby("mcs_index")
    figure, (axes,) = panels(1, len(groups), (4.2, 4.0), sharey=True)
    for ax, (mcs, rows) in zip(axes, groups, strict=True):
        plot_curves(rows, "bler", "curve", limits=[TOLD], ax=ax)
        ax.axhline(TARGET_BLER, color="grey", linewidth=0.8)
        for (name, ebno_db), marker in zip(PUBLISHED.loc[mcs].items(), "xs+D*", strict=True):
            style = {"color": "0.25", "fillstyle": "none", "label": f"Published: {name}"}
            ax.plot(ebno_db, TARGET_BLER, marker, markersize=7, **style)
        ax.set(title=f"{MODULATIONS[mcs]}, MCS {mcs}", ylim=(0.02, 0.5))
    return with_legend(figure, "Two users on the test of NVIDIA's neural receiver", columns=3)


def hardware(table: pd.DataFrame, inches: tuple[float, float]) -> Figure:
    """A panel for each kind of hardware."""
    kinds = table.groupby("hardware", sort=False)
    figure, axes = wrapped_panels(len(kinds), 4, inches)
    for ax, (name, rows) in zip(axes, kinds, strict=True):
        plot_curves(rows, "rate", "curve", limits=[IDEAL], ax=ax)
        ax.set(xlabel="SNR (dB)", ylabel="Bit-metric rate (bit a symbol)")
        ax.set_title(name, parse_math=False)
    return with_legend(figure, columns=min(max(len(kinds), 2), 4))


def setups(table: pd.DataFrame) -> Figure:
    """Each set-up's gain against its bandwidth."""
    figure, ((ax,),) = panels(1, 1, (7.0, 4.0))
    for label, rows in table.groupby(
        np.where(table["is_plain"], "Noise alone", "With impairments")
    ):
        ax.plot(rows["num_blocks"], rows["gain_db"].clip(upper=_UNBOUNDED_DB), ".", label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    ticks = np.arange(0, _UNBOUNDED_DB + 1, 4)
    ax.set_yticks(ticks, [*map(str, ticks[:-1]), "more"])
    ax.set(xscale="log", xlabel="Resource blocks", ylabel="Gain over Sionna's receiver (dB)")
    return with_legend(figure, "Random uplink set-ups", columns=2)
