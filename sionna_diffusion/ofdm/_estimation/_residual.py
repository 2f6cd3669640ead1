"""The error that pilots cannot show, as the data give it away: aging, and paths that they alias.

Whatever the streams send, a perfect estimate leaves only noise outside the space that it spans
across the antennas. So this needs more antennas than streams, and no constellation.
"""

import numpy as np
from keras import ops

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._pilots import Pilots
from sionna_diffusion.ofdm._grid import pilot_grid

_MAX_SUBCARRIERS = 144
#: In standard deviations of what noise alone leaves.
_MARGIN = 2.5
#: On correlated antennas, an error lies within the span more than its share.
_UNSEEN = 1.4


class Residual:
    """Looks at the elements ``places`` of the grid, on a sample of the subcarriers."""

    def __init__(self, pilots: Pilots, precision: str) -> None:
        sent, is_data = pilot_grid(pilots.grid)
        # At random, since a regular sample could fall on the pilots' comb.
        columns = np.sort(np.random.default_rng(0).permutation(len(pilots.used))[:_MAX_SUBCARRIERS])
        times = np.arange(pilots.num_symbols)
        self.places = (pilots.size * times[:, None] + pilots.used[columns]).ravel()
        mask = np.all(is_data[..., columns], axis=0)
        weights = mask.sum(1) / max(mask.sum(), 1)
        ages = (times - times[sent.any((0, 2))].mean()) ** 2
        trend = ages - weights @ ages
        spread = max(weights @ trend**2, 1e-9)
        self._count, self._columns = max(int(mask.sum()), 1), to_indices(columns)
        arrays = mask / self._count, ages[:, None], trend[:, None] / spread
        self._weights, self._ages, self._trend = (to_tensor("t", a, precision) for a in arrays)

    def __call__(self, y: Split, h: Split, error: Tensor) -> Tensor:
        """``error``, raised by what ``y`` ``[batch, antennas, places]`` in unit noise shows.

        ``h`` and ``error`` are ``[batch, antennas or 1, streams, symbols, subcarriers]``.
        """
        spare = h.shape[1] - h.shape[2]
        if spare < 1:
            return error
        h, claimed = h.map(backend.take, self._columns, -1), backend.take(error, self._columns, -1)
        seen = _outside(y.map(ops.reshape, (-1, y.shape[1], 1, *h.shape[3:])), h) / spare
        expected = 1 + ops.sum(claimed, 2, keepdims=True)
        powers, doubts = (ops.mean(x, (1, 3, 4), keepdims=True) for x in (h.abs2(), claimed))
        # Where no pilot tells, the estimate spans nothing, and its error is known.
        is_told = ops.cast(ops.all(claimed < powers / 2 + 1, 2, keepdims=True), claimed.dtype)

        def clear(excess: Tensor, shape: Tensor) -> Tensor:
            """The ``excess``'s part of that ``shape``, as far as it is more than chance."""
            weights = self._weights * shape * is_told
            found = ops.sum(excess * weights, (3, 4), keepdims=True)
            variance = ops.sum(ops.square(expected * weights), (3, 4), keepdims=True) / spare
            return ops.relu(found - _MARGIN**2 * variance / (ops.abs(found) + 1e-9))

        aging = clear(seen - expected, self._trend)
        flat = clear(seen - expected - aging * self._ages, 1.0)
        return error + _UNSEEN * (aging * self._ages * _shares(powers) + flat * _shares(doubts))


def _outside(y: Split, h: Split) -> Tensor:
    """The power of ``y`` outside the span of the streams' channels, by Gram-Schmidt."""
    rest = Split.concatenate([h, y], 2)
    for _ in range(h.shape[2]):
        first, rest = rest[:, :, :1], rest[:, :, 1:]
        energy = ops.sum(first.abs2(), 1, keepdims=True) + 1e-9
        rest = rest - first * rest.dot(first, 1).scaled(1 / energy)
    return ops.sum(rest.abs2(), 1, keepdims=True)


def _shares(x: Tensor) -> Tensor:
    return x / (ops.sum(x, 2, keepdims=True) + 1e-20)
