"""MATLAB's cell arrays, struct arrays and objects, whichever version of the file holds them.

What lies in a variable is keyed by what follows the variable's name, such as ``{2}.h``.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_diffusion.readers._stored import (
    Arrays,
    Stored,
    check_size,
    text_variable,
    unreadable,
)

MAX_ELEMENTS = 2**17
# Classes that cannot hold a signal.
_HARMLESS = {"string", "datetime", "duration", "calendarDuration", "categorical", "missing"}
_HARMLESS |= {"function_handle", "inline"}


class Budget:
    """Counts a file's elements, since a few compressed bytes can hold millions of empty cells."""

    def __init__(self) -> None:
        self._left = MAX_ELEMENTS

    def refusal(self, count: int) -> Arrays:
        """Nothing if ``count`` more elements may be walked, and else what stands for them."""
        if count <= self._left:
            self._left -= count
            return {}
        cause = f"it has more cells and fields than the limit of {MAX_ELEMENTS}; save one array"
        return {"": unreadable(cause)}


def matlab_object(kind: str) -> Arrays:
    """What stands for an object of the class ``kind``, whose layout MATLAB does not publish."""
    if kind in _HARMLESS:
        return {}
    how = {"table": "table2array", "timetable": "table2array", "sparse": "full"}.get(kind)
    advice = f"the result of {how}" if how else "its numeric properties as arrays"
    return {"": unreadable(f"the data is a MATLAB {kind!r:.40}; in MATLAB, save {advice}")}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """``arrays`` as they are called from one level up."""
    return {prefix + key: stored for key, stored in arrays.items()}


def gathered(
    shape: tuple[int, ...], fields: dict[str, np.ndarray], contents: Callable[[Any], Arrays]
) -> Arrays:
    """A struct array by its ``fields`` in MATLAB's order, or a cell array as the one field "".

    What all elements hold in one shape is stacked along new first axes. Each element can also be
    asked for by its number.
    """
    elements: list[Arrays] = [{} for _ in range(math.prod(shape))]
    for name, items in fields.items():
        for element, item in zip(elements, items, strict=True):
            element |= prefixed(name, contents(item))
    if (brackets := "{}" if "" in fields else "()") == "()" and len(elements) == 1:
        return elements[0]
    result: Arrays = {}
    stacked = set()
    for key, first in elements[0].items() if elements else ():
        parts = [element[key] for element in elements if key in element]
        if len(parts) < len(elements) or not first.is_listed:
            continue
        if all(part.origin == "text" for part in parts):
            result[key] = text_variable(", ".join(str(part.read()) for part in parts))
        elif len(parts) == 1:
            result[key] = first
        elif all(part.shape == first.shape and part.origin != "text" for part in parts):
            lead = tuple(length for length in shape if length != 1)
            whole = lead + (first.shape if first.size != 1 else ())
            read = functools.partial(_stack, parts, lead, whole)
            result[key] = Stored(whole, read, "stack" if first.size != 1 else "array")
        else:
            continue
        stacked.add(key)
    for number, element in enumerate(elements, 1):
        for key, stored in element.items():
            if key not in stacked or stored.origin != "text":
                own = dataclasses.replace(stored, is_listed=False) if key in stacked else stored
                result[f"{brackets[0]}{number}{brackets[1]}{key}"] = own
    return result


def _stack(parts: list[Stored], lead: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    check_size(8 * len(parts) * parts[0].size)
    order = np.arange(len(parts)).reshape(lead, order="F").ravel()
    return np.stack([parts[index].read() for index in order]).reshape(shape)
