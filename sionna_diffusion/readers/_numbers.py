"""The real or complex number in a cell of a table. pandas reads no ``1+2i``."""

import re

import numpy as np

# What spreadsheets, in any language, and R write for a value that is lost.
LOST = r"#(?:\w/[^\WQq]|NV|NB|[^\s,;]+[!?])|N/?A|(?i:null|none)"
# Meant as a number even if it does not parse, so never to be passed over as a name or a remark.
_NUMBER_LIKE = re.compile(rf"(?!\d{{4}}-\d\d-)[-+(.]*\d[-+()\d.,'\s%*eEijmV]*|#{{3,}}|{LOST}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}[.,'\s]\d{3}([.,'\s]\d|$)")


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


def finite_numbers(
    cells: np.ndarray, values: np.ndarray, lines: np.ndarray, used: list[int], delimiter: str | None
) -> list[np.ndarray]:
    """The columns of cells that must all have a value, which `as_number` has given."""
    commas = [cell for cell in cells.flat if "," in cell]
    is_grouped = delimiter != ";" and all(map(_GROUPED.fullmatch, commas))
    if commas and (is_grouped or "." in "".join(cells.flat)):
        raise ValueError(
            f"the comma in {commas[0]!r} on line {lines[(cells == commas[0]).any(1)][0]} may be a "
            "decimal mark or not; write all numbers with one, and no thousands separator"
        )
    values = np.where((cells == "i") | (cells == "j"), 1j, values)  # So Excel writes 0+1i.
    for row, column in np.argwhere(~np.isfinite(values.astype(complex)))[:1]:
        cell = cells[row, column]
        hint = "; write a negative one with a minus sign" if cell.endswith((")", "-")) else ""
        raise ValueError(
            f"line {lines[row]}, column {used[column] + 1} holds {cell!r:.40}, which is no finite "
            f"number{'; use no thousands separator' if _THOUSANDS.match(cell) else hint}"
        )
    return [np.array(column) for column in values.T.tolist()]
