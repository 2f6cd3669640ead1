"""The one plotting style, and curves drawn from a sweep's table."""

import contextlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.evaluation._tables import snr_column

# Okabe and Ito's colours and two of Tol's, which stay distinct for colour-blind readers.
COLORS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#777777",
    "#882255",
    "#999933",
)
_MARKERS = "osD^PXh*<>"
#: Once the colours run out, they come again with the next of these.
_LINES = ("-", "--", ":")
_LIMIT_LINES = ("--", ":", "-.")
_ERROR_RATES = ("ber", "bler", "ccdf")
_AXIS_LABELS = {"ebno_db": "Eb/N0 (dB)", "snr_db": "Es/N0 (dB)", "ber": "BER", "bler": "BLER"}
_AXIS_LABELS |= {"papr_db": "PAPR (dB)", "ccdf": "Share of packets above"}
_MAX_MARKERS = 40
_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLORS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.4, 4.2),
    "grid.alpha": 0.3,
    "legend.fontsize": 9,
    "lines.markersize": 4,
    "savefig.dpi": 130,
}


@contextlib.contextmanager
def plot_style() -> Iterator[None]:
    """Returns a context manager in which Matplotlib draws in this library's style."""
    # Not rc_context: it would also undo the interactive mode that a notebook's first figure sets,
    # and no later figure would show.
    before = {name: mpl.rcParams[name] for name in _STYLE}
    mpl.rcParams.update(_STYLE)
    try:
        yield
    finally:
        mpl.rcParams.update(before)


def plot_curves(
    table: pd.DataFrame,
    y: str = "ber",
    by: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    limits: Collection[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draws the column ``y`` with its confidence band, and returns the axes.

    Error rates get a logarithmic axis, and a point with no errors is drawn as an open triangle
    at its upper bound.

    Parameters
    ----------
    table : DataFrame, as from `sweep`
    y : column to draw
    by : column or columns that tell the curves apart; a sweep's method and user by default
    x : column of the horizontal axis; the SNR by default
    limits : labels of the curves that are limits, drawn in black without markers
    ax : axes to draw on; by default those of a new figure
    """
    x = snr_column(table) if x is None else x
    by = [name for name in ("method", "user") if name in table] if by is None else by
    keys = [by] if isinstance(by, str) else list(by)
    for name, column in (("y", y), ("x", x), *(("by", key) for key in keys)):
        check_choice(name, column, list(table.columns))
    if table.duplicated([x, *keys]).any():
        raise ValueError(f"The table repeats values of {x}; tell the curves apart with by=.")
    groups = table.groupby(keys, sort=False, dropna=False) if keys else [((), table)]
    looks = zip(
        itertools.cycle(itertools.product(_LINES, COLORS)), itertools.cycle(_MARKERS), strict=False
    )
    dashes = itertools.cycle(_LIMIT_LINES)

    with plot_style():
        ax = plt.subplots()[1] if ax is None else ax
        for values, rows in groups:
            pairs = zip(keys, values, strict=True)
            label = ", ".join(v if isinstance(v, str) else f"{k} = {v}" for k, v in pairs)
            curve = rows.sort_values(x)
            if y in _ERROR_RATES:
                curve[y] = curve[y].where(curve[y] != 0)
            look: dict[str, Any]
            if label in limits:
                look = {"color": "black", "linestyle": next(dashes), "linewidth": 1.1, "zorder": 3}
            else:
                (line, color), marker = next(looks)
                look = {"color": color, "marker": marker, "linestyle": line}
                look["markevery"] = 0.1 if len(curve) > _MAX_MARKERS else None
            ax.plot(curve[x], curve[y], label=_literal(label), **look)
            if f"{y}_low" in curve and f"{y}_high" in curve:
                _draw_interval(ax, curve, x, y, look["color"])
        if y in _ERROR_RATES:
            ax.set_yscale("log")
        ax.set(xlabel=_AXIS_LABELS.get(x, _literal(x)), ylabel=_AXIS_LABELS.get(y, _literal(y)))
        ax.grid(True, alpha=_STYLE["grid.alpha"])
        if keys:
            ax.legend()
    return ax


def _draw_interval(ax: Axes, curve: pd.DataFrame, x: str, y: str, color: str) -> None:
    low, high = (curve[f"{y}_{side}"].to_numpy(float) for side in ("low", "high"))
    is_bound = curve[y].isna().to_numpy()
    positions = curve[x].to_numpy()
    band, extent = np.where(is_bound, np.nan, low), ax.dataLim.frozen()
    ax.fill_between(positions, band, high, color=color, alpha=0.15, linewidth=0)
    if y in _ERROR_RATES and not is_bound.all():
        # The band of a rate seen once reaches far down. It may leave the axes, not stretch them.
        ax.dataLim.y0 = min(extent.y0, max(ax.dataLim.y0, curve[y].min() / 3))
    if is_bound.any():
        ax.plot(positions[is_bound], high[is_bound], "v", color=color, markerfacecolor="none")


def _literal(text: str) -> str:
    """``text`` such that Matplotlib neither parses it as mathematics nor hides it."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
