"""The channel over time: a few modes on the symbols with pilots, extended to all symbols."""

import math

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor

_NUM_SPREADS = 16
_SYMBOLS_PER_MODE = 5
#: Of a slope's noise over the slot, up to which the network is trained to judge it.
_MAX_GAIN = 6


def time_modes(times: np.ndarray, is_coarse: bool = False) -> np.ndarray:
    """Orthogonal polynomials of mean square 1 on ``times``, as columns: mean, slope, and so on.

    With ``is_coarse``, adjacent symbols count as one, since their slope is mostly noise.
    """
    span = times[-1] - times[0]
    needed = int(span // _SYMBOLS_PER_MODE) + 1
    num_bursts = 1 + int((np.diff(times) > 1.5).sum())
    count = min(num_bursts if is_coarse else len(times), max(2, needed, min(num_bursts, 4)))
    scaled = 2 * (times - times[0]) / max(span, 1) - 1
    basis, triangle = np.linalg.qr(np.polynomial.legendre.legvander(scaled, count - 1))
    return basis * np.sign(np.diag(triangle)) * math.sqrt(len(times))


class Motion:
    """Wiener interpolation over time, at the Doppler spread that the modes' energies show.

    ``assumed`` is the spread in radians per symbol where pilots in one symbol cannot show it.
    Pilots close together show a slope, but the slot magnifies its noise: it `extrapolates`.
    """

    def __init__(
        self, times: np.ndarray, modes: np.ndarray, num_symbols: int, assumed: float, precision: str
    ) -> None:
        self.num_modes, distances = modes.shape[1], np.arange(num_symbols) - times.mean()
        self.extrapolates = self.num_modes == 2 and np.mean(distances**2) > _MAX_GAIN * times.var()
        #: The slope's energy over the mean's, at the ``assumed`` spread.
        self.least_ratio = float(assumed**2 * times.var())
        if self.num_modes == 1:
            spreads = np.array([assumed])
        else:
            span = 2 * np.abs(distances).max() if self.extrapolates else np.ptp(times)
            spreads = np.geomspace(0.03 / span, 1.2 * self.num_modes / np.ptp(times), _NUM_SPREADS)
        tables = [_interpolation(times, modes, num_symbols, spread) for spread in spreads]
        extensions, unexplained, energies = map(np.array, zip(*tables, strict=True))
        if self.num_modes > 1:
            unexplained[0] = 0
        #: How much each mode's error grows on its way to all symbols, in a slow channel.
        self.gains = (extensions[0] ** 2).mean(0)
        ratios = np.log(np.maximum(energies[:, 1:].sum(1) / energies[:, 0], 1e-12))
        self._ratios = to_tensor("ratios", ratios, precision)
        self._extensions = to_tensor("extensions", extensions.reshape(len(spreads), -1), precision)
        self._unexplained = to_tensor("unexplained", unexplained, precision)
        self._ranks = to_tensor("ranks", np.arange(len(spreads)), precision)

    def __call__(self, energies: Tensor) -> tuple[Tensor, Tensor]:
        """From ``[batch, modes]``: the modes on all symbols, and the share of power they miss."""
        ratio = ops.sum(energies[:, 1:], 1, keepdims=True) / (energies[:, :1] + 1e-9)
        low, high = self._ratios[:-1], self._ratios[1:]
        passed = (ops.log(ratio + 1e-12) - low) / (high - low)
        rank = ops.sum(ops.relu(passed) - ops.relu(passed - 1), 1, keepdims=True)
        weights = ops.relu(1 - ops.abs(rank - self._ranks))
        extension = backend.matmul(weights, self._extensions)
        shape = (-1, self._unexplained.shape[1], self.num_modes)
        return ops.reshape(extension, shape), backend.matmul(weights, self._unexplained)


def _interpolation(
    times: np.ndarray, modes: np.ndarray, num_symbols: int, spread: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The interpolator, its error and the modes' energies, for a Gaussian Doppler spectrum."""

    def with_modes(instants: np.ndarray) -> np.ndarray:
        return np.exp(-((spread * (instants[:, None] - times)) ** 2) / 2) @ modes / len(times)

    cross = with_modes(np.arange(num_symbols))
    covariance = modes.T @ with_modes(times) / len(times)
    extension = np.linalg.solve(covariance + 1e-13 * np.eye(len(covariance)), cross.T).T
    return extension, np.maximum(1 - (extension * cross).sum(1), 0), np.diag(covariance)
