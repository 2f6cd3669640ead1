"""The error that pilots cannot show, as the data give it away: aging, and paths that they alias.

Outside the space that a perfect estimate spans across the antennas, only noise is left. Within
that space, an error scales and turns the equalized symbols, which shows in their power and, for
any square QAM, in their fourth power. Neither check needs the constellation.
"""

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._equalizer import Equalizer
from sionna_diffusion.ofdm._estimation._pilots import Pilots
from sionna_diffusion.ofdm._grid import pilot_grid

#: The sample of the grid: so many groups of so many adjacent subcarriers.
_NUM_GROUPS, _GROUP_SIZE = 12, 12
#: In standard deviations of what chance alone leaves.
_MARGIN = 2.5
#: On correlated antennas, an error lies within the span more than its share.
_UNSEEN = 1.4
#: No QAM has more power in a point, or a smaller mean fourth power.
_PEAK, _LEAST_FOURTH = 3.0, 0.6
_GRID = 3, 4


class Residual:
    """Looks at the elements ``places`` of the grid."""

    def __init__(self, pilots: Pilots, precision: str) -> None:
        sent, is_data = pilot_grid(pilots.grid)
        self._size = size = min(_GROUP_SIZE, len(pilots.used))
        starts = np.linspace(0, len(pilots.used) - size, min(len(pilots.used) // size, _NUM_GROUPS))
        columns = (starts.astype(int)[:, None] + np.arange(size)).ravel()
        times = np.arange(pilots.num_symbols)
        self.places = (pilots.size * times[:, None] + pilots.used[columns]).ravel()
        mask = np.all(is_data[..., columns], axis=0)
        weights = mask.sum(1) / max(mask.sum(), 1)
        lags = times - times[sent.any((0, 2))].mean()
        trend, slope = (x - weights @ x for x in (lags**2, lags))
        trend, slope = (x / max(weights @ x**2, 1e-9) for x in (trend, slope))
        self._columns, self._age = to_indices(columns), float(weights @ lags**2)
        arrays = mask / max(mask.sum(), 1), lags[:, None] ** 2, trend[:, None], slope[:, None]
        self._weights, self._ages, self._trend, self._slope = (
            to_tensor("t", a, precision) for a in arrays
        )

    def __call__(self, y: Split, h: Split, error: Tensor) -> Tensor:
        """``error``, raised by what ``y`` ``[batch, antennas, places]`` in unit noise shows.

        ``h`` and ``error`` are ``[batch, antennas or 1, streams, symbols, subcarriers]``.
        """
        antennas, spare = h.shape[1], h.shape[1] - h.shape[2]
        if spare < 0:
            return error
        h, claimed = h.map(backend.take, self._columns, -1), backend.take(error, self._columns, -1)
        y, streams = y.map(ops.reshape, (-1, antennas, *h.shape[3:])), h.map(ops.swapaxes, 1, 2)
        x = Equalizer.of(y, streams, streams).zero_forcing()
        shape = -1, 1, *h.shape[2:]
        x = Gaussian(x.mean.map(ops.reshape, shape), ops.reshape(x.variance, shape))
        power = ops.mean(h.abs2(), 1, keepdims=True)
        mean_power, doubt = (ops.mean(z, _GRID, keepdims=True) for z in (power, claimed))
        # Where no pilot tells, the estimate spans nothing, and its error is known.
        is_told = ops.all(claimed < mean_power / 2 + 1, 2, keepdims=True)
        weights = self._weights * ops.cast(is_told, claimed.dtype)
        if spare:
            fitted = (h * x.mean).map(ops.sum, 2)
            seen = ops.sum((y - fitted).abs2(), 1, keepdims=True)[:, :, None] / spare
            aging, flat = self._outside(
                seen, 1 + ops.sum(claimed, 2, keepdims=True), weights, spare
            )
            aging, flat = _UNSEEN * aging * _shares(mean_power), _UNSEEN * flat * _shares(doubt)
            error, doubt = error + aging * self._ages + flat, doubt + aging * self._age + flat
        aging, flat = self._within(x, power, weights)
        share = ops.relu(1 - doubt / (aging * self._age + flat + 1e-9))
        return error + share * (aging * self._ages + flat)

    def _outside(
        self, seen: Tensor, expected: Tensor, weights: Tensor, spare: int
    ) -> tuple[Tensor, Tensor]:
        """The excess power in each spare dimension: its growth with age, and its constant part."""

        def part(excess: Tensor, shape: Tensor) -> Tensor:
            variance = _total(ops.square(expected * weights * shape)) / spare
            return _clear(_total(excess * weights * shape), variance)

        aging = part(seen - expected, self._trend)
        return aging, part(seen - expected - aging * self._ages, 1.0)

    def _within(self, x: Gaussian, power: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The same two parts of the error along each stream's own estimate."""
        z = x.mean.scaled(ops.rsqrt(backend.clip(x.mean.abs2() / _PEAK, 1.0)))
        square, trust = z * z, ops.relu(1 - ops.square(1.5 * x.variance))
        # Data that repeat over time, as test patterns do, would pass for an error.
        repeated = _coherent(z.scaled(self._weights), 1) > _total(z.abs2() * self._weights) / 4
        weights = weights * trust * ops.cast(~repeated, trust.dtype)
        # To first order, the mean of this is the estimate's relative error.
        fourth, shares = square * square, weights / (_total(weights) + 1e-9)
        mean = backend.clip(ops.abs(_total(fourth.real * shares)), _LEAST_FOURTH)
        score = Split((z.abs2() - x.variance) / 2, fourth.imag / (4 * mean))
        # Its mean over the slot only tells the data's power and the constellation's angle.
        score = score - score.scaled(shares).map(_total)
        score = score.scaled(weights * ops.sqrt(power + 1e-12))
        return _coherent(score.scaled(self._slope), self._size), _coherent(score, 1)


def _coherent(x: Split, size: int) -> Tensor:
    """The power of what ``x`` has in common within groups of ``size`` subcarriers."""
    count = x.shape[-1] // size

    def grouped(z: Tensor) -> Tensor:
        z = ops.reshape(ops.sum(z, 3), (-1, 1, z.shape[2], count, size))
        return ops.sum(z, 4, keepdims=True)

    own = count * grouped(x.abs2())
    found = _total(count * x.map(grouped).abs2() - own)
    # A sum of few squares has a longer tail than its variance says.
    return _clear(found, 2 * _total(ops.square(own)))


def _clear(found: Tensor, variance: Tensor) -> Tensor:
    """What was ``found``, as far as it is more than chance."""
    return ops.relu(found - _MARGIN**2 * variance / (ops.abs(found) + 1e-9))


def _total(x: Tensor) -> Tensor:
    return ops.sum(x, _GRID, keepdims=True)


def _shares(x: Tensor) -> Tensor:
    return x / (ops.sum(x, 2, keepdims=True) + 1e-20)
