"""Cuts each stream's band into overlapping windows, and joins their estimates again.

A window's solve is exact and has a bounded size, so time grows linearly with the band.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._pilots import Observations
from sionna_diffusion.ofdm._estimation._window import Window, is_separable, is_symmetric, pilot_gap

#: A window that cannot be made real has this share of the pilots.
_COMPLEX_SHARE = 5 / 8
_OVERLAP = 1 / 8
#: Pilots further apart than this many usual gaps lie in different windows.
_HOLE = 8

Estimate = Callable[[Window, Split], tuple[Split, Tensor]]


@dataclasses.dataclass
class _Piece:
    """A stream's observations in one window, and its share in each subcarrier that it serves."""

    stream: int
    seen: Observations
    subcarriers: np.ndarray
    shares: np.ndarray

    @property
    def origin(self) -> int:
        return int(self.seen.subcarriers.min())

    def layout(self) -> bytes:
        """Equal for pieces that differ only by a shift in frequency."""
        seen = self.seen
        arrays = seen.subcarriers - self.origin, seen.symbols, seen.shares, np.log(seen.variances)
        return b"".join((np.round(array, 4) + 0.0).tobytes() for array in arrays)


class Tiling:
    """The windows of all streams. Those of one layout share their constants and run as a batch.

    Each stream has its own copy of the ``num_elements`` that its observations index, and the
    least gap of its `Window`. ``make_window`` takes the first three arguments of that class.
    """

    def __init__(
        self,
        streams: Sequence[tuple[Observations, float]],
        num_elements: int,
        used: np.ndarray,
        make_window: Callable[[Observations, np.ndarray, float], Window],
        max_pilots: int,
        precision: str,
    ) -> None:
        self._shape = len(streams), len(used)
        kinds: dict[tuple[bytes, float], list[_Piece]] = {}
        for stream, (seen, gap) in enumerate(streams):
            for piece in _pieces(stream, seen, used, max_pilots):
                kinds.setdefault((piece.layout(), gap), []).append(piece)

        # Each subcarrier of each stream is a weighted sum of the outputs of at most two windows.
        sources = np.zeros((2, len(streams), used[-1] + 1), int)
        shares, start = np.zeros(sources.shape), 0
        self._kinds = []
        for (_, gap), pieces in kinds.items():
            offsets = np.unique(np.concatenate([p.subcarriers - p.origin for p in pieces]))
            window = make_window(pieces[0].seen, offsets + pieces[0].origin, gap)
            elements = np.array([p.seen.elements + p.stream * num_elements for p in pieces])
            weights = np.array([piece.seen.weights for piece in pieces])
            self._kinds.append((window, Sums(elements, weights, precision)))
            for piece in pieces:
                layer = (shares[0, piece.stream, piece.subcarriers] > 0).astype(int)
                where = layer, piece.stream, piece.subcarriers
                sources[where] = start + np.searchsorted(offsets, piece.subcarriers - piece.origin)
                shares[where] = piece.shares
                start += len(offsets)
        shares = shares[..., used] / shares[..., used].sum(0)
        self._is_in_order = np.array_equal(sources[0][:, used].ravel(), np.arange(start))
        self._joins = [
            (to_indices(indices.ravel()), to_tensor("shares", share.ravel(), precision))
            for indices, share in zip(sources[..., used], shares, strict=True)
            if share.any()
        ]

    def __call__(self, y: Split, estimate: Estimate) -> tuple[Split, Tensor]:
        """From ``[batch, antennas, streams, elements]`` to ``[..., symbols, subcarriers]``."""
        outputs = []
        for window, sums in self._kinds:
            seen = sums(y).map(ops.swapaxes, 1, 2)
            h, error = estimate(window, seen.map(ops.reshape, (-1, *seen.shape[2:])))
            outputs.append([_side_by_side(x, seen.shape[1]) for x in (h.real, h.imag, error)])
        real, imag, error = (self._join(list(parts)) for parts in zip(*outputs, strict=True))
        return Split(real, imag), error

    def _join(self, parts: list[Tensor]) -> Tensor:
        x = ops.concatenate(parts, -1) if len(parts) > 1 else parts[0]
        if not self._is_in_order:
            first, *others = (backend.take(x, places, -1) * share for places, share in self._joins)
            x = sum(others, first)
        return ops.swapaxes(ops.reshape(x, (-1, *x.shape[1:3], *self._shape)), 2, 3)


