"""Runs a function over a large picture in overlapping windows, which bounds its memory."""

import itertools
import math
from collections.abc import Callable, Sequence

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._types import Tensor

#: The most tiles along a window's side, not counting its margins.
_SIDE = 32
_WINDOWS_FOR_A_BAR = 4


def _cuts(length: int) -> list[tuple[int, int]]:
    count = math.ceil(length / _SIDE)
    return list(itertools.pairwise(length * index // count for index in range(count + 1)))


def _part(x: Tensor, num_rows: int, rows: Sequence[int], columns: Sequence[int]) -> Tensor:
    """These rows and columns of the tiles, of which ``x`` has ``num_rows`` rows."""
    size = x.shape[1] // num_rows
    return x[:, size * rows[0] : size * rows[1], size * columns[0] : size * columns[1]]


def in_windows(
    function: Callable[..., Tensor],
    arrays: Sequence[Tensor],
    grid: tuple[int, int],
    margin: int,
    name: str,
) -> Tensor:
    """``function(*arrays)``, if it looks no further than ``margin`` tiles.

    The arrays and the result are ``[count, height, width, ...]``, and each spans ``grid`` tiles.
    """
    if max(grid) <= _SIDE:
        return function(*arrays)
    rows, columns = map(_cuts, grid)
    total, strips = len(rows) * len(columns), []
    is_shown = total >= _WINDOWS_FOR_A_BAR and backend.known_value(arrays[0][:, 0, 0]) is not None
    with progress_bar(total=total, desc=name, unit="window", verbose=is_shown) as progress:
        for row in rows:
            pieces = []
            for column in columns:
                outer = [
                    (max(start - margin, 0), min(end + margin, size))
                    for (start, end), size in zip((row, column), grid, strict=True)
                ]
                (top, bottom), (left, _) = outer
                result = function(*(_part(x, grid[0], *outer) for x in arrays))
                inner = [index - top for index in row], [index - left for index in column]
                pieces.append(_part(result, bottom - top, *inner))
                progress.update()
            strips.append(ops.concatenate(pieces, 2))
    return ops.concatenate(strips, 1)
