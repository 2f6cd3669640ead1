"""The links: a single carrier through an amplifier, an echo, and a user's recording."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from keras import ops
from scipy import signal
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.signal import Downsampling, RootRaisedCosineFilter, Upsampling, convolve

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_array, as_tensor, qam_points

_ROLL_OFF, _SPAN, _EQUALIZER_TAPS, _MAX_SAMPLES_PER_SYMBOL = 0.25, 32, 21, 16
_ECHO, ECHO_BACKOFF_DB, ECHO_BITS = (1, 0.4j), 3.0, 6
#: Symbols of a recording.
NUM_TRAINING, _MIN_TEST = 30_000, 1000


class SingleCarrierChannel:
    """Pulse shaping, the amplifier at unit output power, matched filter, AWGN, linear equalizer."""

    def __init__(self, amplifier: sd.MemoryPolynomialAmplifier, samples_per_symbol: int) -> None:
        self._amplifier, self._oversampling = amplifier, samples_per_symbol
        self._upsample, self._awgn = Upsampling(samples_per_symbol), AWGN()
        self._pulse = RootRaisedCosineFilter(_SPAN, samples_per_symbol, _ROLL_OFF)
        self._downsample = Downsampling(samples_per_symbol, offset=self._pulse.length - 1)

        x = config.np_rng.choice(qam_points(8), (1, 2**15))
        sent = self._transmit(as_tensor(x))
        self._gain = math.sqrt(x.size / float(np.sum(np.abs(as_array(sent)) ** 2)))
        y = as_array(self._match(sent, x.size))[0]
        # Zero forcing of the linear distortion, which both demappers get alike.
        windows = np.lib.stride_tricks.sliding_window_view(y, _EQUALIZER_TAPS)[:, ::-1]
        margin = _EQUALIZER_TAPS // 2
        taps = np.linalg.lstsq(windows, x[0, margin:-margin], rcond=None)[0]
        self._equalizer = as_tensor(taps)

    def __call__(self, x: Tensor, no: Tensor) -> Tensor:
        y = self._awgn(self._match(self._transmit(x), x.shape[-1]), no)
        return ops.reshape(convolve(y, self._equalizer, padding="same"), ops.shape(x))

    def _transmit(self, x: Tensor) -> Tensor:
        return self._amplifier(self._pulse(self._upsample(x)) * math.sqrt(self._oversampling))

    def _match(self, samples: Tensor, num_symbols: int) -> Tensor:
        return self._downsample(self._pulse(samples * self._gain))[..., :num_symbols]


def samples_per_symbol(x: np.ndarray) -> int:
    """The oversampling that keeps the pulses inside the band that was measured."""
    spectrum = np.sort(signal.welch(x.ravel(), return_onesided=False, detrend=False)[1])[::-1]
    occupied = (1 + np.searchsorted(np.cumsum(spectrum), 0.99 * spectrum.sum())) / len(spectrum)
    return min(math.ceil((1 + _ROLL_OFF) / occupied), _MAX_SAMPLES_PER_SYMBOL)


def simulated_measurements() -> list[np.ndarray]:
    """Band-limited noise through a Rapp amplifier between two echoes, measured at 45 dB."""
    arrays = []
    for count in (40_000, 10_000):
        white, noise = config.np_rng.normal(size=(2, count, 2)) @ [1, 1j]
        x = signal.lfilter(signal.firwin(201, 0.25), 1, white)
        x /= x.std()
        y = as_array(sd.RappAmplifier(6.0)(signal.lfilter([1, 0.05j], 1, x)))
        arrays += [x, signal.lfilter([1, 0, -0.08], 1, y) + 0.004 * noise]
    return arrays


class EchoLink:
    """An echo, then a Rapp amplifier whose output has unit power, then Gaussian noise."""

    def __init__(self) -> None:
        self._amplifier = sd.RappAmplifier(ECHO_BACKOFF_DB)
        self._noise = sd.AdditiveNoise("gaussian")
        sent = self._distort(config.np_rng.choice(qam_points(ECHO_BITS), 2**18))
        self._gain = float(np.mean(np.abs(sent) ** 2)) ** -0.5

    def __call__(self, x: Any, no: Any) -> np.ndarray:
        sent = self._gain * self._distort(as_array(x))
        return as_array(self._noise(sent, no))

    def _distort(self, x: np.ndarray) -> np.ndarray:
        echoed = signal.lfilter(np.array(_ECHO) / np.linalg.norm(_ECHO), 1, x)
        return as_array(self._amplifier(echoed))


def _as_qam(column: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The bits a symbol and each symbol's index, if ``column`` is square QAM of any scale."""
    peak = np.abs([column.real, column.imag]).max()
    for num_bits in (2, 4, 6, 8, 10) if peak else ():
        points, top = qam_points(num_bits), 2 ** (num_bits // 2) - 1
        # On this scale, I and Q are the integers from 0 to top.
        levels, known = (
            (np.stack([z.real, z.imag]) / size + 1) * top / 2
            for z, size in ((column, peak), (points, points.real.max()))
        )
        if np.abs(levels - np.rint(levels)).max() < 0.01:
            table = np.zeros((top + 1, top + 1), int)
            table[tuple(np.rint(known).astype(int))] = np.arange(len(points))
            return num_bits, table[tuple(np.rint(levels).astype(int))]
    return None


def read_recording(path: Path, **reading: Any) -> tuple[int, np.ndarray, np.ndarray, str]:
    """The bits a symbol, the sent indices, the received symbols, and which signal was sent."""
    columns = sd.readers.read_amplifier(path, **reading)
    found = [(place, match) for place, c in enumerate(columns) if (match := _as_qam(c))]
    if len(found) != 1:
        raise ValueError(
            f"{'Both' if found else 'Neither'} of the two signals in {path} "
            f"{'lie' if found else 'lies'} on a square QAM of 4 to 1024 points. Give the sent "
            "symbols as the mapper made them, and the received ones, one for each."
        )
    place, (num_bits, indices) = found[0]
    if len(indices) < NUM_TRAINING + _MIN_TEST:
        raise ValueError(
            f"{path} has {len(indices)} symbols; give at least {NUM_TRAINING + _MIN_TEST}: "
            f"{NUM_TRAINING} to train on, and the others to test on."
        )
    return num_bits, indices, columns[1 - place], ("first", "second")[place]
