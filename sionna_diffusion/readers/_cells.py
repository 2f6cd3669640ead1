"""Lines of text as cells, and the real or complex number in each. pandas reads no ``1+2i``."""

import io
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

# What spreadsheets, in any language, and R write for a value that is lost.
LOST = r"#(?:\w/[^\WQq]|NV|NB|[^\s,;]+[!?])|N/?A|(?i:null|none)"
# Meant as a number even if it does not parse, so never to be passed over as a name or a remark.
_NUMBER_LIKE = re.compile(rf"(?!\d{{4}}-\d\d-)[-+(.]*\d[-+()\d.,'\s%*eEijmV]*|#{{3,}}|{LOST}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}[.,'\s]\d{3}([.,'\s]\d|$)")
#: The delimiter of a single column, which no line holds.
_WHOLE = "\1"

#: Text by its line's number in the file.
Lines = dict[int, str]


def split(lines: Collection[str], delimiter: str) -> np.ndarray:
    """A row of text for each line."""
    # A stray quote would swallow the lines below it.
    text = "\n".join(line.replace('"', "''") if line.count('"') % 2 else line for line in lines)
    if delimiter == " ":  # "1 + 2i" is one number, and "1 -2" is two.
        text = re.sub(" +", " ", text).replace(" + ", "+").replace(" - ", "-")
    width = 1 + max(line.count(delimiter) for line in text.split("\n"))
    if width * len(lines) > 10**6 + 10 * len(text):
        raise ValueError(f"one of its lines has {width} cells, and most have far fewer")
    options = {"na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    table = pd.read_csv(
        io.StringIO(text + "\n"), sep=delimiter, names=range(width), dtype=object, **options
    )
    return np.asarray(np.frompyfunc(str.strip, 1, 1)(table.to_numpy()))


def find_delimiter(lines: list[str], num_columns: int) -> str:
    """What parts the numbers of the last lines. The user has named ``num_columns``, or 0."""
    tail = [line for line in lines[-50:] if not re.search(r"[a-df-hk-z]", line, re.I)] or lines[-1:]
    if found := [delimiter for delimiter in ";\t|" if delimiter in "".join(tail)]:
        return found[0]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [[as_number(c) is not None for c in row if c] for row in split(tail, delimiter)]
        return sum(map(all, rows)), sum(map(sum, rows))

    scores = {mark: score(mark) for mark in (",", _WHOLE, " ") if mark in _WHOLE + "".join(tail)}
    best = max(scores, key=lambda mark: scores[mark])
    if best != "," or scores[_WHOLE][0] < scores[","][0]:
        return best
    # As in "1,5", the comma may part two numbers or belong to one.
    if num_columns:
        return "," if num_columns > 1 else _WHOLE
    first = next((i for i, line in enumerate(lines) if re.match(r'"?[+-]?\d', line)), len(lines))
    data = lines[first:]
    if "," in "".join(lines[:first][-1:]) or any('"' in x or as_number(x) is None for x in data):
        return ","
    if any(re.search(r",0\d", line) for line in data) or not all("," in line for line in data):
        return _WHOLE
    raise ValueError(
        f"{tail[-1]!r} may be two integers or one number with a decimal comma; give "
        'columns=["I", "Q"] for two, or columns=["signal"] for one'
    )


def as_number(cell: str) -> complex | None:
    """A float, unless it is written with an imaginary part."""
    text = cell.removeprefix("'").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        # Python would read a spreadsheet's negative (1.5) as positive, and the names I and I1 too.
        if len(text) > 200 or cell[:1].isalpha() or not re.search("[ijIJ]", text):
            return None
    text = re.sub(r"\s*([-+*ij])\s*", r"\1", text.lower()).replace("+-", "-")
    try:
        return complex(re.sub(r"\*?i|\*j", "j", re.sub(r"[ij]\*?([\d.].*)", r"\1j", text)))
    except ValueError:
        return None


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, or is meant as one."""
    return bool(_NUMBER_LIKE.fullmatch(cell)) or as_number(cell) is not None


class Grid:
    """The cells of a table, and their values. Text and empty cells have the value None."""

    def __init__(self, lines: Lines, delimiter: str) -> None:
        self.delimiter, self.lines = delimiter, list(lines)
        self.cells = split(lines.values(), delimiter)
        self.values = np.frompyfunc(as_number, 1, 1)(self.cells)

    def find_numbers(self, top: int) -> tuple[int, list[int]]:
        """The first row of numbers from ``top`` on, and their columns. Others hold remarks."""
        cells, is_number = self.cells[top:], np.not_equal(self.values[top:], np.array(None))
        is_text, is_meant = (cells != "") & ~is_number, is_number.copy()
        is_meant[is_text] = list(map(is_numeric, cells[is_text]))
        is_row = is_number.any(1) & ~is_text[:, is_meant.any(0)].any(1)
        if not is_row.any():
            self.columns(-1, np.flatnonzero(is_meant[-1]).tolist())  # Names a cell at fault.
            raise ValueError(f"no line holds only numbers; the last is {list(cells[-1])!r:.80}")
        first = int(is_row.argmax())
        return top + first, np.flatnonzero(is_meant[first:].any(0)).tolist()

    def columns(self, first: int, used: list[int]) -> list[np.ndarray]:
        """The columns ``used`` from the row ``first`` on, where each cell must be a number."""
        cells, values, lines = (
            self.cells[first:, used],
            self.values[first:, used],
            self.lines[first:],
        )
        commas = [cell for cell in cells.flat if "," in cell]
        is_grouped = self.delimiter != ";" and all(map(_GROUPED.fullmatch, commas))
        if commas and (is_grouped or "." in "".join(cells.flat)):
            line = lines[(cells == commas[0]).any(1).argmax()]
            raise ValueError(
                f"the comma in {commas[0]!r} on line {line} may be a decimal mark or not; write "
                "all numbers with one, and no thousands separator"
            )
        values = np.where((cells == "i") | (cells == "j"), 1j, values)  # So Excel writes 0+1i.
        for row, column in np.argwhere(~np.isfinite(values.astype(complex)))[:1]:
            cell = cells[row, column]
            hint = "; write a negative one with a minus sign" if cell.endswith((")", "-")) else ""
            raise ValueError(
                f"line {lines[row]}, column {used[column] + 1} holds {cell!r:.40}, which is no "
                f"finite number{'; use no thousands separator' if _THOUSANDS.match(cell) else hint}"
            )
        return [np.array(column) for column in values.T.tolist()]
