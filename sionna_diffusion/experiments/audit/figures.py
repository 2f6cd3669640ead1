"""The draws of each layer, sorted."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.experiments.common import panels, with_legend

from .measures import TOLERANCE_DB


def audit(table: pd.DataFrame) -> Figure:
    """The gains over Sionna's blocks, and ``err_var`` over the true error."""
    figure, (axes,) = panels(1, 2, (5.2, 3.8))
    for index, (layer, rows) in enumerate(table.groupby("layer", sort=False)):
        for ax, column in zip(axes, ("gain_db", "err_var_db"), strict=True):
            values = np.sort(rows[column].dropna())
            if len(values):
                ax.plot(np.linspace(0, 1, len(values)), values, f"C{index}", label=layer)
    axes[0].axhline(0, color="grey", linewidth=0.8)
    axes[1].axhspan(-TOLERANCE_DB, TOLERANCE_DB, color="grey", alpha=0.15)
    axes[0].set(xlabel="Share of the draws", ylabel="Sionna's loss over ours (dB)")
    axes[1].set(xlabel="Share of the draws", ylabel="err_var over the true error (dB)")
    return with_legend(figure)
