"""Where a grid has data, pilots and mirrored subcarriers.

The loop holds symbols as ``[batch, streams, symbols, subcarriers]``, with the streams of all
transmitters along one axis, and without guards and the DC null.
"""

import math
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, pad_last, to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._grid import pilot_grid, used_subcarriers

MAX_STREAMS = 32


class Layout:
    """The constants of a grid's snapshot."""

    def __init__(self, grid: dict[str, Any], precision: str) -> None:
        self.grid, self.precision, self.dtype = grid, precision, REAL_DTYPES[precision]
        self.size, self.used = grid["fft_size"], used_subcarriers(grid)
        pilots, self.is_data = pilot_grid(grid)
        self.shape = self.num_streams, self.num_symbols, self.num_subcarriers = pilots.shape
        if self.num_streams > MAX_STREAMS:
            raise ValueError(
                f"The grid has {self.num_streams} streams in all; the limit is {MAX_STREAMS}."
            )
        self.num_data = int(self.is_data[0].sum())
        if not self.num_data:
            raise ValueError("The grid holds no data symbols, only pilots.")
        self.data_mask, self.pilots = self.constant(self.is_data), self.complex(pilots[None])

        places = np.flatnonzero(self.is_data)
        self._places, self._sources = to_indices(places), _inverse(places, self.is_data.size)
        self._used, self._columns = to_indices(self.used), _inverse(self.used, self.size)
        # With an even size, the lowest subcarrier has no mirror in the grid.
        mirrors = 2 * (self.size // 2) - self.used
        is_used = np.isin(mirrors, self.used)
        self._mirrors = to_indices(np.searchsorted(self.used, mirrors) * is_used)
        self._has_mirror = self.constant(is_used)

    def constant(self, array: Any) -> Tensor:
        """``array`` as a tensor of the grid's precision."""
        return to_tensor("constant", array, self.precision)

    def complex(self, array: np.ndarray) -> Split:
        """The same for a complex array."""
        return Split.constant(array, self.dtype)

    def to_grid(self, data: Tensor) -> Tensor:
        """``[..., streams, num_data]`` on the grid, with zeros at the pilots."""
        leading = ops.shape(data)[:-2]
        flat = pad_last(ops.reshape(data, (-1, self.num_streams * self.num_data)), 0, 1)
        return ops.reshape(backend.take(flat, self._sources, -1), (*leading, *self.shape))

    def to_data(self, grid: Tensor) -> Tensor:
        """The inverse of `to_grid`."""
        flat = backend.take(ops.reshape(grid, (-1, math.prod(self.shape))), self._places, -1)
        return ops.reshape(flat, (*ops.shape(grid)[:-3], self.num_streams, self.num_data))

    def without_nulls(self, x: Tensor) -> Tensor:
        """From all subcarriers of the FFT, along the last axis, to those that are used."""
        return x if self.num_subcarriers == self.size else backend.take(x, self._used, -1)

    def with_nulls(self, x: Tensor) -> Tensor:
        """The inverse of `without_nulls`."""
        if self.num_subcarriers == self.size:
            return x
        return backend.take(pad_last(x, 0, 1), self._columns, -1)

    def image(self, x: Split) -> Split:
        """The spectrum of the conjugated time signal, which IQ imbalance adds."""
        return x.map(backend.take, self._mirrors, -1).conj().scaled(self._has_mirror)


def _inverse(places: np.ndarray, size: int) -> Tensor:
    """For each of ``size`` places its index among ``places``, or else one past the last."""
    sources = np.full(size, len(places))
    sources[places] = np.arange(len(places))
    return to_indices(sources)
