"""The experiments."""

import dataclasses

import pandas as pd

from sionna_diffusion.experiments.common import Report, Size, error_rates

from . import figures, measures, methods, system
from .methods import LMMSE, OURS, PERFECT


def leaderboard(size: Size) -> Report:
    """Channel estimation on the UMi uplink of NVIDIA's leaderboard: NMSE and BLER."""
    uplink = system.Uplink(system.Scenario(fft_size=size.pick(tiny=48, quick=624, full=624)))
    estimators = methods.estimators(uplink, size.pick(tiny=32, quick=256, full=2048))
    num_slots = size.pick(tiny=4, quick=32, full=252)
    errors = measures.estimation_errors(uplink, estimators, [-10, 0, 10], num_slots)

    # Decoding takes most of the time, so only the strongest rival is decoded.
    decoded = {curve: estimators[curve] for curve in (OURS, LMMSE)}
    ebno_dbs: list[float] = size.pick(tiny=[-10, 20], quick=[0, 5], full=[2, 4.5])
    blocks = measures.block_errors(uplink, decoded, ebno_dbs, size.pick(tiny=4, quick=16, full=252))
    summary = [
        measures.summary(errors),
        error_rates.summary(blocks, OURS, LMMSE, PERFECT, target=measures.TARGET_BLER),
    ]
    tables = {"leaderboard_nmse": errors, "leaderboard_bler": blocks}
    drawn = {"leaderboard": figures.leaderboard(errors, blocks)}
    return Report("\n\n".join(summary), tables, drawn)


def scenarios(size: Size) -> Report:
    """The shipped channel estimator on UMa and RMa, and on other grids, arrays and speeds."""
    chosen, tables = system.OTHER_SCENARIOS, []
    if size is Size.TINY:
        name, scenario = next(iter(chosen.items()))
        chosen = {name: dataclasses.replace(scenario, fft_size=48)}
    for name, scenario in chosen.items():
        uplink = system.Uplink(scenario)
        estimators = methods.estimators(uplink, size.pick(tiny=32, quick=128, full=512))
        num_slots = size.pick(tiny=4, quick=8, full=64)
        errors = measures.estimation_errors(uplink, estimators, [-5, 5, 15], num_slots)
        tables.append(errors.assign(scenario=name))
    table = pd.concat(tables, ignore_index=True)
    return Report(measures.summary(table, ["scenario", "curve"]), {"scenarios": table})


EXPERIMENTS = {"leaderboard": leaderboard, "scenarios": scenarios}
