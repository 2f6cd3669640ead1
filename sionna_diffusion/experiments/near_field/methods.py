"""The estimators. Each is called as ``(y, no)``, and gives ``h_hat`` or ``(h_hat, err_var)``."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size

from . import system
from .system import CARRIER_FREQUENCY, SUBCARRIER_SPACING

REFINER, SOMP, OFF_GRID = "DiffusionRefiner", "polar SOMP", "OffGridEstimator"
LMMSE, GENIE, LIMIT = "LMMSE, Kronecker covariance", "genie-aided LS", "parameter-count limit"
LDAMP, PUBLISHED = "L-DAMP", "NM-GDM, as published"
#: These are fast enough to be measured on many channels.
MAIN = (REFINER, SOMP, GENIE, LIMIT)
OTHERS = (OFF_GRID, PUBLISHED, LDAMP, "polar SIGW", "angular SIGW", "angular SOMP", LMMSE, "LS")
#: The channels that `fit_channels` holds at the paper's size, and the paper's steps.
_PAPER_LENGTHS = 10_000, 500_000
_SAMPLING_STEPS = 100


@functools.lru_cache(maxsize=2)
def first_stage(
    num_pilots: int = system.NUM_PILOTS, num_ant: int = system.NUM_ANT, array: str = system.LINE
) -> sd.PolarSOMP:
    """The paper's SOMP, on its combiner."""
    combiner = system.combiner(num_pilots, num_ant)
    return sd.PolarSOMP(combiner, CARRIER_FREQUENCY, positions=system.positions(array))


def training_lengths(size: Size, paper_size: bool, **usual: tuple[int, int]) -> tuple[int, int]:
    """The numbers of channels and of steps on which the published model trains."""
    return _PAPER_LENGTHS if paper_size and size is Size.FULL else size.pick(tiny=(2, 2), **usual)


def trained_rivals(size: Size, paper_size: bool) -> dict[str, Any]:
    """L-DAMP and the published model. Like the shipped refiner, each is one for all scenes."""
    ranges = itertools.cycle(
        system.generator(system.channel_model(ends)) for ends in ((3, 50), (50, 400))
    )

    def draw(count: int) -> np.ndarray:
        return np.concatenate([next(ranges)(1) for _ in range(count)])

    count, num_steps = size.pick(tiny=(2, 2), quick=(32, 400), full=(1024, 10_000))
    ldamp = sd.baselines.LDAMP(first_stage().combiner, size.pick(tiny=2, quick=6, full=10))
    ldamp.fit_channels(draw, num_examples=count, num_steps=num_steps)
    lengths = training_lengths(size, paper_size, quick=(32, 200), full=(1024, 5000))
    options: dict[str, Any] = {"snr_db": (-5, 15), "estimators": [first_stage(), first_stage(8)]}
    if not paper_size:  # Over so wide a range, the usual rate makes the loss jump.
        options["learning_rate"] = 1.5e-3
    refiner = published_refiner(draw, lengths, paper_size, **options)
    num_calls = size.pick(tiny=2, quick=10, full=_SAMPLING_STEPS)
    return {LDAMP: ldamp, PUBLISHED: refiner.with_sampler("ddim", num_calls)}


def estimator(
    curve: str, somp: sd.PolarSOMP, training: Any = None, rivals: Mapping[str, Any] | None = None
) -> Any:
    """The estimator for the combiner of ``somp``. ``training()`` gives channels for the LMMSE."""
    if rivals and curve == LDAMP:
        return lambda y, no: rivals[LDAMP].with_combiner(somp.combiner)(y)
    if rivals and curve == PUBLISHED:
        moved = sd.DiffusionRefiner.from_config(rivals[curve].get_config() | {"estimator": somp})
        moved.set_weights(rivals[curve].get_weights())
        return moved
    if curve == REFINER:
        is_line = somp.positions is None or not np.ptp(somp.positions[:, 2])
        name = "near-field-256" if is_line else "near-field-planar"
        return sd.DiffusionRefiner.from_pretrained(name, estimator=somp)
    if curve == OFF_GRID:
        frequencies = CARRIER_FREQUENCY, SUBCARRIER_SPACING
        return sd.OffGridEstimator(somp.combiner, *frequencies, positions=somp.positions)
    if curve == LMMSE:
        return sd.baselines.SampleLMMSE(somp.combiner, training())
    if curve == "LS":
        return lambda y, no: sd.baselines.least_squares(somp.combiner, y)
    if curve.startswith("angular"):
        somp = sd.PolarSOMP(somp.combiner, CARRIER_FREQUENCY, dictionary="angular")
    return functools.partial(sd.baselines.sigw, somp) if curve.endswith("SIGW") else somp


