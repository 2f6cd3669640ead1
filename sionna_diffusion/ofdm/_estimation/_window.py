"""The linear model of one window of subcarriers, in the cheapest real form that it has.

The channel of a beam is a sum over *cells*, each a time mode and a delay. The observations are
``features @ cells`` plus white noise. Where every symbol has the same pilots, each mode is a
block of its own. Where they are also symmetric in frequency, the features can be made real, and
the real and imaginary parts share one matrix of half the size.
"""

import math

import numpy as np

from sionna_diffusion.core._matrices import embedded
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._motion import Motion, time_modes
from sionna_diffusion.ofdm._estimation._pilots import Observations

_OVERSAMPLING = 2
_MIN_DELAYS = 8
#: Staggered pilots would confuse motion with delays beyond those that this comb resolves.
_STAGGERED_GAP = 6
_NUM_PROBES = 13


def real_basis(size: int) -> np.ndarray:
    """A unitary matrix that makes a vector real if its mirror image is its conjugate."""
    identity = np.eye(size)
    return ((1 + 1j) * identity + (1 - 1j) * identity[::-1]) / 2


def is_separable(seen: Observations) -> bool:
    """Whether each symbol with pilots has them at the same subcarriers, with the same power."""
    count = len(np.unique(seen.times))
    if len(seen.times) != count * len(np.unique(seen.frequencies)):
        return False
    arrays = seen.subcarriers, seen.shares, seen.variances[:, None]
    stacks = (array.reshape(-1, count, array.shape[1]) for array in arrays)
    return all(np.allclose(stack, stack[:, :1], 1e-4, 1e-6) for stack in stacks)


def is_symmetric(seen: Observations) -> bool:
    """Whether the observations are separable, and mirror each other about their centre."""
    if not is_separable(seen):
        return False
    centre = (seen.frequencies[0] + seen.frequencies[-1]) / 2
    spectra = _spectra(seen, centre, np.array([0.0123, 0.171])) / np.sqrt(seen.variances)[:, None]
    return np.allclose(spectra, spectra[::-1].conj(), 0, 1e-5 * np.abs(spectra).max())


def pilot_gap(frequencies: np.ndarray, width: int) -> float:
    """The spacing of a comb that resolves the same delays; ``width`` for a single pilot."""
    gaps = np.diff(np.unique(frequencies))
    if not len(gaps):
        return width
    small, large = (
        np.percentile(gaps, 25, method="lower"),
        np.percentile(gaps, 90, method="nearest"),
    )
    return float(large if small == large else 1.25 * large)


def _spectra(seen: Observations, centre: float, delays: np.ndarray) -> np.ndarray:
    """What each observation shows of a path at each delay."""
    turns = (seen.subcarriers - centre)[..., None] * delays
    return (seen.shares[..., None] * np.exp(-2j * np.pi * turns)).sum(1)


