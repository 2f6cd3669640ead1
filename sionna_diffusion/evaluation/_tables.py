"""Reading figures off a sweep's table."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from sionna_diffusion.core._checks import check_choice, check_positive
from sionna_diffusion.evaluation._points import SNR_NAMES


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
    check_choice("rate", rate, list(table.columns))
    target, name = check_positive("target", target), snr_column(table)
    if table[name].duplicated().any():
        raise ValueError(f"The table repeats values of {name}; select the rows of one curve.")
    is_measured = table[rate].notna() | table.get(f"{rate}_high", table[rate]).notna()
    curve = table[is_measured].sort_values(name)
    snr_db, rates = curve[name].to_numpy(float), curve[rate].to_numpy(float)
    above = np.flatnonzero(rates > target)
    if len(above) == 0 or above[-1] == len(rates) - 1:
        return math.nan
    around = [above[-1] + 1, above[-1]]
    if not rates[around[0]] > 0:
        return float(snr_db[above[-1]]) if rate.endswith("_low") else math.nan
    return float(np.interp(math.log(target), np.log(rates[around]), snr_db[around]))


def snr_gain(
    table: pd.DataFrame, baseline: pd.DataFrame, target: float, rate: str = "bler"
) -> Gain:
    """Returns how many dB less SNR ``table`` needs than ``baseline`` to reach an error rate.

    Each table holds one curve, and ``target`` is the error rate. The result has the gain ``db`` and
    a range from ``low`` to ``high``. The range compares the upper 95% bound of one curve with the
    lower bound of the other, so it is cautious.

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
    return Gain(gain(rate, rate), gain(high, low), gain(low, high))
