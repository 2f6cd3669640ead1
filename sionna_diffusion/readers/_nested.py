"""MATLAB's cells, structs and objects, and HDF5's groups.

What lies in a variable is keyed by what follows the variable's name, such as ``{2}.h``.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from sionna_diffusion.readers._stored import Arrays, Stored, check_size

MAX_ELEMENTS = 2**17
# Classes that cannot hold a signal.
_HARMLESS = {"string", "datetime", "duration", "calendarDuration", "categorical", "missing"}
_HARMLESS |= {"function_handle", "inline"}


def matlab_object(kind: str) -> Arrays:
    """What stands for an object of the class ``kind``, whose layout MATLAB does not publish."""
    if kind in _HARMLESS:
        return {}
    how = {"table": "table2array", "timetable": "table2array", "sparse": "full"}.get(kind)
    advice = f"the result of {how}" if how else "its numeric properties as arrays"
    return {"": Stored.unreadable(f"the data is a MATLAB {kind!r:.40}; in MATLAB, save {advice}")}


class Walker:
    """Counts a file's elements, since a few compressed bytes can hold millions of empty cells."""

    _num_elements = 0

    def gathered(
        self,
        shape: tuple[int, ...],
        fields: Mapping[str, Iterable],
        contents: Callable[[Any], Arrays],
    ) -> Arrays:
        """A struct array by its ``fields`` in MATLAB's order, or a cell array as the one field "".

        What all elements hold in one shape is stacked along new first axes. Each element can also
        be asked for by its number.
        """
        if self._num_elements + math.prod(shape) * len(fields) > MAX_ELEMENTS:
            cause = f"it has more cells and fields than the limit of {MAX_ELEMENTS}; save one array"
            return {"": Stored.unreadable(cause)}
        self._num_elements += math.prod(shape) * len(fields)
        elements: list[Arrays] = [{} for _ in range(math.prod(shape))]
        for name, items in fields.items():
            for element, item in zip(elements, items, strict=True):
                element |= {name + key: stored for key, stored in contents(item).items()}
        if len(elements) == 1 and "" not in fields:
            return elements[0]
        stacks, singles = {}, {}
        for key in elements[0] if elements else ():
            parts = [element[key] for element in elements if key in element]
            kinds = {(part.shape, part.origin == "text") for part in parts}
            if len(parts) == len(elements) and len(kinds) == 1 and parts[0].is_listed:
                stacks[key] = _stack(parts, tuple(length for length in shape if length != 1))
        for number, element in enumerate(elements, 1):
            index = f"{{{number}}}" if "" in fields else f"({number})"
            for key, stored in element.items():
                singles[index + key] = stored._replace(is_listed=False) if key in stacks else stored
        return stacks | singles


def _stack(parts: list[Stored], lead: tuple[int, ...]) -> Stored:
    first = parts[0]
    if len(parts) == 1:
        return first
    if first.origin == "text":
        return Stored.of(", ".join(str(part.read()) for part in parts), "text")
    shape = lead if first.size == 1 else lead + first.shape

    def read() -> np.ndarray:
        check_size(8 * math.prod(shape))
        order = np.arange(len(parts)).reshape(lead, order="F").ravel()
        return np.stack([parts[index].read() for index in order]).reshape(shape)

    return Stored(shape, read, "array" if first.size == 1 else "stack")
