"""Which of a file's arrays is meant. Nothing is taken while something else could be the data."""

import re

import numpy as np

from sionna_diffusion.core._checks import check_data
from sionna_diffusion.readers._names import words
from sionna_diffusion.readers._notes import check_meaning, check_scale
from sionna_diffusion.readers._pairs import label_columns
from sionna_diffusion.readers._stored import UNNAMED, Arrays, Hints, Stored

_MAX_NAMES_SHOWN = 20


def candidates(arrays: Arrays) -> list[str]:
    """The names of all that could be the data: everything but scalars."""
    return [name for name, stored in arrays.items() if stored.is_listed and stored.size > 1]


def listing(names: list[str]) -> str:
    """Names for a message."""
    more = len(names) - _MAX_NAMES_SHOWN
    return f"{names[:_MAX_NAMES_SHOWN]}" + (f" and {more} more" if more > 0 else "")


def find(arrays: Arrays, name: str | None, option: str = "name") -> str:
    """The key of the array ``name``, or else of the only one that is no scalar."""
    listed = [key for key, stored in arrays.items() if stored.is_listed]
    if not listed:
        raise ValueError("it holds no numeric array, other than an index")
    found = (candidates(arrays) or listed) if name is None else _matches(arrays, str(name))
    if len(found) != 1:
        wanted = "one array" if name is None else repr(name)
        advice = f"choose with {option}="
        if arrays[listed[0]].origin == "table":
            advice += ", or say what the columns are with columns="
        raise ValueError(f"expected {wanted}, and it has {listing(found or listed)}; {advice}")
    key, stored = found[0], arrays[found[0]]
    is_setting = name is None and stored.size == 1 and key != UNNAMED and stored.origin != "table"
    if is_setting and not np.iscomplexobj(stored.read()):
        raise ValueError(f"it holds only the scalar {key!r}; if that is the data, give {option}=")
    return key


def _matches(arrays: Arrays, name: str) -> list[str]:
    """The keys spelled like ``name``, or else those that end in it or lie inside it."""
    if name in arrays:
        return [name]
    wanted = words(name)
    if same := [key for key in arrays if words(key) == wanted]:
        return same
    steps = {key: re.split(r"[./{(]", key) for key in candidates(arrays)}
    return [key for key, path in steps.items() if wanted in (words(path[0]), words(path[-1]))]


def relabelled(name: str, stored: Stored, hints: Hints, axis: int | None = None) -> Arrays:
    """The signals of an array whose columns the user has named. A vector is cut into rows."""
    names, values = hints.columns or (), check_data(f"The array {name!r}", stored.read())
    if axis is None:
        if values.size == max(values.shape, default=1) and values.size % len(names) == 0:
            values = values.reshape(-1, len(names))
        axis = values.shape.index(len(names)) if values.shape.count(len(names)) == 1 else -1
    if values.shape[axis:][:1] != (len(names),):
        raise ValueError(f"{name!r} has shape {values.shape}, and columns= has {len(names)} names")
    columns = [Stored.of(column) for column in np.moveaxis(values, axis, 0)]
    return label_columns(names, columns, hints.phase_unit, stored.notes)


def values_of(
    arrays: Arrays, key: str, hints: Hints, is_named: bool, iq_axis: int | None = None
) -> np.ndarray:
    """The finite numbers of an array, once all that the file says of them is accounted for."""
    stored = arrays[key]
    if hints.columns and stored.origin != "table":
        signals = relabelled(key, stored, hints, iq_axis)
        if len(signals) != 1:
            raise ValueError(f'columns= leaves {listing(list(signals))}; call all but one "skip"')
        ((key, stored),) = signals.items()
    values = check_data(f"The array {key!r}", stored.read())
    if hints.columns:  # The user has overruled the notes, but a name can still be half a signal.
        check_meaning(key, Stored.of(values), values)
    elif iq_axis is None:
        check_meaning(key, stored, values)
    if hints.scale is not None:
        return values.astype(np.result_type(values, float)) * hints.scale
    check_scale(stored, values, {} if is_named else arrays)
    return values
