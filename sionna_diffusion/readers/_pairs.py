"""Two real arrays that are one complex array: I and Q, or a magnitude and a phase."""

import collections
import functools
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sionna_diffusion.readers import _names
from sionna_diffusion.readers._names import DECIBELS, DEGREES, RADIANS, says, spelled, words
from sionna_diffusion.readers._stored import Arrays, Notes, Stored

_LINEAR = {"v", "volt", "volts", "lin", "linear"}
_MAGNITUDES, _PHASES = _names.MAGNITUDE | _names.AMPLITUDE, _names.PHASE | DEGREES | RADIANS

#: The name that a pair shares, and the names of its two halves.
_Pair = tuple[str, str, str]


def label_columns(
    names: Sequence[str], columns: list[Stored], phase_unit: str | None, notes: Notes
) -> Arrays:
    """The signals of a table: pairs are joined, and an index or a column "skip" is left out."""
    if len(names) != len(columns):
        raise ValueError(f"it has {len(columns)} columns of numbers, and columns= has {len(names)}")
    kept = [(n, column) for n, column in zip(names, columns, strict=True) if n.lower() != "skip"]
    if len(dict(kept)) < len(kept):
        raise ValueError(f"the columns {names!r:.200} repeat a name; give others with columns=")
    arrays = {name: column._replace(origin="table") for name, column in kept}
    return {
        name: stored._replace(notes=notes)
        for name, stored in join_pairs(arrays, phase_unit).items()
        if name not in arrays or not _is_index(name, stored.read())
    }


def _is_index(name: str, values: np.ndarray) -> bool:
    if np.iscomplexobj(values):
        return False
    if re.fullmatch(r"(Unnamed: 0[.\d]*)?", name) and np.all(values % 1 == 0):
        return True  # The index of pandas, which sorting and joining leave in any order.
    return (words(name) or ["index"])[0] in _names.INDEX and bool(np.all(values[1:] > values[:-1]))


def join_pairs(arrays: Arrays, phase_unit: str | None) -> Arrays:
    """The arrays in their order, with each pair made one under the name that the two share."""
    cartesian = _pairs(arrays, _names.REAL, _names.IMAGINARY, set(), _names.with_whole_parts)
    arrays = _joined(arrays, cartesian, "iq", _cartesian)
    # Beside an r, an i is the imaginary part.
    arrays = _joined(arrays, _pairs(arrays, {"r"}, {"i"}, set(), str), "iq", _cartesian)
    # Here in_phase is the phase of the input.
    polar = _pairs(arrays, _MAGNITUDES, _PHASES, _LINEAR, str)
    return _joined(arrays, polar, "polar", functools.partial(_polar, phase_unit))


def _pairs(
    arrays: Arrays, first: set[str], second: set[str], units: set[str], plain: Callable[[str], str]
) -> Iterator[_Pair]:
    """Each pair that has no rival. A scalar, such as the counter i of a loop, rivals no array."""
    groups, marks = collections.defaultdict(list), first | second | units
    for name, stored in arrays.items():
        found = spelled(plain(name))
        is_first, is_second = (any(w.lower() in side for w in found) for side in (first, second))
        if is_first != is_second:
            rest = " ".join(word for word in found if word.lower() not in marks)
            groups[rest.lower(), stored.size > 1].append((is_second, name, rest))
    for group in groups.values():
        # Letter case counts only where it tells pairs apart, as x_re from X_re.
        for shared in {group[0][2]} if len(group) == 2 else {rest for _, _, rest in group}:
            halves = sorted(half for half in group if len(group) == 2 or half[2] == shared)
            if [half[0] for half in halves] == [False, True]:
                yield shared, halves[0][1], halves[1][1]


def _joined(arrays: Arrays, pairs: Iterator[_Pair], default: str, combine: Callable) -> Arrays:
    def read(first: str, second: str, *part: slice) -> np.ndarray:
        a, b = arrays[first].read(*part), arrays[second].read(*part)
        if arrays[first].shape != arrays[second].shape or a.imag.any() or b.imag.any():
            raise ValueError(f"{first!r} and {second!r} are not real arrays of one shape")
        return combine(arrays, first, second, a.real.astype(float), b.real.astype(float))

    pair_of = {name: pair for pair in pairs for name in pair[1:]}
    result: Arrays = {}
    for name, stored in arrays.items():
        if name not in pair_of:
            result[name] = stored
        elif name == pair_of[name][1]:
            key, _, second = pair_of[name]
            while not key or key in arrays or key in result:
                key = f"{key} {default}".strip()
            notes, both = stored.notes + arrays[second].notes, functools.partial(read, name, second)
            result[key] = stored._replace(read=both, unit="", notes=notes)
    return result


def _cartesian(arrays: Arrays, real: str, imag: str, i: np.ndarray, q: np.ndarray) -> np.ndarray:
    units = [arrays[name].unit for name in (real, imag)]
    if says(f"{real} {' '.join(units)}", DECIBELS) or (all(units) and units[0] != units[1]):
        raise ValueError(
            f"{real!r} and {imag!r} have units that I and Q cannot have ({' '.join(units) or 'dB'})"
            '; say what they are with columns=, such as columns=["magnitude dB", "phase deg"]'
        )
    return i + 1j * q


def _polar(
    unit: str | None,
    arrays: Arrays,
    magnitude: str,
    phase: str,
    size: np.ndarray,
    angle: np.ndarray,
) -> np.ndarray:
    stated = set(words(arrays[magnitude].unit)) | DECIBELS.intersection(words(magnitude))
    if not stated <= _LINEAR | {"db", "dbv", "dbfs"}:
        raise ValueError(
            f"the magnitude {magnitude!r} is in {arrays[magnitude].unit or 'dBm or the like'}, "
            "which needs a reference to become an amplitude; to take 0 dB as 1, name the unit dB, "
            "in the file or with columns="
        )
    size = 10 ** (size / 20) if stated & DECIBELS else size
    label = f"{phase} {arrays[phase].unit} {unit or ''}"
    if says(label, DEGREES) and says(label, RADIANS):
        raise ValueError(f"{phase!r} is said to be in both deg and rad; omit phase_unit=")
    if not says(label, DEGREES | RADIANS):
        raise ValueError(
            f"{magnitude!r} and {phase!r} are a magnitude and a phase of no stated unit; give "
            'phase_unit="deg" or phase_unit="rad"'
        )
    if np.any(size < 0):
        raise ValueError(
            f"{magnitude!r} is negative; if it is in dB, say so in its name or columns="
        )
    return size * np.exp(1j * (np.deg2rad(angle) if says(label, DEGREES) else angle))
