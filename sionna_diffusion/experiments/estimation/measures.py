"""NMSE and BLER of estimators, all on the same slots at every Eb/N0."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from keras import ops
from scipy import stats
from sionna.phy import config
from tqdm.auto import trange

from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Tensor, as_array

from .methods import OURS, PERFECT
from .system import BATCH_SIZE, Uplink

TARGET_BLER = 0.1


def _receptions(
    uplink: Uplink, ebno_dbs: Sequence[float], num_slots: int
) -> Iterator[tuple[float, Tensor, Tensor, Tensor, Tensor]]:
    """``(ebno_db, bits, h, y, no)``. Channels take long to draw, so each serves every Eb/N0."""
    for _ in trange(num_slots // BATCH_SIZE, desc="Slots", disable=None):
        h, (bits, x) = uplink.draw_channels(), uplink.transmit()
        for ebno_db in ebno_dbs:
            yield ebno_db, bits, uplink.without_nulls(h), *uplink.propagate(x, h, ebno_db)


def estimation_errors(
    uplink: Uplink, estimators: Mapping[str, Any], ebno_dbs: Sequence[float], num_slots: int
) -> pd.DataFrame:
    """The NMSE is the error of all links over their power, so strong links count for more."""
    slots = []
    for ebno_db, _, h, y, no in _receptions(uplink, ebno_dbs, num_slots):
        for curve, estimator in estimators.items():
            true, h_hat, err_var = np.broadcast_arrays(*map(as_array, (h, *estimator(y, no))))
            values = {"error": abs(h_hat - true) ** 2, "claimed": err_var, "power": abs(true) ** 2}
            means = {name: v.reshape(len(v), -1).mean(1, dtype=float) for name, v in values.items()}
            slots.append(pd.DataFrame({"curve": curve, "ebno_db": ebno_db} | means))

    points = pd.concat(slots).groupby(["curve", "ebno_db"], sort=False)
    table = 10 * np.log10(points[["error", "power"]].apply(_ratio, "nmse_db"))
    table["err_var_db"] = 10 * np.log10(points["claimed"].sum() / points["power"].sum())
    return table.assign(num_links=points.size() * uplink.scenario.num_users).reset_index()


def block_errors(
    uplink: Uplink, estimators: Mapping[str, Any], ebno_dbs: Sequence[float], num_slots: int
) -> pd.DataFrame:
    """The share of code blocks that are lost, with each estimator and with the true channel."""
    slots = []
    for ebno_db, bits, h, y, no in _receptions(uplink, ebno_dbs, num_slots):
        estimates = {curve: estimator(y, no) for curve, estimator in estimators.items()}
        estimates[PERFECT] = h, ops.zeros(h.shape)
        for curve, (h_hat, err_var) in estimates.items():
            is_lost = uplink.lost_blocks(bits, y, h_hat, err_var, no)
            counts = {"block_errors": is_lost.sum((1, 2, 3)), "num_blocks": is_lost[0].size}
            slots.append(pd.DataFrame({"curve": curve, "ebno_db": ebno_db} | counts))

    points = pd.concat(slots).groupby(["curve", "ebno_db"], sort=False)
    table = points[["block_errors", "num_blocks"]].apply(_ratio, "bler")
    return table.join(points.sum()).reset_index()


def _ratio(slots: pd.DataFrame, name: str) -> pd.Series:
    """Of two columns' sums, with its 95% interval. Slots are resampled whole, as users interact."""
    above, below = slots.to_numpy(float).T
    low = high = ratio = above.sum() / below.sum()
    if np.ptp(above / below) > 0:
        low, high = stats.bootstrap(
            (above, below),
            lambda a, b, axis: a.sum(axis) / b.sum(axis),
            paired=True,
            method="percentile",
            random_state=config.np_rng,
        ).confidence_interval
    return pd.Series({name: ratio, f"{name}_low": low, f"{name}_high": high})


def summary(table: pd.DataFrame, index: Sequence[str] = ("curve",)) -> str:
    """The NMSE of each curve, and our ``err_var`` below ours."""
    ours = table[table["curve"] == OURS]
    claims = ours.assign(curve="Its err_var", nmse_db=ours["err_var_db"])
    both = pd.concat([table, claims]).sort_index(kind="stable")
    text = common.side_by_side(both, list(index), "ebno_db", "nmse_db", "{:.1f}")
    return f"NMSE in dB against Eb/N0, on {table['num_links'].min()} links or more:\n{text}"
