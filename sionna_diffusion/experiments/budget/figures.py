"""Each link's budget, and the trained points."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.experiments.common import as_array, panels, with_legend


def budgets(table: pd.DataFrame) -> Figure:
    """A panel for each limit, with a row for each transmitter."""
    figure, (axes,) = panels(1, table["limit"].nunique(), (5.4, 3.6), sharex=True, sharey=True)
    for ax, (limit, links) in zip(axes, table.groupby("limit", sort=False), strict=True):
        for name, rows in links.groupby("receiver", sort=False):
            errors = rows[["budget_db_low", "budget_db_high"]].sub(rows["budget_db"], axis=0)
            spread = errors.abs().fillna(0).to_numpy().T
            ax.errorbar(rows["budget_db"], rows["transmitter"], xerr=spread, fmt="o", label=name)
        ax.set(title=f"Driven to an {limit}", xlabel="Output back-off plus SNR (dB)")
    axes[0].invert_yaxis()
    return with_legend(figure, "256-QAM at BLER 0.1: less is more range")


def points(links: Mapping[str, tuple[Any, Any]]) -> Figure:
    """One quadrant for each scheme. The area of a disc is its probability."""
    figure, (axes,) = panels(1, len(links), (4.2, 3.9), sharey=True)
    for ax, (scheme, pair) in zip(axes, links.items(), strict=True):
        for link, label in zip(pair, ("Maxwell-Boltzmann", "Trained points"), strict=True):
            x, shares = (
                as_array(v)[:64]
                for v in (link.constellation.points, link.constellation.probabilities)
            )
            ax.scatter(x.real, x.imag, 6 + 5000 * shares, alpha=0.6, linewidths=0, label=label)
        ax.set(title=scheme, xlabel="I", ylabel="Q", aspect="equal")
    return with_legend(figure)
