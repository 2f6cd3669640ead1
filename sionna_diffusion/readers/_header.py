"""The rows above a table: which of them names the columns, and which gives their units."""

import collections
import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sionna_diffusion.readers import _names
from sionna_diffusion.readers._names import is_part, says, words
from sionna_diffusion.readers._numbers import is_numeric

_UNIT = re.compile(
    r"[(\[].*[)\]]|[mun\xb5]?[Vs]|m?W|[kMG]?Hz|dB\w{0,2}|\N{DEGREE SIGN}|"
    r"(?i:volts?|sec|lin(?:ear)?|deg(?:rees?)?|rad(?:ians?)?|a\.u\.)"
)
# No name starts like a number with decimals, but a damaged first value does.
_DAMAGED_NUMBER = re.compile(r"[-+(']*\d*[.,]\d\S*")
_HALF = _names.REAL | _names.IMAGINARY | _names.POLAR | _names.AMPLITUDE
_ROLE = _names.INPUT | _names.OUTPUT
_ROLE_PAIRS = [{"in", "out"}, {"input", "output"}, {"tx", "rx"}, {"vin", "vout"}]
_TITLE_WORDS = {"capture", "data", "samples", "signal", "recording", "measurement", "test", "run"}
_TITLE_WORDS |= {"iq", "baseband", "waveform", "trace", "file", "export", "log", "lab", "title"}
_TITLE_WORDS |= {"the", "of", "by", "with", "at", "from", "on", "and", "for", "my"}


class Layout(NamedTuple):
    """What the numbers show of a table."""

    delimiter: str | None
    #: The indices of the columns that hold numbers.
    used: list[int]
    is_complex: bool


def pandas_header(cells: np.ndarray) -> int | None:
    """The index of the row 0, 1, ... that pandas writes after the names of its index."""
    for index, (row, below) in enumerate(itertools.pairwise(cells)):
        names = "\n".join(row).rstrip("\n").split("\n")
        start = names.index("0", 1) if "0" in names[1:] else 0
        counts = [str(count) for count in range(len(names) - start)]
        # With a single number, "Time,0" is more likely a setting.
        is_index = [not n or (len(counts) > 1 and says(n, _names.INDEX)) for n in names[:start]]
        is_above = all(below[:start]) and not any(below[len(names) :])
        if start and names[start:] == counts and all(is_index) and is_above:
            return index
        if sum(map(bool, names)) > 1 or any(map(is_numeric, names)):
            break
    return None


def find_header(
    rows: dict[int, list[str]], texts: dict[int, str], comments: Collection[int], layout: Layout
) -> tuple[list[str] | None, list[str], set[int]]:
    """The last of the ``rows`` that names each column, any units below it, and their lines."""
    used, units, lines = layout.used, [""] * len(layout.used), set[int]()
    cut = {n: [row[i] if i < len(row) else "" for i in used] for n, row in rows.items()}
    for before, number in reversed(list(itertools.pairwise([0, *rows]))):
        names, cells = cut[number], [cell for cell in rows[number] if cell]
        if number in comments and not any(":" in name for name in names[1:]):
            names[0] = names[0].rpartition(": ")[2]  # As in "# Columns: Q, I".
        is_spaced, marks = layout.delimiter == " ", texts[number].count(layout.delimiter or "")
        is_aligned = (len(cells) - 1 if is_spaced else marks) >= used[-1]
        if is_aligned and any(is_numeric(n) or _DAMAGED_NUMBER.fullmatch(n) for n in names):
            if number in comments:
                continue
            raise ValueError(
                f"line {number} mixes numbers and text: {cells!r:.200}. If it is no data, delete "
                f"it; or give skip_rows={number}, which also ignores any names above it"
            )
        if not is_aligned or (is_spaced and len(cells) > len(used)):
            # Among words parted by spaces, the first few are names only if they read as such.
            is_telling = is_aligned and all(says(n, _HALF | _ROLE | _names.INDEX) for n in names)
            parted = _parted_otherwise(number, texts[number], layout)
            names = parted or (names if is_telling else [])
        if not any(names):
            continue
        if all(_UNIT.fullmatch(name) for name in names if name not in ("", "-")):
            if not lines:
                units, lines = [name.strip("()[]- ") for name in names], {number}
        elif all(names[1:]) and names[-1]:
            if len(set(names)) == len(names):
                return names, units, lines | {number}
            if any(says(name, _HALF) for name in names):
                groups = cut.get(before, [""] * len(used))
                return _told_apart(names, groups), units, lines | {number}
    if any(says(unit, _names.DEGREES | _names.RADIANS) for unit in units):
        return (
            [f"magnitude {u}" if words(u) == ["v"] else u for u in units],
            [""] * len(used),
            lines,
        )
    return None, units, set()


def _parted_otherwise(number: int, text: str, layout: Layout) -> list[str]:
    """The names of a header that has another separator than its table, as NumPy's often has."""
    text, count = re.sub(r"^\w[\w ]*:", "", text).strip(), len(layout.used)
    for separator in (r"[,;\t|]", r"\s{2,}"):
        names = [name.strip(' "') for name in re.split(separator, text) if name.strip()]
        if len(names) == count > 1 and all(says(name, _HALF | _ROLE) for name in names[1:]):
            return names
    # A unit in brackets belongs to the word before it.
    names = re.findall(r"[^\s,;]+(?: [(\[][^\s,;]*[)\]])?", text)
    if len(names) < 2:
        return []
    if len(names) != count:
        if all(map(is_part, names)):
            raise ValueError(
                f"line {number} names {len(names)} of {count} columns; give skip_rows={number}, "
                "and a name for each with columns="
            )
        return []
    if all(says(name, _HALF | _names.INDEX) for name in names):
        return names
    # A word for each column may well name them, even if we do not know the words. But above real
    # columns, which come in pairs, "Tx output" is a title.
    title = _TITLE_WORDS if layout.is_complex else _TITLE_WORDS | _ROLE
    is_title = any(says(name, title) or not name[0].isalpha() or "=" in name for name in names)
    is_each_a_role = all(says(name, _ROLE) for name in names)
    is_pair = layout.is_complex or {name.lower() for name in names} in _ROLE_PAIRS
    return names if (is_each_a_role and is_pair) or not is_title else []


def _told_apart(names: list[str], groups: list[str]) -> list[str]:
    """I,Q,I,Q with the merged cells above them, or else with a count."""
    grouped, counted, group, seen = [], [], "", collections.Counter[str]()
    for name, above in zip(names, groups, strict=True):
        group = above or group
        grouped.append(f"{group} {name}".strip())
        counted.append(f"{name} channel {seen[name]}" if says(name, _HALF) else name)
        seen[name] += 1
    return grouped if len(set(grouped)) == len(names) else counted
