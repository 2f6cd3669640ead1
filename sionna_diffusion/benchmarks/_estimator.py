"""Benchmarks of the channel estimator, on the leaderboard's grid of four users and 16 antennas."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy import ofdm

from sionna_diffusion.baselines import KroneckerLMMSE
from sionna_diffusion.benchmarks._timing import Meter, Row, agreement_row, speed_row, value_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm import DiffusionChannelEstimator

_NUM_USERS, _NUM_ANT, _NUM_SYMBOLS = 4, 16, 14


def rows(meter: Meter) -> Iterator[Row]:
    """Time beside Sionna's LMMSE, its growth, and memory."""
    width, wide = meter.size(624, tiny=8), meter.size(3276, tiny=12)
    yield from _speeds(meter, width)
    times = meter.seconds([_estimation(wide, 1), _estimation(width, 1)], 3, 1)
    growth = times[0] / times[1] * (width * math.log(width)) / (wide * math.log(wide))
    name = f"estimator, {wide} / {width} subcarriers, over n log n"
    yield value_row(name, growth, "times as long")
    num_slots = meter.size(16, tiny=1)
    name = f"estimator, {num_slots} slots of {wide} subcarriers"
    yield from meter.memory(name, _estimate, wide, num_slots)


def _grid(width: int) -> ofdm.ResourceGrid:
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ofdm.ResourceGrid(_NUM_SYMBOLS, width, 15e3, _NUM_USERS, **pilots)


def _inputs(width: int, num_slots: int) -> tuple[Tensor, Tensor]:
    """Noise will do, since no time here depends on the values."""
    pairs = np.random.default_rng(0).normal(size=(num_slots, 1, _NUM_ANT, _NUM_SYMBOLS, width, 2))
    return to_tensor("y", pairs @ [1, 1j], "single"), to_tensor("no", 0.5, "single")


def _estimation(width: int, num_slots: int, graph_mode: str | None = None) -> Any:
    estimator = DiffusionChannelEstimator.from_pretrained("umi-4x4", resource_grid=_grid(width))
    compiled = backend.compile_function(estimator, graph_mode)
    return functools.partial(compiled, *_inputs(width, num_slots))


def _estimate(width: int, num_slots: int) -> None:
    _estimation(width, num_slots)()


def _speeds(meter: Meter, width: int) -> Iterator[Row]:
    lmmse_seconds, disagreement = _sionnas_lmmse(meter, width)
    yield agreement_row("KroneckerLMMSE, difference from Sionna's LMMSE", disagreement)
    for graph_mode, mode in meter.modes.items():
        seconds = meter.seconds([_estimation(width, 1, graph_mode)], 3, 1)[0]
        rates = 1 / np.array([seconds, lmmse_seconds])
        yield speed_row("estimator / Sionna's eager LMMSE", mode, rates, "slots")


def _sionnas_lmmse(meter: Meter, width: int) -> tuple[float, float]:
    """Its seconds for a slot, and our baseline's squared difference from it over its power.

    It runs on one user, whose time counts four times: all four at once take over 15 GB.
    """
    pattern = _grid(width).pilot_pattern
    pattern = ofdm.PilotPattern(to_numpy(pattern.mask)[:1], pattern.pilots[:1])
    grid = ofdm.ResourceGrid(_NUM_SYMBOLS, width, 15e3, pilot_pattern=pattern)
    lags = [np.subtract.outer(np.arange(n), np.arange(n)) for n in (_NUM_SYMBOLS, width, _NUM_ANT)]
    matrices = [1 / (1 + 1j * rate * lag) for rate, lag in zip((0.01, 0.03, 1), lags, strict=True)]
    tensors = [to_tensor("covariance", matrix, "single") for matrix in matrices]
    if hasattr(ofdm, "LMMSEChannelEstimator"):
        estimator = ofdm.LMMSEChannelEstimator(grid, *tensors, "t-f-s")
    else:
        interpolator = ofdm.LMMSEInterpolator(pattern, *tensors, "t-f-s")
        estimator = ofdm.LSChannelEstimator(grid, interpolator=interpolator)
    inputs, outputs = _inputs(width, 1), []

    def call() -> Tensor:
        outputs.append(estimator(*inputs)[0])
        return outputs[-1]

    seconds = _NUM_USERS * meter.seconds([call], 1, 0)[0]
    baseline = KroneckerLMMSE(grid, matrices[0], matrices[1], matrices[2], "t-f-s")
    sionnas, ours = to_numpy(outputs[0]), to_numpy(baseline(*inputs)[0])
    return seconds, np.mean(np.abs(ours - sionnas) ** 2) / np.mean(np.abs(sionnas) ** 2)
