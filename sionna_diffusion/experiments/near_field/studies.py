"""The experiments."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sionna_diffusion.evaluation import reseed, sweep
from sionna_diffusion.experiments.common import (
    Report,
    Size,
    StepLog,
    as_text,
    draw_seed,
    side_by_side,
)

from . import figures, measures, methods, system
from .measures import RANGES
from .methods import LDAMP, MAIN, OFF_GRID, OTHERS, PUBLISHED, SOMP


def near_field(size: Size, paper_size: bool = False) -> Report:
    """Near-field channel estimation against SNR, pilots, antennas and distance."""
    rivals = methods.trained_rivals(size, paper_size)
    measure = functools.partial(measures.on_papers_channel, size=size, rivals=rivals)
    many, few, num_usual = size.pick(tiny=(2, 2, 2), quick=(4, 2, 4), full=(200, 12, 80))
    others = (PUBLISHED, LDAMP, "LS") if size is Size.TINY else OTHERS
    roughly = functools.partial(measure, MAIN + others, few)

    def along(*values: float) -> list[float]:
        return size.pick(tiny=[values[0]], quick=[values[0], values[-1]], full=list(values))

    by_snr = [
        measure(curves, count, distance=list(RANGES), snr_db=along(-5, 0, 5, 15))
        for curves, count in ((MAIN, many), (others, few))
    ]
    num_ants = size.pick(tiny=[128], quick=[128, 256], full=[128, 256, 384])
    tables = {
        "snr": pd.concat(by_snr, ignore_index=True),
        "few_pilots": roughly(num_pilots=8, snr_db=along(-5, 5, 15)),
        "pilots": roughly(num_pilots=along(8, 16, 32)),
        "antennas": roughly(num_ant=num_ants),
        "distance": roughly(distance=along(5.0, 30.0, 180.0)),
        "usual": measure(MAIN + OTHERS, num_usual),
        "far": roughly(num_pilots=8, distance=375.0, snr_db=along(-5, 0, 5, 10, 15)),
        "arrays": roughly(num_ant=num_ants, distance=list(RANGES), snr_db=8),
    }
    summary = [
        "256 antennas, 32 pilots, 5 dB, 15 to 25 m:",
        measures.summary(tables["usual"]),
        "\nNMSE in dB against the SNR, at a mean distance of 20 and 375 m:",
        side_by_side(tables["snr"], ["distance", "curve"], "snr_db", "nmse_db", "{:.1f}"),
    ]
    drawn = figures.curves(tables, paper_size)
    return Report("\n".join(summary), {f"near_field_{n}": t for n, t in tables.items()}, drawn)


def training(size: Size, paper_size: bool = False) -> Report:
    """The published near-field model: its loss under other hyperparameters, and its cost."""
    lengths = methods.training_lengths(size, paper_size, quick=(16, 20), full=(256, 1000))
    draw, seed = system.generator(system.channel_model()), draw_seed()
    values = methods.hyperparameters(size, paper_size)
    usual = {name: some[0] for name, some in values.items()}
    usual |= {"attention_levels": ()} if size is Size.TINY else {}

    @functools.cache
    def curve_of(learning_rate: float, **network: Any) -> pd.DataFrame:
        reseed(seed)  # The same channels and batches for all.
        options = {"learning_rate": learning_rate, "callbacks": [log := StepLog()]}
        methods.published_refiner(draw, lengths, paper_size, network, **options)
        return log.curve()

    losses = pd.concat(
        curve_of(**usual | {name: value}).assign(setting=name, value=measures.as_label(value))
        for name, some in values.items()
        for value in some
    )
    costs = measures.complexity(size)
    summary = [
        f"The loss after {lengths[1]} steps:",
        as_text(losses.query(f"step == {lengths[1]}")[["setting", "value", "loss"]], "{:.3f}"),
        "\nThe paper's U-Net, on a picture of 64 by 64:",
        as_text(costs),
    ]
    drawn = {
        "near_field_losses": figures.losses(losses, paper_size),
        "near_field_costs": figures.costs(costs),
    }
    return Report(
        "\n".join(summary), {"near_field_losses": losses, "near_field_costs": costs}, drawn
    )


def steps(size: Size, paper_size: bool = False) -> Report:
    """The published near-field model: NMSE against the steps of its samplers."""
    draw = system.generator(system.channel_model())
    trained = methods.training_lengths(size, paper_size, quick=(128, 400), full=(1024, 10_000))
    refiner = methods.published_refiner(draw, trained, paper_size)
    lengths = size.pick(tiny=[3, 4], quick=[3, 10, 30], full=[3, 10, 100, 1000])
    chains = [("ddim", n) for n in lengths[:3]] + [("ddpm", n) for n in lengths]
    estimators: dict[str, Any] = {f"{s.upper()} {n}": refiner.with_sampler(s, n) for s, n in chains}
    estimators |= {SOMP: methods.first_stage(), "posterior mean, one call": refiner}
    table = measures.on_channels(estimators, draw, size.pick(tiny=2, quick=8, full=200))
    drawn = {"near_field_steps": figures.steps(table, lengths, paper_size)}
    return Report(measures.summary(table), {"near_field_steps": table}, drawn)


def cdl(size: Size) -> Report:
    """The near-field refiner, LMMSE and the off-grid fit on Sionna's CDL channels."""
    models = [("CDL-D, line of sight", "D"), ("CDL-C, no line of sight", "C")]
    count, many, few = size.pick(tiny=(4, 2, 2), quick=(128, 8, 2), full=(1024, 200, 8))
    tables = []
    for name, model in models[: 1 if size is Size.TINY else None]:
        draw = system.generator(system.cdl_model(model))
        fast = methods.cdl_estimators(draw(count), size)
        slow = {OFF_GRID: fast.pop(OFF_GRID)}
        pieces = [measures.on_channels(fast, draw, many), measures.on_channels(slow, draw, few)]
        tables.append(pd.concat(pieces).assign(channel=name))
    table = pd.concat(tables)
    summary = f"After training on {count} channels. "
    summary += measures.summary_by_channel(table)
    if size is not Size.FULL:
        summary += (
            "\nThe full covariance needs more channels, and the off-grid fit more paths, than this "
            "run gives them. Rank the estimators with --full."
        )
    return Report(summary, {"near_field_cdl": table})


