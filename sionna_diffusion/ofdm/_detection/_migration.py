"""Opens a detector of format version 1, whose model of the hardware had other weights.

Random symbols go through the stored model, and today's terms are fitted to what comes out. The
other stored parts corrected one slot's pilots, which the loop now does in each slot.
"""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._fit import Seen
from sionna_diffusion.ofdm._detection._layout import Layout

_KNOTS, _NUM_SHAPES, _NUM_SYMBOLS = 0.15 * np.arange(24), 16, 2**15


class Version1(keras.Layer):
    """Takes the place of the stored model while a file loads, and gives ``learn`` its output."""

    def __init__(self, layout: Layout, oversampling: int, learn: Callable[[list[Seen]], None]):
        super().__init__()
        self.distortion = _Distortion(layout, oversampling, learn)

    def load_own_variables(self, store: Any) -> None:
        """These were the powers of the distortion, which follow from its weights."""


class _Distortion(keras.Layer):
    def __init__(self, layout: Layout, oversampling: int, learn: Callable[[list[Seen]], None]):
        super().__init__()
        self._layout, self._length, self._learn = layout, oversampling * layout.size, learn

    def load_own_variables(self, store: Any) -> None:
        """It added ``linear(x) + after(curves(|u|) u)``, for the signal u of ``x + before(x)``."""
        layout, rng = self._layout, np.random.default_rng(0)
        before, curves, after, linear = (store[str(i)][0] + 1j * store[str(i)][1] for i in range(4))
        count = math.ceil(_NUM_SYMBOLS / layout.is_data[0].size)
        x = np.zeros((count * layout.num_symbols, layout.num_streams, layout.size), complex)
        x[..., layout.used] = np.exp(2j * np.pi * rng.random(x[..., layout.used].shape))
        gain = self._length / math.sqrt(layout.num_subcarriers)
        u = gain * np.fft.ifft(x + self._filtered(before, x), self._length)
        branches = [
            np.fft.fft(np.interp(np.abs(u[:, stream]), _KNOTS, curve) * u[:, stream]) / gain
            for stream in range(layout.num_streams)
            for curve in curves[stream]
        ]
        amplified = self._filtered(after, np.stack(branches, 1)[..., : layout.size])
        sent = x + self._filtered(linear, x) + amplified
        shape = count, layout.num_symbols, layout.num_streams, -1
        pair = [
            layout.complex(a[..., layout.used].reshape(shape).swapaxes(1, 2)) for a in (x, sent)
        ]
        self._learn([Seen(pair[0], Gaussian(pair[1], 0 * pair[1].real))])

    def _filtered(self, taps: np.ndarray, x: np.ndarray) -> np.ndarray:
        """``taps`` is ``[transmitters, outputs, inputs and then their images, polynomials]``."""
        size, used = self._layout.size, self._layout.used
        count = min(_NUM_SHAPES, -(-len(used) // 3))
        positions = (2 * used - used[0] - used[-1]) / max(np.ptp(used), 1)
        shapes = np.zeros((size, count))
        shapes[used] = np.polynomial.legendre.legvander(positions, count - 1)
        responses = taps[..., :count] @ (shapes * np.sqrt(2 * np.arange(count) + 1)).T
        x = x.reshape(len(x), len(taps), -1, size)
        images = np.pad(x, [(0, 0)] * 3 + [(0, 1)])[..., 2 * (size // 2) - np.arange(size)].conj()
        outputs = np.einsum("toik,ntik->ntok", responses, np.concatenate([x, images], 2))
        return outputs.reshape(len(x), -1, size)