class Window:
    """The constants for observations ``seen`` and the subcarriers ``outputs`` that they serve.

    The delays are those that a comb of spacing ``least_gap`` resolves, if ``seen`` resolves more.
    Without ``num_symbols``, the caller has changed from symbols to modes: each time is one mode.
    """

    def __init__(
        self,
        seen: Observations,
        outputs: np.ndarray,
        least_gap: float,
        num_symbols: int | None,
        doppler: float,
        precision: str,
        is_coarse: bool = False,
    ) -> None:
        self._precision = precision
        times, rows = np.unique(seen.times, return_inverse=True)
        self.motion, modes = None, np.eye(len(times)) * math.sqrt(len(times))
        if num_symbols is not None:
            modes = time_modes(times, is_coarse)
            self.motion = Motion(times, modes, num_symbols, doppler, precision)
        self.is_separable = is_separable(seen)
        self.extrapolates = bool(self.is_separable and self.motion and self.motion.extrapolates)
        self.num_modes, self.num_observations = modes.shape[1], len(rows)
        self.num_blocks = self.num_modes if self.is_separable else 1
        self.num_sides = 2 if is_symmetric(seen) else 1

        low, high = seen.frequencies[[0, -1]]
        gap = pilot_gap(seen.frequencies, len(outputs))
        centre, span = (low + high) / 2, high - low + gap
        reach = 1 / max(gap, least_gap, 0 if self.is_separable else _STAGGERED_GAP)
        self.num_pilots = len(np.unique(seen.frequencies))
        self.num_delays = max(round(_OVERSAMPLING * span * reach), _MIN_DELAYS)
        #: How many cells share the noise of one resolved delay.
        self.redundancy = self.num_delays / min(span * reach, self.num_pilots)
        # An eighth of the delays are negative, for a receiver whose timing is late.
        cells = np.arange(self.num_delays) - self.num_delays // 8
        delays = cells * reach / self.num_delays
        #: The delays before the first path and the latest ones, which show that others wrap around.
        self.ends = self._real(np.stack([cells < -3, cells >= len(cells) // 2], -1))
        self.has_gaps, self.is_cancelled = gap > 1, least_gap > 0
        self.positions = self._real(np.stack([np.arcsinh(cells / 4) / 3, cells / len(cells)], -1))

        # Cells are counted in units of the noise that a lone path's estimate would have.
        self.unit = float(np.sum(1 / seen.variances)) ** -0.5
        self.whitening = self._real(seen.variances**-0.5)
        spectra = _spectra(seen, centre, delays) * self.unit / np.sqrt(seen.variances)[:, None]
        features = (modes[rows][..., None] * spectra[:, None]).reshape(len(rows), -1)
        taper = np.cos(np.pi * (seen.frequencies - centre) / (span + gap)) ** 2
        taper /= math.sqrt(np.sum(taper**2 * np.abs(spectra[:, len(cells) // 8]) ** 2))
        self.taper = self._real(taper)
        self._set_blocks(features, modes)
        self._set_outputs(outputs - centre, delays, 0.75 * span + gap / 2)

        self.pilot_times = self._real(seen.times - times.mean())
        self.symbol_times = self._real(np.arange(num_symbols or 0) - times.mean())
        self.time_spread = float(times.std())
        self.mode_gains = self._real(np.log(self.motion.gains) / 3 if self.motion else 0 * modes[0])
        lags = cells[:, None] - cells
        sides = [np.exp(-np.abs(lags) / 8) * (sign * lags > 0) / 8 for sign in (1, -1)]
        self.smoothing = self._real(np.concatenate(sides, 1))

    def _real(self, array: np.ndarray) -> Tensor:
        return to_tensor("constant", array, self._precision)

    def _set_blocks(self, features: np.ndarray, modes: np.ndarray) -> None:
        """Sets `analysis`, which takes observations to blocks, and a block's `features`."""
        analysis = np.eye(len(features), dtype=complex)
        if self.is_separable:
            along = real_basis(self.num_pilots) if self.num_sides == 2 else np.eye(self.num_pilots)
            analysis = np.einsum("tm,ij->mijt", modes / math.sqrt(len(modes)), along)
            analysis = analysis.reshape(-1, len(features))
            features = analysis[: self.num_pilots] @ features[:, : self.num_delays]
        self.analysis = Split.constant(analysis.T, REAL_DTYPES[self._precision])
        self.features = self._real(features.real if self.num_sides == 2 else embedded(features))

    def _set_outputs(self, offsets: np.ndarray, delays: np.ndarray, limit: float) -> None:
        """Sets `synthesis`, from delays to subcarriers, and the `probes` of its error."""
        # Further out, the grid of delays would repeat the window.
        is_blind = np.abs(offsets) > limit
        self.is_blind = self._real(is_blind)
        synthesis = np.exp(-2j * np.pi * delays[:, None] * offsets) * ~is_blind
        self.synthesis = Split.constant(synthesis, REAL_DTYPES[self._precision])

        # Dense at the edges, where the error rises.
        angles = np.linspace(0, np.pi, _NUM_PROBES)
        probes = offsets[~is_blind][0] + np.ptp(offsets[~is_blind]) * (1 - np.cos(angles)) / 2
        spread = [np.interp(offsets, probes, row) for row in np.eye(_NUM_PROBES)]
        self.spread = self._real(np.array(spread))
        spectra = np.exp(-2j * np.pi * delays[:, None] * probes)
        spectra = np.kron(np.eye(self.num_modes // self.num_blocks), spectra)
        pairs = np.stack([spectra.real, -spectra.imag], self.num_sides)
        self.probes = self._real(pairs.reshape(2 // self.num_sides * len(spectra), -1))
