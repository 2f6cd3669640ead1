"""The near-field paper's system, its measure, and how the shipped refiner is trained."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.ofdm import ResourceGrid

from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.evaluation import nmse, plot_curves, sweep
from sionna_diffusion.experiments._report import as_text, stack_curves, with_nmse_db
from sionna_diffusion.nearfield import (
    DiffusionRefiner,
    HybridCombiner,
    NearFieldChannel,
    PolarSOMP,
    from_sionna,
)

CARRIER_FREQUENCY = 28e9
NUM_ANT, NUM_RF_CHAINS, NUM_PILOTS = 256, 16, 32
NUM_SUBCARRIERS = 256
SUBCARRIER_SPACING = 100e6 / NUM_SUBCARRIERS
NUM_PATHS = 6
NEAR, FAR = (15.0, 25.0), (350.0, 400.0)
SHIPPED = "near-field-256"

REFINER, SOMP, OFF_GRID = "DiffusionRefiner", "polar SOMP", "OffGridEstimator"
LMMSE = "LMMSE, Kronecker covariance"
_ERR_VAR = " err_var"


def generator(model: Any) -> Callable[[int], np.ndarray]:
    """Draws channels ``[count, num_ant, K]`` of unit power from a one-user channel model."""
    grid = ResourceGrid(1, NUM_SUBCARRIERS, SUBCARRIER_SPACING)
    generate = GenerateOFDMChannel(model, grid, normalize_channel=True)

    def draw(count: int) -> np.ndarray:
        sizes = np.diff([*range(0, count, 16), count]).tolist()
        return np.concatenate([to_numpy(from_sionna(generate(n)))[:, 0, 0, 0, 0] for n in sizes])

    return draw


def channel_model(
    distances: tuple[float, float] = NEAR, num_ant: int = NUM_ANT, num_paths: int = NUM_PATHS
) -> NearFieldChannel:
    """The paper's channel."""
    return NearFieldChannel(num_ant, CARRIER_FREQUENCY, num_paths, *distances)


@functools.lru_cache(maxsize=2)
def first_stage(num_pilots: int = NUM_PILOTS, num_ant: int = NUM_ANT, seed: int = 0) -> PolarSOMP:
    """The paper's combiner and SOMP. Training uses other seeds than the default."""
    return PolarSOMP(
        HybridCombiner(num_ant, NUM_RF_CHAINS, num_pilots, seed=seed), CARRIER_FREQUENCY
    )


def errors(curve: str, h: np.ndarray, estimate: Any) -> dict[str, Any]:
    """Metrics for `nmse_table`: each channel's NMSE, and the ``err_var`` of a layer's estimate."""
    if not isinstance(estimate, tuple):
        return {curve: nmse(h, estimate, axis=(1, 2))}
    return errors(curve, h, estimate[0]) | {curve + _ERR_VAR: to_numpy(estimate[1])[:, 0, 0]}


def comparison(
    estimators: Mapping[str, Any], draw: Callable[[int], np.ndarray]
) -> Callable[..., Any]:
    """A ``make_link`` that tries estimators of `first_stage`'s combiner on the same channels."""

    def link(batch_size: int, snr_db: float) -> dict[str, Any]:
        h, no = draw(batch_size), 10 ** (-snr_db / 10)
        y = first_stage().combiner(h, no)
        metrics = [errors(curve, h, estimator(y, no)) for curve, estimator in estimators.items()]
        return {name: value for some in metrics for name, value in some.items()}

    return lambda: link


def nmse_table(make_link: Callable[..., Any], grid: dict[str, Any], count: int) -> pd.DataFrame:
    """A sweep over ``count`` channels a point, in dB and with a row for each curve."""
    batch_size = math.gcd(count, 40)
    swept = sweep(make_link, grid, batch_size, count // batch_size, draw_seed())
    table = with_nmse_db(stack_curves(swept, "nmse"))
    table = table.drop(columns=["nmse", "nmse_low", "nmse_high"]).assign(num_channels=count)
    is_claim = table["curve"].str.endswith(_ERR_VAR)
    claims = table.loc[is_claim, [*grid, "curve", "nmse_db"]].rename(
        columns={"nmse_db": "err_var_db"}
    )
    claims["curve"] = claims["curve"].str.removesuffix(_ERR_VAR)
    return table[~is_claim].merge(claims, "left")


def nmse_summary(table: pd.DataFrame) -> str:
    """One point of such a table, with its 95% intervals."""
    names = {"curve": "", "nmse_db": "NMSE (dB)", "nmse_db_low": "from", "nmse_db_high": "to"}
    shown = table.rename(columns=names | {"err_var_db": "err_var (dB)"})
    shown = shown[[*names.values(), "err_var (dB)"]]
    return as_text(shown)


def plot_nmse(table: pd.DataFrame, x: str, ax: Axes, limits: Collection[str] = ()) -> Axes:
    """Such a table against the column ``x``."""
    plot_curves(table, "nmse_db", "curve", x=x, limits=limits, ax=ax).set_ylabel("NMSE (dB)")
    return ax


def train_shipped(checkpoint: Path) -> DiffusionRefiner:
    """Trains on every mix of pilots, distances and numbers of paths."""
    ranges = [NEAR, NEAR, FAR, (3.0, 10.0), (5.0, 60.0), (30.0, 300.0)]
    draws = [generator(channel_model(r, NUM_ANT, n)) for r in ranges for n in (1, 3, 6, 6, 6, 8)]

    def draw(count: int) -> np.ndarray:
        return np.concatenate([draws[i](1) for i in config.np_rng.integers(len(draws), size=count)])

    pilots = (32, 8, 16, 32, 12, 24, 8)
    estimators = [first_stage(q, NUM_ANT, seed) for seed, q in enumerate(pilots, 1)]
    refiner = DiffusionRefiner(estimators[0])
    refiner.fit_channels(
        draw,
        (-6, 16),
        estimators=estimators,
        num_examples=2688,
        num_steps=8000,
        checkpoint=checkpoint,
    )
    return refiner
