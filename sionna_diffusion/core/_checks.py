"""Argument checks. Each returns the value in plain form or raises a ``ValueError``."""

import decimal
import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from sionna_diffusion.core._tensors import to_numpy

Choice = TypeVar("Choice")
MAX_SNR_DB = 100


def check_choice(name: str, value: Choice, choices: Collection[Any]) -> Choice:
    """``value``, if it is one of ``choices``."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} is {value!r}; use one of {', '.join(map(repr, choices))}.")
    return value


def check_integer(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """``value`` as an int from ``low`` to ``high``."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or not low <= value <= high:
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} is {value!r}; use an integer {bounds}.")
    return int(value)


def check_integers(
    name: str, values: Any, low: int = 1, high: float = math.inf, count: int | None = None
) -> tuple[int, ...]:
    """``values`` as a tuple of ints from ``low`` to ``high``; ``count`` of them, if it is given."""
    items = to_numpy(values)
    if items.ndim != 1 or count not in (None, len(items)):
        raise ValueError(f"{name} is {values!r:.60}; use a sequence of {count or 'some'} integers.")
    return tuple(check_integer(f"An entry of {name}", item, low, high) for item in items.tolist())


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """``value`` as a finite float from ``low`` to ``high``. It may be a tensor with no axes."""
    if getattr(value, "shape", None) == ():
        value = to_numpy(value).item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or not low <= value <= high:
        # Rounded inward, so that the bounds as printed are accepted.
        least, most = _rounded(low, decimal.ROUND_CEILING), _rounded(high, decimal.ROUND_FLOOR)
        bounds = f" from {least:g} to {most:g}" if high < math.inf else f" of at least {least:g}"
        bounds = "" if (low, high) == (-math.inf, math.inf) else bounds
        raise ValueError(f"{name} is {value!r}; use a finite number{bounds}.")
    return float(value)


def _rounded(value: float, rounding: str) -> float:
    return float(decimal.Context(6, rounding).create_decimal(repr(float(value))))


def check_positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    if check_number(name, value) <= 0:
        raise ValueError(f"{name} is {value!r}; use a number above 0.")
    return float(value)


def check_snr_range(value: Any, limit: float = MAX_SNR_DB) -> tuple[float, float]:
    """``value`` as (lowest, highest) SNR in dB; one number stands for both."""
    bounds = check_data("snr_db", value).ravel()
    if np.iscomplexobj(bounds) or bounds.size > 2 or bounds[0] > bounds[-1]:
        raise ValueError(f"snr_db is {value!r}; use a number or a pair (lowest, highest).")
    low, high = (check_number("snr_db", float(b), -limit, limit) for b in bounds[[0, -1]])
    return low, high


def check_data(name: str, value: Any) -> np.ndarray:
    """``value`` as a non-empty array of finite numbers."""
    data = to_numpy(value)
    if data.dtype.kind not in "biufc":
        raise ValueError(f"{name} is a {type(value).__name__} of dtype {data.dtype}; use numbers.")
    if data.size == 0:
        raise ValueError(f"{name} is empty (shape {data.shape}); give at least one value.")
    finite = np.isfinite(data)
    if not finite.all():
        index = tuple(int(i) for i in np.argwhere(~finite)[0])
        where = f" at index {index}" if index else ""
        raise ValueError(f"{name} holds {data[index]}{where}; all values must be finite.")
    return data


def check_variance(name: str, value: np.ndarray) -> np.ndarray:
    """``value``, if it is real, finite and nowhere negative."""
    if np.iscomplexobj(value):
        raise ValueError(f"{name} is complex; a variance is real.")
    valid = np.isfinite(value) & (value >= 0)
    if not valid.all():
        raise ValueError(
            f"{name} holds {value[~valid].flat[0]:g}; use a finite linear variance of at least 0, "
            "not a value in dB."
        )
    return value


def check_probabilities(value: Any, num_points: int) -> np.ndarray:
    """``value`` as one probability for each of ``num_points`` points; None is uniform."""
    if value is None:
        return np.full(num_points, 1 / num_points)
    data = check_data("probabilities", value)
    if data.shape != (num_points,):
        raise ValueError(
            f"probabilities has shape {data.shape}; give one for each point: ({num_points},)."
        )
    if np.iscomplexobj(data) or data.min() < 0 or abs(data.sum() - 1) > 1e-4:
        raise ValueError(
            f"probabilities sum to {data.sum():g} and the least is {data.min():g}; they must be "
            "real, at least 0, and sum to 1."
        )
    data = data.astype(np.float64)
    return data / data.sum()
