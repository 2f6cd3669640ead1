"""Columns of real or complex numbers, as spreadsheets, MATLAB, NumPy and pandas write them."""

import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from sionna_diffusion.readers import _names
from sionna_diffusion.readers._header import Layout, find_header, pandas_header
from sionna_diffusion.readers._numbers import LOST, as_number, finite_numbers, is_numeric
from sionna_diffusion.readers._pairs import label_columns
from sionna_diffusion.readers._stored import (
    MAX_NOTE_LENGTH,
    UNNAMED,
    Arrays,
    Hints,
    Note,
    Stored,
    in_memory,
    unreadable,
)

_COMMENT = re.compile(rf"\s*(?!(?:{LOST})\s*(?:[,;\t]|$)|#{{3,}}[,;\t])[#%]+\s*")
_NO_CONTENT = re.compile(r'[\s,;|"]*(?:[-=_*~`]{3}[-=_*~`:\s,;|"]*|```\w+)?|"?sep=.*', re.I)
_DEFAULT_NAME = re.compile(r"(?:Var|Column|V|)\d+")
# Numbers in a notation that we do not read, such as 0x7f, [1 2] or 0.5 V; but no dates or times.
_FOREIGN = re.compile(r"(?!\d+[-/.]\d+[-/.]\d|\d+:\d)(?:[\w.]*[(\[{<]\s*)?[-+.]*\d")
_SECTION_WORDS = _names.INPUT | _names.OUTPUT | _names.REAL | _names.IMAGINARY | _names.POLAR

#: Text by its line's number in the file.
Lines = dict[int, str]


class Table(NamedTuple):
    """The numeric columns, with their names if they have any, and what else the file says."""

    names: list[str] | None
    columns: list[Stored]
    notes: tuple[Note, ...]
    #: Named columns of text that may be numbers in another notation.
    foreign: Arrays


def as_notes(lines: Lines) -> tuple[Note, ...]:
    """Each with its number."""
    return tuple((f"line {n}", text[:MAX_NOTE_LENGTH].strip()) for n, text in lines.items())


def _cells(lines: list[str], delimiter: str | None) -> np.ndarray:
    """A row of text for each line. A delimiter of None leaves each line whole."""
    # A stray quote would swallow the lines below it.
    text = "\n".join(line.replace('"', "''") if line.count('"') % 2 else line for line in lines)
    if delimiter == " ":  # "1 + 2i" is one number, and "1 -2" is two.
        text = re.sub(" +", " ", text).replace(" + ", "+").replace(" - ", "-")
    width = 1 + max(line.count(delimiter or "\1") for line in text.split("\n"))
    if width * len(lines) > 10**6 + 10 * len(text):
        raise ValueError(f"one of its lines has {width} cells, and most have far fewer")
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
    table = pd.read_csv(
        io.StringIO(text + "\n"),
        sep=delimiter or "\1",
        names=range(width),
        skipinitialspace=True,
        **options,
    )
    return np.asarray(np.frompyfunc(str.strip, 1, 1)(table.to_numpy()))


def _delimiter(lines: list[str], num_columns: int) -> str | None:
    """What parts the numbers of the last lines. The user has named ``num_columns``, or 0."""
    tail = [line for line in lines[-50:] if not re.search(r"[a-df-hk-z]", line, re.I)] or lines[-1:]
    if found := [delimiter for delimiter in ";\t|" if delimiter in "".join(tail)]:
        return found[0]

    def score(delimiter: str | None) -> tuple[int, int]:
        rows = [[as_number(c) is not None for c in row if c] for row in _cells(tail, delimiter)]
        return sum(map(all, rows)), sum(map(sum, rows))

    scores = {mark: score(mark) for mark in (",", None, " ") if (mark or "") in "".join(tail)}
    best = max(scores, key=lambda mark: scores[mark])
    if best != "," or scores[None][0] < scores[","][0]:
        return best
    # As in "1,5", the comma may part two numbers or belong to one.
    if num_columns:
        return "," if num_columns > 1 else None
    first = next((i for i, line in enumerate(lines) if re.match(r'"?[+-]?\d', line)), len(lines))
    data = lines[first:]
    if "," in "".join(lines[:first][-1:]) or any('"' in x or as_number(x) is None for x in data):
        return ","
    if any(re.search(r",0\d", line) for line in data) or not all("," in line for line in data):
        return None
    raise ValueError(
        f"{tail[-1]!r} may be two integers or one number with a decimal comma; give "
        'columns=["I", "Q"] for two, or columns=["signal"] for one'
    )


