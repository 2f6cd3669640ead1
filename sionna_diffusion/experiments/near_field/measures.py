"""The NMSE of estimators on the same channels and noise."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import sionna_diffusion as sd
from sionna_diffusion import nearfield
from sionna_diffusion.evaluation import nmse, sweep
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Size, as_array

from . import methods, system

_USUAL: dict[str, Any] = {"num_pilots": 32, "num_ant": 256, "distance": 20.0, "snr_db": 5}
#: The paper's two ranges, by their mean distances.
RANGES = {20.0: system.NEAR, 375.0: system.FAR}
_ERR_VAR = " err_var"


def on_papers_channel(
    curves: Sequence[str], count: int, size: Size, rivals: Mapping[str, Any], **grid: Any
) -> pd.DataFrame:
    """On ``count`` channels a point. What the ``grid`` leaves out has its usual value."""

    def make_link(
        num_pilots: int, num_ant: int, distance: float, array: str = system.LINE
    ) -> Callable[..., Any]:
        distances = RANGES.get(distance, (0.75 * distance, 1.25 * distance))
        distances = distances if array == system.LINE else system.NEAR_A_PANEL
        somp = methods.first_stage(num_pilots, num_ant, array)
        antennas: dict[str, Any] = {"positions": somp.positions}
        model = system.channel_model(distances, num_ant, **antennas)
        combiner, num_training = somp.combiner, size.pick(tiny=16, quick=160, full=512)
        training = functools.partial(system.generator(model), num_training)
        estimator = functools.cache(lambda curve: methods.estimator(curve, somp, training, rivals))

        def link(batch_size: int, snr_db: float) -> dict[str, Any]:
            (h, paths), no = system.draw_with_paths(model, batch_size), 10 ** (-snr_db / 10)
            y, metrics = combiner(h, no), {}
            for curve in curves:
                if curve == methods.LIMIT:
                    counts = system.NUM_PATHS, system.NUM_SUBCARRIERS
                    least = nearfield.parameter_limit(combiner, no, *counts, **antennas)
                    metrics[curve] = [least] * len(h)
                elif curve == methods.GENIE:
                    where = paths.angle_deg, paths.distance, getattr(paths, "elevation_deg", 0)
                    frequency = system.CARRIER_FREQUENCY
                    steering = nearfield.steering_vectors(num_ant, frequency, *where, **antennas)
                    estimate = sd.baselines.genie_least_squares(combiner, y, steering)
                    metrics |= _errors(curve, h, estimate)
                else:
                    metrics |= _errors(curve, h, estimator(curve)(y, no))
            return {"nmse": metrics}

        return link

    return _table(make_link, _USUAL | grid, count)


def on_channels(
    estimators: Mapping[str, Any], draw: Callable[[int], np.ndarray], count: int, snr_db: Any = 5
) -> pd.DataFrame:
    """Estimators of the usual combiner, on ``count`` channels from ``draw`` at each SNR."""
    worst: dict[tuple[float, str], float] = {}

    def link(batch_size: int, snr_db: float) -> dict[str, Any]:
        h, no = draw(batch_size), 10 ** (-snr_db / 10)
        y = methods.first_stage().combiner(h, no)
        metrics: dict[str, Any] = {}
        for curve, estimator in estimators.items():
            metrics |= _errors(curve, h, estimator(y, no))
            worst[snr_db, curve] = max(worst.get((snr_db, curve), 0), *as_array(metrics[curve]))
        return {"nmse": metrics}

    table = _table(link, {"snr_db": snr_db}, count)
    points = zip(table["snr_db"], table["curve"], strict=True)
    return table.assign(worst_db=[10 * np.log10(worst[point]) for point in points])


def limit(snr_dbs: Sequence[float]) -> pd.DataFrame:
    """The parameter-count limit of the usual combiner, as rows of such a table."""
    combiner, counts = methods.first_stage().combiner, (system.NUM_PATHS, system.NUM_SUBCARRIERS)
    errors = [nearfield.parameter_limit(combiner, 10 ** (-snr / 10), *counts) for snr in snr_dbs]
    values = dict.fromkeys(["nmse_db", "nmse_db_low", "nmse_db_high"], 10 * np.log10(errors))
    return pd.DataFrame({"snr_db": snr_dbs, "curve": methods.LIMIT} | values)


def complexity(size: Size) -> pd.DataFrame:
    """The weights of the paper's U-Net, and its multiplications on a picture of 64 by 64."""
    usual: dict[str, Any] = {"num_channels": 64, "multipliers": (1, 2, 2, 2), "num_blocks": 3}
    values: dict[str, list[Any]] = {
        "num_channels": [16, 32, 64],
        "multipliers": [(1, 1, 2, 2), (1, 2, 2, 2), (1, 2, 4, 8)],
        "num_blocks": [1, 2, 3],
    }
    rows = []
    for name, some in ({"num_channels": [16]} if size is Size.TINY else values).items():
        for value in some:
            options: dict[str, Any] = usual | {name: value}
            network = sd.diffusion.UNet(4, 2, **options)
            count = sd.evaluation.count_multiplications(network, np.ones((64, 64, 4)), 1.0)
            rows.append((name, as_label(value), network.count_params(), count))
    return pd.DataFrame(rows, columns=["setting", "value", "weights", "multiplications"])


def as_label(value: Any) -> str:
    """A setting as the paper writes it."""
    return ":".join(map(str, value)) if isinstance(value, tuple) else f"{value:g}"


def _errors(curve: str, h: np.ndarray, estimate: Any) -> dict[str, Any]:
    """Each channel's NMSE, and the ``err_var`` of a layer's estimate."""
    if not isinstance(estimate, tuple):
        return {curve: nmse(h, estimate, axis=(1, 2))}
    return _errors(curve, h, estimate[0]) | {curve + _ERR_VAR: as_array(estimate[1])[:, 0, 0]}


def _table(make_link: Callable[..., Any], grid: dict[str, Any], count: int) -> pd.DataFrame:
    """A sweep over ``count`` channels a point, in dB and with a row for each curve."""
    batch_size = math.gcd(count, 40)
    swept = sweep(make_link, grid, batch_size, count // batch_size, common.draw_seed())
    table = common.with_nmse_db(common.as_curves(swept))
    table = table.drop(columns=["nmse", "nmse_low", "nmse_high"]).assign(num_channels=count)
    is_claim = table["curve"].str.endswith(_ERR_VAR)
    claims = table.loc[is_claim, [*grid, "curve"]].assign(err_var_db=table["nmse_db"][is_claim])
    claims["curve"] = claims["curve"].str.removesuffix(_ERR_VAR)
    return table[~is_claim].merge(claims, "left")


def summary(table: pd.DataFrame) -> str:
    """One point of such a table, with its 95% intervals."""
    names = {"curve": "", "nmse_db": "NMSE (dB)", "nmse_db_low": "from", "nmse_db_high": "to"}
    names |= {"err_var_db": "err_var (dB)"}
    return common.as_text(table[list(names)].rename(columns=names))


def summary_by_channel(table: pd.DataFrame, by: str = "channel") -> str:
    """Such tables for several channels and SNRs, with the error that each estimator reports."""
    claims = table["err_var_db"].map(" ({:.1f})".format).where(table["err_var_db"].notna(), "")
    table = table.assign(cell=table["nmse_db"].map("{:.1f}".format) + claims)
    wide = table.pivot_table("cell", [by, "curve"], "snr_db", "first", sort=False)
    return f"NMSE in dB against the SNR, with err_var in brackets:\n{wide.to_string()}"
