"""Channels that are not a few specular paths: Sionna's CDL models."""

from typing import Any

import pandas as pd
from sionna.phy.channel.tr38901 import CDL, AntennaArray

from sionna_diffusion.experiments import _near_field_setup as setup
from sionna_diffusion.experiments._near_field_setup import CARRIER_FREQUENCY
from sionna_diffusion.experiments._report import Report, panels, side_by_side
from sionna_diffusion.nearfield import DiffusionRefiner, OffGridEstimator, PolarSOMP, SampleLMMSE

_MODELS = {"CDL-D, line of sight": "D", "CDL-C, no line of sight": "C"}
_DELAY_SPREAD = 30e-9
_NUM_CHANNELS = {True: 1024, False: 128}
_TRAINING: dict[bool, dict[str, Any]] = {
    True: {"num_examples": 256, "num_steps": 600},
    False: {"num_examples": 32, "num_steps": 60, "batch_size": 2},
}


def _compare(model: str, full: bool) -> pd.DataFrame:
    user, base = (
        AntennaArray(1, n, "single", "V", "omni", CARRIER_FREQUENCY) for n in (1, setup.NUM_ANT)
    )
    draw = setup.generator(CDL(model, _DELAY_SPREAD, CARRIER_FREQUENCY, user, base, "uplink"))
    # Its waves are plane, and its clusters far too wide for twelve atoms.
    somp = PolarSOMP(
        setup.first_stage().combiner, CARRIER_FREQUENCY, 64, dictionary="angular", oversampling=2
    )
    training = draw(_NUM_CHANNELS[full])
    refiner = DiffusionRefiner(somp, num_delays=24)
    refiner.fit_channels(training, 5, **_TRAINING[full])
    fast = {
        setup.REFINER: refiner,
        "angular SOMP, 64 atoms": somp,
        setup.LMMSE: SampleLMMSE(somp.combiner, training),
        "LMMSE, full covariance": SampleLMMSE(somp.combiner, training, "full"),
    }
    off_grid = OffGridEstimator(
        somp.combiner, CARRIER_FREQUENCY, setup.SUBCARRIER_SPACING, max_paths=128 if full else 48
    )
    groups: list[Any] = [(fast, 200 if full else 8), ({setup.OFF_GRID: off_grid}, 8 if full else 2)]
    return pd.concat(
        setup.nmse_table(setup.comparison(group, draw), {"snr_db": 5}, count)
        for group, count in groups
    )


def run(full: bool) -> Report:
    """The near-field refiner, LMMSE and the off-grid fit on Sionna's CDL channels."""
    table = pd.concat(_compare(model, full).assign(channel=name) for name, model in _MODELS.items())
    figure, axes = panels(1, 2, (4.6, 2.8), sharex=True, sharey=True)
    for ax, (name, rows) in zip(axes.flat, table.groupby("channel", sort=False), strict=True):
        spread = rows[["nmse_db_low", "nmse_db_high"]].sub(rows["nmse_db"], axis=0).abs()
        ax.errorbar(rows["nmse_db"], rows["curve"], xerr=spread.T.to_numpy(), fmt="o", markersize=6)
        ax.set(title=name, xlabel="NMSE (dB)")
    figure.suptitle("256 antennas, 32 pilots, 5 dB, delay spread 30 ns")
    summary = f"NMSE in dB, after training on {_NUM_CHANNELS[full]} channels:\n"
    summary += side_by_side(table, "curve", "channel", "nmse_db", "{:.1f}")
    if not full:
        summary += (
            "\nThe full covariance needs more channels, and the off-grid fit more paths, than this "
            "run gives them. Rank the estimators with --full."
        )
    return Report(summary, {"near_field_cdl": table}, {"near_field_cdl": figure})
