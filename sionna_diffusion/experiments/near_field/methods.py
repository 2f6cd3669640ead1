"""The estimators. Each is called as ``(y, no)``, and gives ``h_hat`` or ``(h_hat, err_var)``."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size

from . import system
from .system import CARRIER_FREQUENCY, SUBCARRIER_SPACING

REFINER, SOMP, OFF_GRID = "DiffusionRefiner", "polar SOMP", "OffGridEstimator"
LMMSE, GENIE, LIMIT = "LMMSE, Kronecker covariance", "genie-aided LS", "parameter-count limit"
LDAMP = "L-DAMP"
#: These are fast enough to be measured on many channels.
MAIN = (REFINER, SOMP, GENIE, LIMIT)
OTHERS = (OFF_GRID, LDAMP, "polar SIGW", "angular SIGW", "angular SOMP", LMMSE, "LS")
#: The channels that `fit_channels` holds at the paper's size, and the paper's steps.
PAPER_LENGTHS = 10_000, 500_000


@functools.lru_cache(maxsize=2)
def first_stage(num_pilots: int = system.NUM_PILOTS, num_ant: int = system.NUM_ANT) -> sd.PolarSOMP:
    """The paper's SOMP, on its combiner."""
    return sd.PolarSOMP(system.combiner(num_pilots, num_ant), CARRIER_FREQUENCY)


def trained_ldamp(size: Size) -> sd.baselines.LDAMP:
    """One for all combiners, which like the shipped refiner learns near and far channels."""
    near, far = (system.generator(system.channel_model(r)) for r in ((3, 50), (50, 400)))
    count, num_steps = size.pick(tiny=(1, 2), quick=(16, 400), full=(512, 10_000))
    ldamp = sd.baselines.LDAMP(first_stage().combiner, size.pick(tiny=2, quick=6, full=10))
    channels = np.concatenate([near(count), far(count)])
    ldamp.fit_channels(channels, num_examples=len(channels), num_steps=num_steps)
    return ldamp


def estimator(curve: str, somp: sd.PolarSOMP, training: Any = None, ldamp: Any = None) -> Any:
    """The estimator for the combiner of ``somp``. ``training()`` gives channels for the LMMSE."""
    if curve == LDAMP:
        return lambda y, no: ldamp.with_combiner(somp.combiner)(y)
    if curve == REFINER:
        return sd.DiffusionRefiner.from_pretrained("near-field-256", estimator=somp)
    if curve == OFF_GRID:
        return sd.OffGridEstimator(somp.combiner, CARRIER_FREQUENCY, SUBCARRIER_SPACING)
    if curve == LMMSE:
        return sd.baselines.SampleLMMSE(somp.combiner, training())
    if curve == "LS":
        return lambda y, no: sd.baselines.least_squares(somp.combiner, y)
    if curve.startswith("angular"):
        somp = sd.PolarSOMP(somp.combiner, CARRIER_FREQUENCY, dictionary="angular")
    return functools.partial(sd.baselines.sigw, somp) if curve.endswith("SIGW") else somp


def shipped(num_pilots: int = system.NUM_PILOTS) -> dict[str, Any]:
    """The estimators that need no training here."""
    somp = first_stage(num_pilots, system.NUM_ANT)
    return {curve: estimator(curve, somp) for curve in (REFINER, SOMP, OFF_GRID)}


def published_refiner(
    draw: Callable[[int], np.ndarray],
    lengths: tuple[int, int],
    paper_size: bool = False,
    callbacks: Sequence[Any] = (),
    **changes: Any,
) -> sd.DiffusionRefiner:
    """The refiner with the paper's conditioning and objective, trained at 5 dB.

    ``lengths`` has the numbers of channels and of steps. ``changes`` go to the network, but for
    the ``learning_rate``.
    """
    somp = first_stage()
    options: dict[str, Any] = {"callbacks": callbacks, "objective": "published"}
    options["learning_rate"] = changes.pop("learning_rate", 1e-4 if paper_size else 5e-3)
    view: dict[str, Any] = {"domain": "antenna-subcarrier", "network": changes}
    if not paper_size:  # Small, since the full chain calls it a thousand times for each channel.
        small = {"strides": (4, 1), "multipliers": (1, 2)} | changes
        view = {
            "num_delays": 8,
            "network": sd.DiffusionRefiner(somp).get_config()["network"] | small,
        }
    refiner = sd.DiffusionRefiner(somp, conditioning="estimate", **view)
    refiner.fit_channels(draw, 5, num_examples=lengths[0], num_steps=lengths[1], **options)
    return refiner


def hyperparameters(size: Size, paper_size: bool) -> dict[str, list[Any]]:
    """The values that are tried, one at a time. The first of each is the usual one."""
    rates = [1e-4, 1e-5, 2e-4, 3e-4, 4e-4, 5e-4] if paper_size else [5e-3, 1e-4, 5e-4, 2e-2]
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
