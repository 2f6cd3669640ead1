"""NMSE and BLER against Eb/N0."""

import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_curves
from sionna_diffusion.experiments.common import panels, with_legend

from .measures import TARGET_BLER
from .methods import PERFECT

#: The NMSE of the best estimator in NVlabs/sionna-bench, RKHS, by Eb/N0, on links of its own.
_RECORD_DB = {-10: -18.7, 0: -26.6, 10: -33.6}


def leaderboard(errors: pd.DataFrame, blocks: pd.DataFrame) -> Figure:
    """The NMSE beside the published record, and the BLER beside perfect knowledge."""
    figure, ((left, right),) = panels(1, 2)
    plot_curves(errors, "nmse_db", "curve", ax=left).set_ylabel("NMSE (dB)")
    left.plot(list(_RECORD_DB), list(_RECORD_DB.values()), "k*", label="RKHS, as published")
    plot_curves(blocks, "bler", "curve", limits=[PERFECT], ax=right)
    right.axhline(TARGET_BLER, color="grey", linewidth=0.8)
    return with_legend(figure, "UMi uplink: four users, 16 antennas, 16-QAM at rate 0.6", 3)
