"""Columns of real or complex numbers, as spreadsheets, MATLAB, NumPy and pandas write them."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from sionna_diffusion.readers._cells import LOST, Grid, Lines, find_delimiter, split
from sionna_diffusion.readers._header import Layout, find_header, pandas_header
from sionna_diffusion.readers._names import INDEX, INPUT, OUTPUT, PART, POLAR, says, words
from sionna_diffusion.readers._pairs import label_columns
from sionna_diffusion.readers._stored import MAX_NOTE_LENGTH, UNNAMED, Arrays, Hints, Notes, Stored

_COMMENT = re.compile(rf"\s*(?!(?:{LOST})\s*(?:[,;\t]|$)|#{{3,}}[,;\t])[#%]+\s*")
_NO_CONTENT = re.compile(r'[\s,;|"]*(?:[-=_*~`]{3}[-=_*~`:\s,;|"]*|```\w+)?|"?sep=.*', re.I)
_DEFAULT_NAME = re.compile(r"(?:Var|Column|V|)\d+")
# Numbers in a notation that we do not read, such as 0x7f, [1 2] or 0.5 V; but no dates or times.
_FOREIGN = re.compile(r"(?!\d+[-/.]\d+[-/.]\d|\d+:\d)(?:[\w.]*[(\[{<]\s*)?[-+.]*\d")


class Table(NamedTuple):
    """The numeric columns, with their names if they have any, and what else the file says."""

    names: list[str]
    columns: list[Stored]
    notes: Notes
    #: Named columns of text that may be numbers in another notation.
    foreign: Arrays

    def signals(self, hints: Hints) -> Arrays:
        """The signals by their names, or else all columns as one array."""
        names, columns, notes, foreign = self
        if hints.columns:
            plain = [column._replace(unit="") for column in columns]
            return label_columns(hints.columns, plain, hints.phase_unit, notes)
        if names:
            is_complex = any(np.iscomplexobj(column.read()) for column in columns)
            if names == ["i"] and is_complex:
                raise ValueError("its first line, i, may be a name or a value; name the column")
            arrays = label_columns(names, columns, hints.phase_unit, notes)
            is_joined = not arrays.keys() <= set(names)
            if is_joined or not arrays or not all(map(_DEFAULT_NAME.fullmatch, arrays)):
                return arrays if is_joined or is_complex else arrays | foreign
            columns = list(arrays.values())
            notes += (("the row of units", " ".join(column.unit for column in columns)),)
        values = np.stack([column.read() for column in columns], -1)
        return {UNNAMED: Stored.of(values, "table")._replace(notes=notes)}


def parse_table(source: Lines, hints: Hints, settings: Lines | None = None) -> Table:
    """The table in ``source``. One below an instrument's ``settings`` is never from pandas."""
    lines, comments = _content(source)
    grid = Grid(lines, find_delimiter(list(lines.values()), len(hints.columns or ())))
    top, numbered = pandas_header(grid.cells)
    first, used = grid.find_numbers(top)
    start, cells = grid.lines[first], grid.cells[first:]
    _check_one_table({n: text for n, text in comments.items() if start < n < grid.lines[-1]})
    above = dict(sorted(item for item in (lines | comments).items() if item[0] < start))
    if numbered:  # Each column that pandas numbers is data, even if all its values are lost.
        used = sorted({*used, *numbered})
        names, taken = list(grid.cells[top - 1, used]), {grid.lines[top - 1]}
        units: list[str] = []
    else:
        is_complex = any(isinstance(value, complex) for value in grid.values[first])
        names, units, taken = find_header(above, comments, Layout(grid.delimiter, used, is_complex))
    said = {n: text for n, text in ((settings or {}) | above | comments).items() if n not in taken}
    notes = tuple((f"line {n}", text[:MAX_NOTE_LENGTH].strip()) for n, text in said.items())
    foreign: Arrays = {}
    if not names:  # Then nothing says that text is only a remark.
        used = np.flatnonzero((cells != "").any(0)).tolist()
        is_counted = list(cells[0, used]) == [str(index) for index in range(len(used))]
        if is_counted and len(cells) > 1 and hints.skip_rows is None and settings is None:
            raise ValueError(
                f"line {start} may be values or the column numbers that pandas writes; give "
                f"skip_rows={start} to leave it out, or skip_rows={start - 1} to read it"
            )
    elif numbered and 0 not in used:
        notes += (("the first column", " ".join(cells[:4, 0])),)
    else:
        all_names = split([above[min(taken)]], grid.delimiter)[0]
        foreign = _foreign_columns(all_names, cells[:50], set(used))
    columns = itertools.zip_longest(grid.columns(first, used), units, fillvalue="")
    return Table(names, [Stored.of(values, unit=unit) for values, unit in columns], notes, foreign)


def _content(source: Lines) -> tuple[Lines, Lines]:
    """The lines that hold something, and the comments that are no disabled rows of numbers."""
    lines, comments = {}, {}
    for number, line in source.items():
        if line.removeprefix("-")[:1].isdigit():
            lines[number] = line.rstrip(" ")
        elif mark := _COMMENT.match(line):
            if re.match(r"[^-+.\d]|.*[^\W\d]{3}", text := line[mark.end() :]):
                comments[number] = text
        elif not _NO_CONTENT.fullmatch(line):
            lines[number] = line.strip(" ")
    if not lines:
        raise ValueError("it holds no numbers")
    return lines, comments


def _check_one_table(comments: Lines) -> None:
    for number, text in comments.items():
        said = set(words(text[:MAX_NOTE_LENGTH])) - {"signal", "part", "samples", "data"}
        if said and said <= INPUT | OUTPUT | PART | POLAR:
            raise ValueError(
                f"line {number} says {text!r:.60}, as if a second table began there; put each "
                "signal in columns or a file of its own"
            )


def _foreign_columns(names: np.ndarray, cells: np.ndarray, used: set[int]) -> Arrays:
    found = {}
    for index, (name, column) in enumerate(zip(names, cells.T, strict=False)):
        if {*column} & INPUT and {*column} & OUTPUT:
            raise ValueError(f"the column {name!r} marks rows of two signals; give each a column")
        if index not in used and all(map(_FOREIGN.match, column)) and not says(name, INDEX):
            found[name] = Stored.unreadable(
                f"the column {name!r} holds {column[0]!r:.40}; write its numbers as 0.5 or 1+2i"
            )
    return found
