"""Sets of channel matrices from users' files."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._checks import check_integer, check_integers
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._choice import find, listing, values_of
from sionna_diffusion.readers._formats import opened
from sionna_diffusion.readers._notes import check_no_index
from sionna_diffusion.readers._stored import UNNAMED, Arrays, Hints


def read_channels(
    path: PathLike,
    name: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    iq_axis: int | str | None = None,
    dtype: Any = None,
    columns: Sequence[str] | None = None,
    skip_rows: int | None = None,
    phase_unit: str | None = None,
    scale: float | None = None,
) -> np.ndarray:
    """Reads channels from a file into a complex array, as ``fit_channels`` takes it.

    The axes are in the order in which NumPy or MATLAB showed them.

    Parameters
    ----------
    path, name : as for `read_iq`
        A CSV file is a matrix of complex numbers, or columns of I and Q. The elements of a cell or
        struct array are stacked along the first axis.
    shape : (num_ant, num_subcarriers), optional
        Cuts a table or a vector, row by row, into ``[count, *shape]``. An array of more axes must
        end in this shape. If it has the count last, as is usual in MATLAB, that axis is moved to
        the front. Other axes of length 1 are dropped.
    iq_axis : int or "none", optional
        The axis of a real array that holds the real and the imaginary part, or ``"none"`` if the
        channels are real. A last axis of length 2 is recognised without this option.
    dtype, columns, skip_rows, phase_unit, scale : as for `read_iq`
    """
    hints = Hints(dtype, columns, skip_rows, phase_unit, scale)
    size = None if shape is None else check_integers("shape", shape, count=2)
    axis = None if iq_axis in (None, "none") else check_integer("iq_axis", iq_axis, -32, 32)
    with opened(path, hints) as arrays:
        is_table = all(stored.origin == "table" for stored in arrays.values())
        if name is None and is_table and len(arrays) > 1:
            values, origin = _side_by_side(arrays, hints), "table"
        else:
            key = find(arrays, name)
            values = values_of(arrays, key, hints, name is not None, axis)
            origin = arrays[key].origin
            if is_table and key == UNNAMED:
                check_no_index(values)
        if axis is not None and not hints.columns:
            values = _joined(values, axis)
        elif iq_axis is None and not np.iscomplexobj(values):
            values = _from_real(values, size, is_table and name is None)
        values = values.astype(np.complex128, copy=False)
        return values if size is None else _count_first(values, size, origin == "matlab")


def _side_by_side(arrays: Arrays, hints: Hints) -> np.ndarray:
    columns = {key: values_of({key: stored}, key, hints, False) for key, stored in arrays.items()}
    if real := [key for key, column in columns.items() if not np.iscomplexobj(column)]:
        raise ValueError(
            f"the columns {listing(real)} are neither complex nor named as I and Q; choose one "
            'with name=, or name each with columns= and call those to leave out "skip"'
        )
    return np.stack(list(columns.values()), -1)


def _joined(values: np.ndarray, axis: int) -> np.ndarray:
    if np.iscomplexobj(values) or not -values.ndim <= axis < values.ndim or values.shape[axis] != 2:
        raise ValueError(
            f"iq_axis={axis} needs a real array with 2 entries on that axis, and this one is "
            f"{values.dtype} of shape {values.shape}"
        )
    real, imag = np.moveaxis(values, axis, 0)
    return real + 1j * imag


def _from_real(values: np.ndarray, size: tuple[int, ...] | None, is_table: bool) -> np.ndarray:
    """Complex channels from a last axis of I and Q, or real ones if no axis can be I and Q."""
    if values.shape[-1:] == (2,):
        # Unless the shape accounts for the other 2, either of them could be I and Q.
        is_matched = size is not None and values.shape[-3:-1] == size
        if (values.shape[-2:] == size and values.ndim > 2) or (
            values.ndim == 4 and values.shape[1] == 2 and not is_matched
        ):
            raise ValueError(
                f"its array of shape {values.shape} is real, and its last axis may or may not be I "
                'and Q; give the axis that is with iq_axis=, or iq_axis="none" for real channels'
            )
        return _joined(values, -1)
    if is_table:
        raise ValueError(
            "its numbers are real; write them as 1+2i, name the columns I and Q, or give "
            'iq_axis="none" for real channels'
        )
    if values.shape.count(2) > (size or ()).count(2):
        raise ValueError(
            f"its array of shape {values.shape} is real, and may hold planes of real and imaginary "
            f'parts; give iq_axis={values.shape.index(2)} if so, and else iq_axis="none"'
        )
    return values


def _count_first(values: np.ndarray, size: tuple[int, ...], is_matlab: bool) -> np.ndarray:
    rows = np.squeeze(values)
    core = tuple(length for length in size if length != 1)
    has_count = values.ndim > 2 and rows.ndim == len(core) + 1
    if is_matlab and has_count and len(core) == 2 and rows.shape[1:] == core == rows.shape[:-1]:
        raise ValueError(
            f"the first or the last axis of its array of shape {values.shape} may count the "
            "channels; leave shape= out to get the axes as MATLAB shows them"
        )
    if values.shape[-2:] == size:
        return values.reshape(-1, *size)
    if values.ndim == 3 and values.shape[:2] == size:
        return np.moveaxis(values, -1, 0)
    if has_count and core and rows.shape[:-1] == core != rows.shape[1:]:
        return np.moveaxis(rows, -1, 0).reshape(-1, *size)
    if rows.shape == core or (has_count and rows.shape[1:] == core):
        return rows.reshape(-1, *size)
    # Only a table has its channels one below the other. With more axes, the rows are antennas.
    widths = (math.prod(size), size[1]) if values.ndim <= 2 else (math.prod(size),)
    is_cut = rows.ndim == 1 or (rows.ndim == 2 and rows.shape[1] in widths)
    if not is_cut or rows.size % math.prod(size):
        raise ValueError(f"its array of shape {values.shape} holds no channels of shape {size}")
    return rows.reshape(-1, *size)
