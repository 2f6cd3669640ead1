"""Two real arrays that are one complex array: I and Q, or a magnitude and a phase."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from sionna_diffusion.readers import _names
from sionna_diffusion.readers._names import DECIBELS, DEGREES, RADIANS, says, spelled, words
from sionna_diffusion.readers._stored import Arrays, Note, Stored

_LINEAR = {"v", "volt", "volts", "lin", "linear"}
_MAGNITUDES = _names.MAGNITUDE | _names.AMPLITUDE | DECIBELS
_PHASES = _names.PHASE | DEGREES | RADIANS


def join_pairs(arrays: Arrays, phase_unit: str | None) -> Arrays:
    """The arrays in their order, with each pair made one under the name that the two share."""
    cartesian = _pairs(arrays, _names.REAL, _names.IMAGINARY, set(), _names.with_whole_parts)
    arrays = _joined(arrays, cartesian, "iq", _cartesian)
    # Beside an r, an i is the imaginary part.
    arrays = _joined(arrays, _pairs(arrays, {"r"}, {"i"}, set(), str), "iq", _cartesian)
    # Here in_phase is the phase of the input.
    polar = _pairs(arrays, _MAGNITUDES, _PHASES, _LINEAR, str)
    return _joined(arrays, polar, "polar", functools.partial(_polar, phase_unit=phase_unit))


def _pairs(
    arrays: Arrays, first: set[str], second: set[str], units: set[str], plain: Callable[[str], str]
) -> Iterator[tuple[str, str, str]]:
    """The shared name and the two own names of each pair that has no rival."""
    groups: dict[tuple[str, bool], list[tuple[str, bool, str]]] = {}
    marks = first | second | units
    for name, stored in arrays.items():
        found = spelled(plain(name))
        is_first, is_second = (any(w.lower() in side for w in found) for side in (first, second))
        if is_first != is_second:
            rest = " ".join(word for word in found if word.lower() not in marks)
            # A scalar, such as the counter i of a loop, is no rival of an array.
            groups.setdefault((rest.lower(), stored.size > 1), []).append((rest, is_second, name))
    for group in groups.values():
        # Letter case counts only where it tells pairs apart, as x_re from X_re.
        by_case: dict[str, list[tuple[bool, str]]] = {}
        for rest, is_second, name in group:
            by_case.setdefault(rest if len(group) > 2 else group[0][0], []).append(
                (is_second, name)
            )
        for rest, members in by_case.items():
            if sorted(is_second for is_second, _ in members) == [False, True]:
                yield rest, min(members)[1], max(members)[1]


def _joined(
    arrays: Arrays,
    pairs: Iterator[tuple[str, str, str]],
    default: str,
    combine: Callable[[Arrays, str, str], np.ndarray],
) -> Arrays:
    pair_of = {name: pair for pair in pairs for name in pair[1:]}
    result: Arrays = {}
    for name, stored in arrays.items():
        if name not in pair_of:
            result[name] = stored
        elif name == pair_of[name][1]:
            key, first, second = pair_of[name]
            while not key or key in arrays or key in result:
                key = f"{key} {default}".strip()
            read = functools.partial(combine, arrays, first, second)
            notes = stored.notes
            if arrays[second].notes is not notes:
                notes += arrays[second].notes
            result[key] = Stored(stored.shape, read, stored.origin, stored.is_listed, notes=notes)
    return result


def _both(arrays: Arrays, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
    a, b = arrays[first].read(), arrays[second].read()
    if a.shape != b.shape or any(np.iscomplexobj(v) and v.imag.any() for v in (a, b)):
        raise ValueError(f"{first!r} and {second!r} are not real arrays of one shape")
    return np.real(a).astype(float), np.real(b).astype(float)


def _cartesian(arrays: Arrays, real: str, imag: str) -> np.ndarray:
    units = [arrays[name].unit for name in (real, imag)]
    if says(f"{real} {' '.join(units)}", DECIBELS) or (all(units) and units[0] != units[1]):
        raise ValueError(
            f"{real!r} and {imag!r} have units that I and Q cannot have ({' '.join(units) or 'dB'})"
            '; say what they are with columns=, such as columns=["magnitude dB", "phase deg"]'
        )
    in_phase, quadrature = _both(arrays, real, imag)
    return in_phase + 1j * quadrature


def _polar(arrays: Arrays, magnitude: str, phase: str, phase_unit: str | None) -> np.ndarray:
    size, angle = _both(arrays, magnitude, phase)
    stated = set(words(arrays[magnitude].unit)) | DECIBELS.intersection(words(magnitude))
    if not stated <= _LINEAR | {"db", "dbv", "dbfs"}:
        raise ValueError(
            f"the magnitude {magnitude!r} is in {arrays[magnitude].unit or 'dBm or the like'}, "
            "which needs a reference to become an amplitude; to take 0 dB as 1, name the unit dB, "
            "in the file or with columns="
        )
    label = f"{phase} {arrays[phase].unit}"
    units = {unit for unit, names in (("deg", DEGREES), ("rad", RADIANS)) if says(label, names)}
    units |= {phase_unit} if phase_unit else set()
    if not units:
        raise ValueError(
            f"{magnitude!r} and {phase!r} are a magnitude and a phase of no stated unit; give "
            'phase_unit="deg" or phase_unit="rad"'
        )
    if len(units) > 1:
        raise ValueError(f"{label.strip()!r} is said to be in both deg and rad; omit phase_unit=")
    if stated & DECIBELS:
        size = 10 ** (size / 20)
    elif np.any(size < 0):
        raise ValueError(
            f"the magnitude {magnitude!r} is negative; if it is in dB, say so in its name, in the "
            "file or with columns="
        )
    return size * np.exp(1j * (np.deg2rad(angle) if "deg" in units else angle))


def label_columns(
    names: list[str], columns: list[Stored], phase_unit: str | None, notes: tuple[Note, ...]
) -> Arrays:
    """The signals of a table: pairs are joined, and an index or a column "skip" is left out."""
    kept = [(n, column) for n, column in zip(names, columns, strict=True) if n.lower() != "skip"]
    if len(dict(kept)) < len(kept):
        raise ValueError(f"the columns {names!r:.200} repeat a name; give others with columns=")
    arrays = {n: dataclasses.replace(c, origin="table", notes=notes) for n, c in kept}
    return {
        name: stored
        for name, stored in join_pairs(arrays, phase_unit).items()
        if name not in arrays or not _names.is_index(name, stored.read())
    }
