"""Reading figures off a sweep's table."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sionna_diffusion.core._checks import check_choice, check_positive
from sionna_diffusion.evaluation._points import SNR_NAMES

_SIDES = "", "_low", "_high"
_NUM_DRAWS = 2000


class Gain(NamedTuple):
    """A gain in dB, and its range."""

    db: float
    low: float
    high: float


def snr_column(table: pd.DataFrame) -> str:
    """The name of the table's SNR column."""
    for name in SNR_NAMES:
        if name in table:
            return name
    raise ValueError(f"The table has no column ebno_db or snr_db, only {list(table.columns)}.")


def crossing(
    snrs: np.ndarray, values: np.ndarray, rates: np.ndarray, target: float, side: int = 0
) -> float:
    """Where ``values`` last fall through the target: ``rates``, or their bounds on that side."""
    # An upper bound that is high only for want of examples says nothing against the others.
    is_kept = ~np.isnan(values if side else snrs) & ((side < 1) | (rates > 0) | (values <= target))
    snrs, values = snrs[is_kept], values[is_kept]
    above = np.flatnonzero(values > target)
    if len(above) == 0 or above[-1] == len(values) - 1:
        return math.nan
    around = [above[-1] + 1, above[-1]]
    if not values[around[0]] > 0:
        return float(snrs[above[-1]]) if side < 0 else math.nan
    return float(np.interp(math.log(target), np.log(values[around]), snrs[around]))


def _curve(table: pd.DataFrame, rate: str) -> pd.DataFrame:
    """The measured points, with the SNR as their index."""
    check_choice("rate", rate, list(table.columns))
    if table[name := snr_column(table)].duplicated().any():
        raise ValueError(f"The table repeats values of {name}; select the rows of one curve.")
    is_measured = table[rate].notna() | table.get(f"{rate}_high", table[rate]).notna()
    return table[is_measured].set_index(name).sort_index()


def snr_at_error_rate(table: pd.DataFrame, target: float, rate: str = "bler") -> float:
    """Returns the SNR in dB at which an error-rate curve last falls through ``target``.

    ``table`` holds the rows of one curve. The logarithm of the column ``rate`` is interpolated
    between the two points around the crossing. The result is NaN if there are no such points, or if
    the second has no errors: it never extrapolates. ``"bler_low"`` and ``"bler_high"`` give a range
    for the crossing, even next to a point with no errors.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"ebno_db": [4, 5], "bler": [1e-1, 1e-3]})
    >>> round(sd.evaluation.snr_at_error_rate(table, 1e-2), 3)
    4.5
    """
    curve, side = _curve(table, rate), rate.endswith("_high") - rate.endswith("_low")
    rates = curve.get(rate.removesuffix("_high"), curve[rate])
    snrs, values, rates = (x.to_numpy(float) for x in (curve.index, curve[rate], rates))
    return crossing(snrs, values, rates, check_positive("target", target), side)


def snr_gain(
    table: pd.DataFrame, baseline: pd.DataFrame, target: float, rate: str = "bler"
) -> Gain:
    """Returns how many dB less SNR ``table`` needs than ``baseline`` to reach an error rate.

    Each table holds one curve, and ``target`` is the error rate. The result has the gain ``db`` and
    a range from ``low`` to ``high``. For two methods of one link, that is a 95% interval which
    counts that they saw the same examples. Otherwise it compares the upper 95% bound of one curve
    with the lower bound of the other, which is cautious.

    Examples
    --------
    >>> import pandas as pd
    >>> ours = pd.DataFrame({"ebno_db": [4, 5], "bler": [1e-1, 1e-3]})
    >>> sd.evaluation.snr_gain(ours, ours.assign(ebno_db=[6, 7]), 1e-2)
    Gain(db=2.0, low=nan, high=nan)
    """
    if snr_column(table) != snr_column(baseline):
        raise ValueError("One curve is over ebno_db and the other over snr_db; convert one.")

    def gain(ours: str, theirs: str) -> float:
        if ours != rate and (ours not in table or theirs not in baseline):
            return math.nan
        return snr_at_error_rate(baseline, target, theirs) - snr_at_error_rate(table, target, ours)

    low, high = f"{rate}_low", f"{rate}_high"
    curves, db = (_curve(table, rate), _curve(baseline, rate)), gain(rate, rate)
    paired = math.isfinite(db) and _paired_interval(*curves, target, rate)
    return Gain(db, *(paired or (gain(high, low), gain(low, high))))


