"""What every format gives: its arrays by name, each read only when it is asked for."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from sionna_diffusion.core._checks import check_choice, check_integer, check_number

MAX_BYTES = 2**30
#: Longer text is no description of the data.
MAX_NOTE_LENGTH = 4096
#: The name of an array whose format gives it none.
UNNAMED = "data"

#: Each is where a file says something of itself, and what it says.
Notes = tuple[tuple[str, str], ...]


class Stored(NamedTuple):
    """An array's shape, the way to read it, and what its file says of it."""

    shape: tuple[int, ...]
    read: Callable[..., np.ndarray]
    #: A "stack" is made of the elements of a cell or struct array, along its first axes.
    #: A "recording" can read a slice of its samples without the rest.
    origin: Literal["array", "table", "matlab", "stack", "recording", "text"] = "array"
    #: An element of a stack is found only by its name.
    is_listed: bool = True
    unit: str = ""
    notes: Notes = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @staticmethod
    def of(values: Any, origin: Any = "array", unit: str = "") -> "Stored":
        """An array or a text that is read already."""
        return Stored(np.shape(values), lambda: values, origin, unit=unit)

    @staticmethod
    def unreadable(cause: str) -> "Stored":
        """What may be the data and cannot be read, so that nothing is taken in its place."""

        def refuse() -> np.ndarray:
            raise ValueError(cause)

        return Stored((2,), refuse)

    def by_field(self, name: str, dtype: np.dtype) -> "Arrays":
        """An array of numbers as it is, and one of records as an array for each field."""
        if dtype.kind in "iufc":
            return {name: self}
        if dtype.kind in "OV" and not dtype.names:
            return {name: Stored.unreadable("it holds objects, not numbers; save a plain array")}
        found: Arrays = {}
        for field in dtype.names or ():
            shape = self.shape + dtype[field].shape
            part = self._replace(shape=shape, read=lambda field=field: self.read()[field])
            found |= part.by_field(f"{name}.{field}", dtype[field].base)
        return found


Arrays = dict[str, Stored]


@dataclasses.dataclass(frozen=True)
class Hints:
    """What a user says of a file that does not say it itself; `read_iq` describes each."""

    dtype: Any
    columns: Sequence[str] | None
    skip_rows: int | None
    phase_unit: str | None
    scale: float | None
    start: int = 0
    count: int | None = None

    def __post_init__(self) -> None:
        check_choice("phase_unit", self.phase_unit, (None, "deg", "rad"))
        check_integer("skip_rows", self.skip_rows or 0, 0)
        check_integer("start", self.start, 0)
        check_integer("count", 1 if self.count is None else self.count)
        if self.scale is not None and check_number("scale", self.scale) == 0:
            raise ValueError("scale is 0; use the factor that turns stored numbers into values.")
        names = ["skip"] if self.columns is None else self.columns
        if not isinstance(names, list | tuple) or {isinstance(n, str) for n in names} != {True}:
            raise ValueError(f"columns is {names!r}; use a list with a name for each column.")

    def part(self, length: int) -> slice:
        """The samples that are wanted of ``length``."""
        start = int(self.start)
        stop = length if self.count is None else start + int(self.count)
        if not start < stop <= length:
            raise ValueError(f"it has {length} samples, and start= and count= reach beyond them")
        return slice(start, stop)


def check_size(num_bytes: int, advice: str = "") -> None:
    """Refuses what would unpack to more than the limit."""
    if num_bytes > MAX_BYTES:
        raise ValueError(f"it holds {num_bytes} bytes, and the limit is {MAX_BYTES}{advice}")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Makes whatever goes wrong with a file a ``ValueError`` that names it."""
    try:
        yield
    except Exception as error:  # On a damaged file, libraries raise errors of every kind.
        if isinstance(error, Warning) or str(error).startswith(f"Cannot read {path}"):
            raise
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        if not isinstance(error, ValueError | OSError):
            cause = f"it is damaged ({type(error).__name__}: {cause:.200})"
        raise ValueError(f"Cannot read {path}: {cause}.") from error