def squint(size: Size) -> Report:
    """Near-field estimation with each antenna's true delay, and with partly visible paths."""
    kinds: dict[str, dict[str, Any]] = {
        "True delays": {},
        "True delays, some paths partly blocked": {"partial_probability": 0.25},
    }
    snrs, tables = size.pick(tiny=[15], quick=[5, 15], full=[5, 15]), []
    for name in list(kinds)[: 1 if size is Size.TINY else None]:
        draw = system.generator(system.channel_model(beam_squint=True, **kinds[name]))
        count = size.pick(tiny=2, quick=4, full=40)
        pieces = [measures.on_channels(methods.shipped(), draw, count, snrs), measures.limit(snrs)]
        tables.append(pd.concat(pieces).assign(channel=name))
    table = pd.concat(tables, ignore_index=True)
    return Report(measures.summary_by_channel(table), {"near_field_squint": table})


def panels(size: Size) -> Report:
    """Near-field estimation on panels and a ring, and the paths that the fit finds in space."""
    arrays = [*system.PANELS, system.GAPS, system.RING][: 1 if size is Size.TINY else None]
    curves, count = (OFF_GRID, *MAIN, "polar SIGW"), size.pick(tiny=2, quick=4, full=40)
    usual: dict[str, Any] = {"rivals": {}, "distance": float(np.mean(system.NEAR_A_PANEL))}
    table = pd.concat(
        measures.on_papers_channel(curves, count, size, array=array, num_ant=len(places), **usual)
        for array, places in zip(arrays, map(system.positions, arrays), strict=True)
    )
    somp, no = methods.first_stage(array=arrays[0]), 10**-0.5
    model = system.channel_model(system.NEAR_A_PANEL, positions=somp.positions)
    h, paths = system.draw_with_paths(model, 1)
    found = methods.estimator(OFF_GRID, somp).paths(somp.combiner(h, no), no)
    drawn = {"near_field_paths": figures.paths_in_space(somp.positions, paths, found)}
    return Report(measures.summary_by_channel(table, "array"), {"near_field_panels": table}, drawn)


def traced(size: Size) -> Report:
    """Near-field estimation on channels that Sionna RT traces for each antenna in two streets."""
    count, tables = size.pick(tiny=1, quick=3, full=35), []

    def take(remaining: Iterator[np.ndarray], count: int) -> np.ndarray:
        return np.stack([*itertools.islice(remaining, count)])

    for scene in list(system.SCENES)[: 1 if size is Size.TINY else None]:
        places = system.draw_places(count)
        for array in (system.LINE, "16 by 16"):
            channels, antennas = system.traced_channels(scene, array, places)
            draw = functools.partial(take, itertools.cycle(channels))
            table = measures.on_channels(methods.shipped(positions=antennas), draw, len(channels))
            tables.append(table.assign(channel=f"{scene}, {array}"))
    table = pd.concat(tables, ignore_index=True)
    worst = side_by_side(table, ["channel", "curve"], "snr_db", "worst_db", "{:.1f}")
    summary = f"{measures.summary_by_channel(table)}\n\nAt the worst place:\n{worst}"
    return Report(summary, {"near_field_traced": table})


def link(size: Size) -> Report:
    """BER of four near-field users, with estimated channels in Sionna's LMMSE equalizer."""
    combiner = methods.first_stage(num_pilots=8).combiner
    estimators = methods.shipped(num_pilots=8) | {"perfect knowledge": None}

    def make_link(curve: str) -> system.MultiUserUplink:
        return system.MultiUserUplink(combiner, estimators[curve], system.NUM_SUBCARRIERS)

    grid = {"curve": list(estimators), "snr_db": -5 if size is Size.TINY else [-5, -3, -1, 1]}
    batches = size.pick(tiny=(1, 1), quick=(4, 3), full=(4, 12))
    table = sweep(make_link, grid, *batches, draw_seed())
    summary = "BER:\n" + side_by_side(table, "snr_db", "curve", "ber", "{:.1e}")
    return Report(summary, {"near_field_link": table})


EXPERIMENTS = {
    "near-field": near_field,
    "near-field-training": training,
    "near-field-steps": steps,
    "near-field-cdl": cdl,
    "near-field-squint": squint,
    "near-field-panels": panels,
    "near-field-traced": traced,
    "near-field-link": link,
}
