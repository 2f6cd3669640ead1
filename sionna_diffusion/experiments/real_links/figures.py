"""Demappers with memory."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend
from sionna_diffusion.experiments.common.links import OURS

from .system import ECHO_BITS


def recording(table: pd.DataFrame, y: np.ndarray) -> Figure:
    """The test symbols, and each demapper's BER on them."""
    figure, ((cloud, errors),) = panels(1, 2, (5.6, 3.8), width_ratios=(1, 1.1))
    cloud.plot(y[:5000].real, y[:5000].imag, ".", markersize=1.5)
    cloud.set(title="Received symbols, gain removed", xlabel="I", ylabel="Q", aspect="equal")
    for place, row in enumerate(table.itertuples()):
        color = "C0" if row.demapper == OURS else "C6"
        errors.plot([row.ber_low or row.ber_high, row.ber_high], [place] * 2, color=color)
        errors.plot(row.ber or row.ber_high, place, "o" if row.ber else "<", color=color)
    windows = [f" (memory {memory})" if memory else "" for memory in table["memory"]]
    errors.set_yticks(range(len(table)), table["demapper"] + windows)
    errors.set(title="On the test symbols", xlabel="BER, with its 95% interval", xscale="log")
    errors.invert_yaxis()
    return figure


def echo(table: pd.DataFrame, title: str) -> Figure:
    """Rates against the SNR."""
    figure, ((ax,),) = panels(1, 1, (6.8, 4.4))
    plot_curves(table, "bit_metric_rate", "curve", ax=ax)
    ax.set(title=title, ylabel="Bit-metric rate (bit)", ylim=(0, ECHO_BITS + 0.1))
    return with_legend(figure, columns=2)
