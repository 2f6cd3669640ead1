"""The terms of which a transmitter's distortion is a weighted sum, given uncertain symbols.

The curves are ``u exp(-a |u|^2)`` of the time signal ``u``. They stay bounded, and their mean for
``u = m + noise`` of variance ``v`` is ``m exp(-a |m|^2 / (1 + a v)) / (1 + a v)^2``.
"""

import math

import numpy as np
from scipy import fft

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import pad_last
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._detection._layout import Layout

_RATES = np.array([0.0, 0.07, 0.25, 0.7, 2.0])
NUM_CURVES = len(_RATES) - 1
_LINEAR, _IMAGE, _CURVE = 0, 1, 2
_FILTERED = _CURVE + NUM_CURVES
#: Each term's signal, the degree of the filter after it, the order of the product that it is
#: closest to, and the prior variance of its weight. The first only takes up the gain.
TERMS = (
    (_LINEAR, 0, 1, 1.0),
    (_IMAGE, 0, 1, 1e-2),
    (_IMAGE, 1, 1, 1e-3),
    *((_CURVE + k, 0, 3 + 2 * k, 3e-2 / 5**k) for k in range(NUM_CURVES)),
    (_CURVE, 1, 3, 1e-3),
    (_CURVE, 2, 3, 1e-3),
    (_CURVE, 3, 3, 3e-4),
    (_CURVE + 1, 1, 5, 3e-4),
    (_FILTERED, 0, 3, 1e-3),
)
SIGNALS, DEGREES, ORDERS, VARIANCES = map(np.array, zip(*TERMS, strict=True))
IS_IMAGE, IS_CURVE = SIGNALS == _IMAGE, SIGNALS >= _CURVE
IS_MEMORYLESS = IS_CURVE & (DEGREES == 0) & (SIGNALS < _FILTERED)


def _orthonormal() -> np.ndarray:
    """``[curves, rates]``: mixes that are uncorrelated with a Gaussian signal and each other."""
    return np.linalg.inv(np.linalg.cholesky((1 + _RATES[:, None] + _RATES) ** -2))[1:]


def curves(amplitudes: np.ndarray) -> np.ndarray:
    """``[curves, amplitudes]``: the gain that each curve adds."""
    return _orthonormal() @ np.exp(-_RATES[:, None] * amplitudes**2)


class Terms:
    """The model runs at about ``oversampling`` times the grid's bandwidth."""

    def __init__(self, layout: Layout, oversampling: int) -> None:
        self._layout, size = layout, layout.size
        self._length = size if oversampling == 1 else fft.next_fast_len(oversampling * size, True)
        self._gain = math.sqrt(self._length / layout.num_subcarriers)
        positions = (2 * layout.used - layout.used[0] - layout.used[-1]) / max(
            np.ptp(layout.used), 1
        )
        filters = np.polynomial.legendre.legvander(positions, DEGREES.max()).T
        filters = filters * np.sqrt(2 * np.arange(len(filters)) + 1)[:, None]
        self._filters, self._slope = (
            layout.constant(filters[DEGREES, None]),
            layout.constant(filters[1]),
        )
        self._signals = ops.convert_to_tensor(SIGNALS.astype(np.int32))
        self._rates, self._mixes = layout.constant(_RATES[:, None]), layout.constant(_orthonormal())
        # The share of a product's power that falls in the band, which shrinks with its order.
        in_band = np.where((oversampling > 1) & IS_CURVE, 1.2 / np.sqrt(ORDERS), SIGNALS != _LINEAR)
        self._in_band, self._orders = layout.constant(in_band), layout.constant(ORDERS)

    def __call__(self, x: Split, variance: Tensor) -> Split:
        """``[rows, terms, symbols, subcarriers]`` for ``x`` ``[rows, symbols, subcarriers]``.

        Its ``variance`` is that of each OFDM symbol's time signal, ``[rows, symbols]``.
        """
        u, filtered = (self._to_time(signal)[:, :, None] for signal in (x, x.scaled(self._slope)))
        spread = 1 / (1 + self._rates * variance[..., None, None])
        means = ops.exp(backend.clip(u.abs2() * (-self._rates * spread), -40.0))
        gains = backend.matmul(self._mixes * ops.swapaxes(spread * spread, 2, 3), means)
        added = Split.concatenate([u.scaled(gains), filtered.scaled(gains[:, :, :1])], 2)
        added = self._to_frequency(added).map(ops.swapaxes, 1, 2)
        signals = Split.concatenate([x[:, None], self._layout.image(x)[:, None], added], 1)
        return signals.map(backend.take, self._signals, 1).scaled(self._filters)

    def unknown_share(self, variance: Tensor) -> Tensor:
        """``[rows, symbols, terms]``: the power of each term that its mean leaves."""
        known = backend.clip(1 - variance, 1e-3, 1.0)[..., None]
        return self._in_band * (1 - ops.exp(self._orders * ops.log(known)))

    def _to_time(self, x: Split) -> Split:
        # Not centred on DC: a shift in frequency changes no amplitude.
        spectrum = x.scaled(self._gain).map(self._layout.with_nulls)
        return spectrum.map(pad_last, 0, self._length - self._layout.size).ifft()

    def _to_frequency(self, u: Split) -> Split:
        spectrum = Split(*backend.fft(u.real, u.imag))[..., : self._layout.size]
        return spectrum.map(self._layout.without_nulls).scaled(self._length**-0.5 / self._gain)
