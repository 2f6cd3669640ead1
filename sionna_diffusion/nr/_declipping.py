"""Undoes a recorder's clipping, whatever its shape, from the samples that it left alone."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage
from scipy.sparse import linalg

#: As shares of the peak. A limit on I and Q apart begins at 0.71 of its corners.
_THRESHOLDS = 0.85, 0.75, 0.65
#: With fewer samples above a threshold, nothing was clipped. With more, too few are left.
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.6
_NUM_ROUNDS, _NUM_ITER, _DYNAMIC_RANGE = 16, 30, 1e5


def declipped(windows: np.ndarray) -> Iterator[np.ndarray]:
    """``[antennas, symbols, fft_size]`` as they are, and then with ever more peaks estimated."""
    yield windows
    sizes = np.abs(windows)
    for threshold in _THRESHOLDS:
        is_lost = sizes > threshold * sizes.max((1, 2), keepdims=True)
        if _LEAST_SHARE < is_lost.mean() < _MOST_SHARE:
            yield _filled(windows, is_lost)


def _filled(windows: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """The LMMSE estimate of the lost samples, in turn with the spectrum that is its prior."""
    windows, count = windows.astype(complex), int(is_lost.sum())
    for _ in range(_NUM_ROUNDS):
        power = np.mean(np.abs(fft.fft(windows)) ** 2, (0, 1))
        power = ndimage.uniform_filter1d(power, 3, mode="wrap")
        weights = 1 / (power / power.max() + 1 / _DYNAMIC_RANGE)

        def whitened(lost: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            signal = np.zeros_like(windows)
            signal[is_lost] = lost
            return fft.ifft(weights * fft.fft(signal))[is_lost]

        slope = fft.ifft(weights * fft.fft(windows))[is_lost]
        operator = linalg.LinearOperator((count, count), whitened, dtype=complex)
        windows[is_lost] -= linalg.cg(operator, slope, maxiter=_NUM_ITER)[0]
    return windows