def parse_table(source: Lines, hints: Hints) -> Table:
    """The table in these lines."""
    lines, comments = _content(source)
    delimiter = _delimiter(list(lines.values()), len(hints.columns or ()))
    numbers, cells = np.array(list(lines)), _cells(list(lines.values()), delimiter)
    numbered = pandas_header(cells)
    start = 0 if numbered is None else numbered + 1
    values = np.frompyfunc(as_number, 1, 1)(cells[start:])
    first, used = _first_row(cells[start:], values, numbers[start:])
    top, values, numbers, cells = (
        cells[start - 1],
        values[first:],
        numbers[start + first :],
        cells[start + first :],
    )
    _check_one_table({n: text for n, text in comments.items() if numbers[0] < n < numbers[-1]})

    above = {
        n: (lines.get(n) or comments[n])
        for n in source
        if n < numbers[0] and (n in lines or n in comments)
    }
    rows = (
        dict(zip(above, _cells(list(above.values()), delimiter).tolist(), strict=True))
        if above
        else {}
    )
    if numbered is None:
        layout = Layout(delimiter, used, any(isinstance(value, complex) for value in values[0]))
        names, units, taken = find_header(rows, above, comments, layout)
    else:  # Each column that pandas numbers is data, even if all its values are lost.
        used = sorted({*used, *(index for index, name in enumerate(top) if name.isdigit())})
        names, units, taken = list(top[used]), [""] * len(used), {list(lines)[numbered]}
    notes = as_notes({n: text for n, text in (above | comments).items() if n not in taken})
    foreign: Arrays = {}
    if names is None:  # Then nothing says that text is only a remark.
        used = np.flatnonzero((cells != "").any(0)).tolist()
        units, counts = [""] * len(used), [str(index) for index in range(len(used))]
        if hints.skip_rows is None and len(cells) > 1 and list(cells[0, used]) == counts:
            raise ValueError(
                f"line {numbers[0]} may be values or the column numbers that pandas writes; give "
                f"skip_rows={numbers[0]} to leave it out, or skip_rows={numbers[0] - 1} to read it"
            )
    elif numbered is not None and 0 not in used:
        notes += (("the first column", " ".join(cells[:4, 0])),)
    else:
        foreign = _foreign_columns(rows[min(taken)], cells[:50], used)
    columns = finite_numbers(cells[:, used], values[:, used], numbers, used, delimiter)
    return Table(names, list(map(in_memory, columns, units)), notes, foreign)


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


def _first_row(cells: np.ndarray, values: np.ndarray, lines: np.ndarray) -> tuple[int, list[int]]:
    """Where the numbers begin, and their columns. Other columns are empty, or hold remarks."""
    is_meant = np.not_equal(values, None)  # type: ignore[call-overload]
    is_text = (cells != "") & ~is_meant
    is_row = is_meant.any(1)
    is_meant[is_text] = list(map(is_numeric, cells[is_text]))
    if not (is_row := is_row & ~is_text[:, is_meant.any(0)].any(1)).any():
        used = np.flatnonzero(is_meant[-1]).tolist()  # Names the cell at fault, if there is one.
        finite_numbers(cells[-1:, used], values[-1:, used], lines[-1:], used, ";")
        raise ValueError(f"no line holds only numbers; the last is {list(cells[-1])!r:.80}")
    first = int(is_row.argmax())
    return first, np.flatnonzero(is_meant[first:].any(0)).tolist()


def _check_one_table(comments: Lines) -> None:
    for number, text in comments.items():
        said = set(_names.words(text[:MAX_NOTE_LENGTH])) - {"signal", "part", "samples", "data"}
        if said and said <= _SECTION_WORDS:
            raise ValueError(
                f"line {number} says {text!r:.60}, as if a second table began there; put each "
                "signal in columns or a file of its own"
            )


def _foreign_columns(names: list[str], cells: np.ndarray, used: list[int]) -> Arrays:
    found = {}
    for name, column in zip(
        names, np.where(np.isin(range(cells.shape[1]), used), "", cells).T, strict=False
    ):
        if {*column} & _names.INPUT and {*column} & _names.OUTPUT:
            raise ValueError(
                f"the column {name!r} marks rows of two signals; give each its columns"
            )
        if all(map(_FOREIGN.match, column)) and not _names.says(name, _names.INDEX):
            found[name] = unreadable(
                f"the column {name!r} holds {column[0]!r:.40}; write its numbers as 0.5 or 1+2i"
            )
    return found


def table_arrays(table: Table, hints: Hints) -> Arrays:
    """The signals of a table by their names, or else all its columns as one array."""
    names, columns, notes, foreign = table
    if hints.columns:
        if len(hints.columns) != len(columns):
            raise ValueError(
                f"it has {len(columns)} columns of numbers, and columns= has "
                f"{len(hints.columns)} names"
            )
        plain = [in_memory(column.read()) for column in columns]
        return label_columns(list(hints.columns), plain, hints.phase_unit, notes)
    if names is not None:
        is_complex = any(np.iscomplexobj(column.read()) for column in columns)
        if names == ["i"] and is_complex:
            raise ValueError("its first line, i, may be a name or a value; add a name, or write 1i")
        arrays = label_columns(names, columns, hints.phase_unit, notes)
        is_joined = not arrays.keys() <= set(names)
        if is_joined or not arrays or not all(map(_DEFAULT_NAME.fullmatch, arrays)):
            return arrays if is_joined or is_complex else arrays | foreign
        columns = list(arrays.values())
        notes += (("the row of units", " ".join(column.unit for column in columns)),)
    values = np.stack([column.read() for column in columns], -1)
    return {UNNAMED: Stored(values.shape, lambda: values, "table", notes=notes)}