class Sums:
    """Weighted sums of the streams' elements. The last axis of both arrays is summed over."""

    def __init__(self, elements: np.ndarray, weights: np.ndarray, precision: str) -> None:
        self._shape = elements.shape[:-1]
        elements, weights = (a.reshape(-1, a.shape[-1]).T for a in (elements, weights))
        self._elements = to_indices(elements.ravel())
        self._weights = Split.constant(weights, REAL_DTYPES[precision])

    def __call__(self, y: Split) -> Split:
        """From ``[batch, antennas, streams, elements]``."""
        rows = y.map(ops.reshape, (-1, math.prod(y.shape[2:])))
        terms = rows.map(backend.take, self._elements, -1).map(
            ops.reshape, (-1, *self._weights.shape)
        )
        sums = (terms * self._weights).map(ops.sum, 1)
        return sums.map(ops.reshape, (-1, y.shape[1], *self._shape))


def _side_by_side(x: Tensor, count: int) -> Tensor:
    """``[batch * count, antennas, symbols, outputs]`` with the windows along the last axis."""
    x = ops.transpose(ops.reshape(x, (-1, count, *x.shape[1:])), (0, 2, 3, 1, 4))
    return ops.reshape(x, (-1, *x.shape[1:3], count * x.shape[4]))


def _pieces(stream: int, seen: Observations, used: np.ndarray, limit: int) -> Iterator[_Piece]:
    frequencies = np.unique(seen.frequencies)
    holes = np.diff(frequencies) > _HOLE * pilot_gap(frequencies, len(used))
    bounds = [
        bound
        for band in np.split(frequencies, 1 + np.flatnonzero(holes))
        for bound in _bounds(_between(seen, band[0], band[-1]), band, limit)
    ]
    # The share of all windows above each border: a ramp across an overlap, a step in a hole.
    above = [np.ones(len(used))]
    for (_, end), (start, _) in itertools.pairwise(bounds):
        ramp = (used - (start + end) / 2) / max(end - start, 1e-3)
        above.append(np.clip(0.5 + ramp, 0, 1))
    for bound, shares in zip(bounds, -np.diff(above, axis=0, append=0), strict=True):
        yield _Piece(stream, _between(seen, *bound), used[shares > 0], shares[shares > 0])


def _between(seen: Observations, low: float, high: float) -> Observations:
    return seen.select((low <= seen.frequencies) & (seen.frequencies <= high))


def _bounds(seen: Observations, frequencies: np.ndarray, most: int) -> list[tuple[float, float]]:
    """The lowest and highest frequency of the fewest windows that are small enough."""

    def cut(limit: int) -> list[tuple[float, float]]:
        total, overlap = len(frequencies), int(limit * _OVERLAP)
        count = max(math.ceil((total - overlap) / (limit - overlap)), 1)
        size = math.ceil((total + (count - 1) * overlap) / count)
        starts = np.linspace(0, total - size, count).round().astype(int)
        return [(frequencies[start], frequencies[start + size - 1]) for start in starts]

    most_complex = int(most * _COMPLEX_SHARE)
    if not is_separable(seen):
        return cut(max(most_complex * len(frequencies) // len(seen.times), 8))
    bounds = cut(most)
    is_real = all(is_symmetric(_between(seen, *bound)) for bound in bounds)
    return bounds if is_real else cut(most_complex)