def _paired_interval(
    ours: pd.DataFrame, theirs: pd.DataFrame, target: float, rate: str
) -> tuple[float, float] | None:
    """By drawing both curves anew from their intervals, with their correlation at each point."""
    names = [f"{rate}_correlation_{next(iter(t.get('method', ())), '')}" for t in (theirs, ours)]
    if names[0] == names[1] or names[0] not in ours or names[1] not in theirs:
        return None
    # Rows of different runs or users do not report the same correlation with each other.
    rho, mirrored = ours[names[0]].to_numpy(float), theirs[names[1]].to_numpy(float)
    if not ours.index.equals(theirs.index) or not np.allclose(rho, mirrored, 0, 1e-12, True):
        return None
    # The square root of a count has nearly the same scatter at any rate, also at none.
    roots, lows, highs = (np.sqrt([t[rate + s].fillna(0) for t in (ours, theirs)]) for s in _SIDES)
    sigmas = (highs - lows) / (2 * 1.96)
    # Less by two examples on which they differ, since it may be chance that few do.
    doubt = np.prod(2 * sigmas / np.maximum(roots, 2 * sigmas), axis=0)
    rho = np.nan_to_num(np.clip(rho - doubt, np.minimum(rho, 0), 1))
    noise = np.random.default_rng(0).standard_normal((2, _NUM_DRAWS, len(ours)))
    noise[1] = rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]
    snrs, draws = ours.index.to_numpy(float), (roots[:, None] + sigmas[:, None] * noise) ** 2
    gains = np.diff([[crossing(snrs, x, x, target) for x in own] for own in draws], axis=0)[0]
    # A draw that does not cross within the points may lie on either side.
    low, high = (
        side * np.quantile(np.nan_to_num(side * gains, nan=np.inf), 0.975, method="higher")
        for side in (-1, 1)
    )
    return (float(low), float(high)) if high - low < np.ptp(snrs) * 2 else None


def snr_table(
    table: pd.DataFrame,
    target: float,
    by: str | Sequence[str] = "method",
    baseline: Any = None,
    rate: str = "bler",
) -> pd.DataFrame:
    """Returns each curve's SNR at an error rate, and its gain over the curve named ``baseline``.

    ``by`` is the column or columns that tell the curves apart, and the baseline is the first curve
    by default. The SNR and ``gain_db`` each have a ``_low`` and a ``_high`` column, as from
    `snr_at_error_rate` and `snr_gain`.
    """
    keys, name = [by] if isinstance(by, str) else list(by), snr_column(table)
    for key in keys:
        check_choice("by", key, list(table.columns))
    curves = dict(list(table.groupby(keys, sort=False, dropna=False)))
    baseline = next(iter(curves)) if baseline is None else baseline
    label = check_choice("baseline", baseline if np.ndim(baseline) else (baseline,), list(curves))
    rows = []
    for values, curve in curves.items():
        row = dict(zip(keys, values, strict=True))
        row |= {name + side: snr_at_error_rate(curve, target, rate + side) for side in _SIDES}
        gain = snr_gain(curve, curves[label], target, rate) if values != label else [math.nan] * 3
        rows.append(row | {f"gain_db{side}": x for side, x in zip(_SIDES, gain, strict=True)})
    return pd.DataFrame(rows)