def shipped(num_pilots: int = system.NUM_PILOTS, positions: Any = None) -> dict[str, Any]:
    """The estimators that need no training here."""
    somp = sd.PolarSOMP(system.combiner(num_pilots), CARRIER_FREQUENCY, positions=positions)
    return {curve: estimator(curve, somp) for curve in (REFINER, SOMP, OFF_GRID)}


def published_refiner(
    draw: Callable[[int], np.ndarray],
    lengths: tuple[int, int],
    paper_size: bool = False,
    network: Mapping[str, Any] | None = None,
    **options: Any,
) -> sd.DiffusionRefiner:
    """The refiner with the paper's conditioning and objective, by default trained at 5 dB.

    ``lengths`` has the numbers of channels and of steps. ``network`` has options of the U-Net, and
    ``options`` go to `DiffusionRefiner.fit_channels`.
    """
    somp, changes = first_stage(), dict(network or {})
    rate = 1e-4 if paper_size else 5e-3
    options = {"snr_db": 5, "objective": "published", "learning_rate": rate, **options}
    view: dict[str, Any] = {"domain": "antenna-subcarrier", "network": changes}
    if not paper_size:  # Small, since the full chain calls it a thousand times for each channel.
        small = {"strides": (4, 1), "multipliers": (1, 2)} | changes
        view = {
            "num_delays": 8,
            "network": sd.DiffusionRefiner(somp, num_rounds=0).get_config()["network"] | small,
        }
    refiner = sd.DiffusionRefiner(somp, conditioning="estimate", **view)
    refiner.fit_channels(draw, num_examples=lengths[0], num_steps=lengths[1], **options)
    return refiner


def hyperparameters(size: Size, paper_size: bool) -> dict[str, list[Any]]:
    """The values that are tried, one at a time. The first of each is the usual one."""
    rates = [1e-4, 1e-5, 2e-4, 3e-4, 4e-4, 5e-4] if paper_size else [1e-3, 1e-4, 5e-4, 5e-3]
    values: dict[str, list[Any]] = {
        "learning_rate": rates,
        "dropout": [0.1, 0.3, 0.2],
        "num_channels": [64, 16, 32] if paper_size else [16, 32, 64],
        "multipliers": [(1, 2, 2, 2), (1, 2, 4, 8), (1, 1, 2, 2)],
    }
    if size is Size.TINY:
        return {"learning_rate": rates[:2], "multipliers": [(1,)]}
    return values if size is Size.FULL else {name: some[:2] for name, some in values.items()}


def cdl_estimators(training: np.ndarray, size: Size) -> dict[str, Any]:
    """The estimators for CDL channels. Those that learn get the same ``training`` channels."""
    combiner = first_stage().combiner
    # The waves are plane, and the clusters far too wide for twelve atoms.
    somp = sd.PolarSOMP(combiner, CARRIER_FREQUENCY, 64, dictionary="angular", oversampling=2)
    refiner = sd.DiffusionRefiner(somp, num_delays=24, num_rounds=3)
    count, steps, batch = size.pick(tiny=(2, 1, 1), quick=(32, 60, 2), full=(256, 400, 2))
    options: dict[str, Any] = {"num_examples": count, "num_steps": steps, "batch_size": batch}
    refiner.fit_channels(training, 5, learning_rate=0.01, **options)
    paths = size.pick(tiny=4, quick=48, full=128)
    frequencies = CARRIER_FREQUENCY, SUBCARRIER_SPACING
    return {
        REFINER: refiner,
        "angular SOMP, 64 atoms": somp,
        LMMSE: sd.baselines.SampleLMMSE(combiner, training),
        "LMMSE, full covariance": sd.baselines.SampleLMMSE(combiner, training, "full"),
        OFF_GRID: sd.OffGridEstimator(combiner, *frequencies, max_paths=paths),
    }
