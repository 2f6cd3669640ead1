"""When each stream's first path arrives, from the power of its observations over the delays."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import pad_last, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._pilots import Observations
from sionna_diffusion.ofdm._estimation._tiling import Sums
from sionna_diffusion.ofdm._estimation._window import pilot_gap

_NUM_ARCS = 8
#: Of the strongest path's power. The taper's sidelobes lie below it.
_WEAKEST = 2e-3


class Timing:
    """Delays are shares of an OFDM symbol. A stream's *reach* is what its comb resolves."""

    def __init__(self, streams: Sequence[Observations], num_elements: int, precision: str) -> None:
        offsets = [np.round(s.frequencies - s.frequencies[0]).astype(int) for s in streams]
        step = max(np.gcd.reduce(np.concatenate(offsets)), 1)
        count = max(offset[-1] for offset in offsets) // step + 1
        self._length = fft.next_fast_len(max(2 * count, 4 * _NUM_ARCS), real=True)
        self._num_times = num_times = max(len(np.unique(seen.times)) for seen in streams)
        shape = len(streams), num_times, count, max(seen.elements.shape[1] for seen in streams)
        elements, weights = np.zeros(shape, int), np.zeros(shape, complex)
        lone, gaps = np.zeros(shape[:3]), np.zeros((len(streams), 1))
        for stream, (seen, offset) in enumerate(zip(streams, offsets, strict=True)):
            rows = np.unique(seen.times, return_inverse=True)[1]
            combs = [seen.frequencies[rows == row] for row in range(rows.max() + 1)]
            gaps[stream] = gap = max(pilot_gap(comb, step) for comb in combs)
            taper = np.sin(np.pi * (offset + gap) / (offset[-1] + 2 * gap)) ** 2 / seen.variances
            taper *= math.sqrt(self._length / np.sum(taper**2 * seen.variances))
            where, width = (stream, rows, offset // step), seen.elements.shape[1]
            elements[(*where, slice(width))] = seen.elements + stream * num_elements
            weights[(*where, slice(width))], lone[where] = seen.weights * taper[:, None], taper
        self._sums = Sums(elements, weights, precision)

        turns = np.fft.fftfreq(self._length, step) * gaps
        circle = np.exp(2j * np.pi * turns) * ((turns >= -0.5) & (turns < 0.5))
        kernel = np.sum(np.abs(np.fft.fft(lone, self._length)) ** 2, 1)
        blur = np.sum(kernel * circle.real, 1) / np.sum(kernel * np.abs(circle), 1)
        centres = np.arange(_NUM_ARCS) / _NUM_ARCS
        arcs = np.abs((turns[..., None] - centres + 0.5) % 1 - 0.5)
        arcs = (arcs <= np.maximum(arcs.min(1, keepdims=True), 1 / 8)) * (
            np.abs(circle[..., None]) + 1e-9
        )
        moments = np.stack([circle.real, circle.imag, np.abs(circle)], -1)
        arrays = moments, arcs / arcs.sum(1, keepdims=True), np.maximum(blur, 1e-3), 1 / gaps[:, 0]
        self._moments, self._arcs, self._blur, self.reach = (
            to_tensor("constant", array, precision) for array in arrays
        )
        self._turns = to_tensor("turns", np.where(np.abs(circle) > 0, turns, 1.0), precision)
        #: Whether the band is so wide that some delays hold noise alone.
        self.shows_noise: bool = min(len(np.unique(offset)) for offset in offsets) >= 12

    def profile(self, y: Split) -> tuple[Tensor, Tensor]:
        """The power at each delay, and that of the emptiest quarter, which is at least the noise.

        ``y`` is ``[batch, antennas, streams, elements]``, and both are ``[batch, streams, ...]``.
        """
        seen = self._sums(y)
        spectrum = seen.map(pad_last, 0, self._length - seen.shape[-1]).ifft()
        power = ops.mean(ops.sum(spectrum.abs2(), 3), 1)
        return power, -backend.maximum(-ops.sum(power[..., None] * self._arcs, 2), 2)

    def __call__(self, y: Split, share: float = 1.0) -> tuple[Tensor, Tensor]:
        """The first arrival, and the delay to undo: 0 where the paths suit the windows as they are.

        The first arrival is the mean delay less the delay spread, as in an exponential profile.
        ``y`` has unit noise, and the windows cover this ``share`` of the reach.
        """
        power, floor = self.profile(y)
        count = y.shape[1] * self._num_times
        threshold = (1 + self.shows_noise * ops.relu(floor - 1)) * (
            1 + 4 / math.sqrt(count) + 4 / count
        )
        power = ops.relu(power - threshold[..., None])
        real, imag, total = ops.unstack(ops.sum(power[..., None] * self._moments, 2), axis=-1)
        # Without any evidence, a path at delay 0 is assumed.
        real, total = real + 1e-3 * self._blur, total + 1e-3
        mean = ops.arctan2(imag, real) / (2 * math.pi)
        coherence = (real * real + imag * imag) / ops.square(total * self._blur)
        spread = ops.sqrt(-ops.log(ops.clip(coherence, 0.5, 0.9999))) / (2 * math.pi)
        first = mean - spread
        # A weak path may come well before the strong ones, and must stay within the window.
        is_path = (power > _WEAKEST * backend.peak(power, 2)) & (self._turns > -share / 16)
        onset = -backend.maximum(ops.where(is_path, -self._turns, -1.0), 2)
        delay = ops.minimum(first, onset)
        suits = (
            ((mean > -0.02 * share) | (first > 0)) & (delay > -0.1 * share) & (delay < 0.08 * share)
        )
        # Scattered paths that seem this early are late ones that have wrapped around, and paths
        # that fill the whole reach have no mean.
        suits = suits | ((first < -0.38) & (spread > 0.08)) | (coherence < 0.4)
        return first * self.reach, ops.where(suits, 0 * delay, delay) * self.reach
