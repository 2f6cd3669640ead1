"""The rows above a table: which of them names the columns, and which gives their units."""

import collections
import itertools
import re
from typing import NamedTuple

import numpy as np

from sionna_diffusion.readers import _names
from sionna_diffusion.readers._cells import Lines, is_numeric, split
from sionna_diffusion.readers._names import AMPLITUDE, INDEX, INPUT, OUTPUT, PART, POLAR, says

_UNIT = re.compile(
    r"-?|[(\[].*[)\]]|[mun\xb5]?[Vs]|m?W|[kMG]?Hz|dB\w{0,2}|\N{DEGREE SIGN}|"
    r"(?i:volts?|sec|lin(?:ear)?|deg(?:rees?)?|rad(?:ians?)?|a\.u\.)"
)
# No name starts like a number with decimals, but a damaged first value does.
_DAMAGED_NUMBER = re.compile(r"[-+(']*\d*[.,]\d\S*")
_HALF, _ROLE = PART | POLAR | AMPLITUDE, INPUT | OUTPUT
_ROLE_PAIRS = [{"in", "out"}, {"input", "output"}, {"tx", "rx"}, {"vin", "vout"}]
_TITLE_WORDS = {"capture", "data", "samples", "signal", "recording", "measurement", "test", "run"}
_TITLE_WORDS |= {"iq", "baseband", "waveform", "trace", "file", "export", "log", "lab", "title"}
_TITLE_WORDS |= {"the", "of", "by", "with", "at", "from", "on", "and", "for", "my"}


class Layout(NamedTuple):
    """What the numbers show of a table."""

    delimiter: str
    #: The indices of the columns that hold numbers.
    used: list[int]
    is_complex: bool


def pandas_header(cells: np.ndarray) -> tuple[int, range]:
    """The row below the 0, 1, ... that pandas writes after its index, and the columns so named."""
    for index, (row, below) in enumerate(itertools.pairwise(cells), 1):
        names = "\n".join(row).rstrip("\n").split("\n")
        start = names.index("0", 1) if "0" in names[1:] else 0
        counts = [str(count) for count in range(len(names) - start)]
        # With a single number, "Time,0" is more likely a setting.
        is_index = [not n or (len(counts) > 1 and says(n, INDEX)) for n in names[:start]]
        is_above = all(below[:start]) and not any(below[len(names) :])
        if start and names[start:] == counts and all(is_index) and is_above:
            return index, range(start, len(names))
        if sum(map(bool, names)) > 1 or any(map(is_numeric, names)):
            break
    return 0, range(0)


def find_header(
    texts: Lines, comments: Lines, layout: Layout
) -> tuple[list[str], list[str], set[int]]:
    """The names in the last of the ``texts`` to name each column, any units, and their lines."""
    used, units, lines = layout.used, [""] * len(layout.used), set[int]()
    rows = split(["", *texts.values()], layout.delimiter).tolist()
    cut = [[row[i] if i < len(row) else "" for i in used] for row in rows]
    for index, (number, text) in reversed(list(enumerate(texts.items(), 1))):
        names, cells = cut[index], [cell for cell in rows[index] if cell]
        if number in comments and not any(":" in name for name in names[1:]):
            names[0] = names[0].rpartition(": ")[2]  # As in "# Columns: Q, I".
        is_spaced = layout.delimiter == " "
        is_aligned = (len(cells) - 1 if is_spaced else text.count(layout.delimiter)) >= used[-1]
        if is_aligned and any(is_numeric(n) or _DAMAGED_NUMBER.fullmatch(n) for n in names):
            if number in comments:
                continue
            raise ValueError(
                f"line {number} mixes numbers and text: {cells!r:.200}. If it is no data, delete "
                f"it; or give skip_rows={number}, which also ignores any names above it"
            )
        if not is_aligned or (is_spaced and len(cells) > len(used)):
            # Among words parted by spaces, the first few are names only if they read as such.
            is_telling = is_aligned and all(says(n, _HALF | _ROLE | INDEX) for n in names)
            names = _parted_otherwise(number, text, layout) or (names if is_telling else [])
        if all(map(_UNIT.fullmatch, names)):
            if any(names) and not lines:
                units, lines = [name.strip("()[]- ") for name in names], {number}
        elif all(names[1:]) and len(set(names)) == len(names):
            return names, units, lines | {number}
        elif all(names[1:]) and any(says(name, _HALF) for name in names):
            return _told_apart(names, cut[index - 1]), units, lines | {number}
    if says(" ".join(units), _names.DEGREES | _names.RADIANS):  # "dB,deg" needs no names.
        return ["magnitude V" if unit == "V" else unit for unit in units], [], lines
    return [], [], set()


def _parted_otherwise(number: int, text: str, layout: Layout) -> list[str]:
    """The names of a header that has another separator than its table, as NumPy's often has."""
    text, count = re.sub(r"^\w[\w ]*:", "", text).strip(), len(layout.used)
    for separator in (r"[,;\t|]", r"\s{2,}"):
        names = [name.strip(' "') for name in re.split(separator, text) if name.strip()]
        if len(names) == count > 1 and all(says(name, _HALF | _ROLE) for name in names[1:]):
            return names
    # A unit in brackets belongs to the word before it.
    names = re.findall(r"[^\s,;]+(?: [(\[][^\s,;]*[)\]])?", text)
    if 1 < len(names) != count and all(says(name, PART) for name in names):
        raise ValueError(
            f"line {number} names {len(names)} of {count} columns; give skip_rows={number}, and a "
            "name for each with columns="
        )
    # A word for each column may well name them, even if we do not know the words. But above real
    # columns, which come in pairs, "Tx output" is a title.
    title = _TITLE_WORDS if layout.is_complex else _TITLE_WORDS | _ROLE
    is_title = any(says(name, title) or not name[0].isalpha() or "=" in name for name in names)
    is_pair = layout.is_complex or {name.lower() for name in names} in _ROLE_PAIRS
    is_known = all(says(name, _HALF | INDEX) for name in names)
    is_known |= is_pair and all(says(name, _ROLE) for name in names)
    return names if len(names) == count > 1 and (is_known or not is_title) else []


def _told_apart(names: list[str], groups: list[str]) -> list[str]:
    """I,Q,I,Q with the merged cells above them, or else with a count."""
    grouped, counted, group, seen = [], [], "", collections.Counter[str]()
    for name, above in zip(names, groups, strict=True):
        group = above or group
        grouped.append(f"{group} {name}".strip())
        counted.append(f"{name} channel {seen[name]}" if says(name, _HALF) else name)
        seen[name] += 1
    return grouped if len(set(grouped)) == len(names) else counted
