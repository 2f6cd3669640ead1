"""A recording, and how each demapper does on it."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.experiments.common import panels
from sionna_diffusion.experiments.common.links import OURS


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
