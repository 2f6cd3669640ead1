"""Finds slots in samples by their DMRS, and then their timing and frequency offset."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from sionna_diffusion.nr._waveform import Waveform

#: The search uses this many subcarriers at most, which bounds its time.
_MAX_WIDTH = 288
#: The frequency offsets that it tries, and those tried around the best, in subcarrier spacings.
_COARSE, _FINE = np.array([0, -1 / 3, 1 / 3]), np.arange(-60, 61) / 200
#: One DMRS position gives a rough offset. The receiver finds what is left within these steps.
_AROUND = np.array([0, -0.06, 0.06, -0.12, 0.12])
#: The chance that noise as long as a slot is taken for one.
_FALSE_ALARM = 1e-5


class Match(NamedTuple):
    """``start`` is the sample at which the first allocated symbol starts after its prefix."""

    start: int
    slot_number: int
    #: In subcarrier spacings.
    offset: float


class Finder:
    """Correlates with each DMRS symbol of each slot of a frame, within the allocation's band."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, uplink = waveform, waveform._uplink
        self._symbols, size = uplink.dmrs_symbols, waveform.fft_size
        #: With transform precoding all slots have the same DMRS.
        numbers = [uplink.slot_number()] if uplink.is_spread else range(uplink.num_slots)
        self._pilots = {number: uplink.pilots(number)[0, self._symbols] for number in numbers}
        #: From the start of the first allocated symbol to that of each.
        self.lags = waveform._starts[0] - waveform._starts[0, 0]
        self.span = int(self.lags[-1]) + size

        skipped = max(len(waveform._bins) - _MAX_WIDTH, 0) // 2
        self._band = np.s_[skipped : skipped + _MAX_WIDTH]
        self._width = len(waveform._bins[self._band])
        self._centre = waveform._bins[self._band][self._width // 2]
        self._size = fft.next_fast_len(3 * self._width // 2)
        #: A piece has a margin on each side, in which a better match for the same slot may lie.
        count = 2 ** math.ceil(math.log2(8 * (self.span / size + 1)))
        self.length, self.margin = count * size, 2 * self.span + size
        spectra = np.zeros((len(numbers), len(self._symbols), self._size), complex)
        bins = np.arange(self._width) - self._width // 2
        spectra[..., bins] = np.array(list(self._pilots.values()))[..., self._band]
        symbols = fft.ifft(spectra)
        symbols /= np.linalg.norm(symbols, axis=-1, keepdims=True)
        turns = np.exp(2j * np.pi * _COARSE[:, None] * np.arange(self._size) / self._size)
        templates = fft.fft(symbols[:, None] * turns[:, None], count * self._size)
        self._templates = templates.conj().astype(np.complex64)
        self._chance = _FALSE_ALARM / (14 * self._size * len(numbers) * len(_COARSE))

    def __call__(self, piece: np.ndarray) -> list[Match]:
        """The matches in ``[antennas, length]``. Those in the margins are not to be trusted."""
        total, size = self._templates.shape[-1], self._size
        count, ratio = total // size, size / self._waveform.fft_size
        bins = np.arange(-(self._width // 2) * count - count, self._width // 2 * count + 1)
        spectrum = np.zeros((len(piece), total), np.complex64)
        piece = piece / (np.abs(piece).max() or 1)
        spectrum[:, bins] = fft.fft(piece).take(bins + self._centre * count, -1, mode="wrap")
        power = np.abs(fft.ifft(spectrum)).astype(float) ** 2
        energy = size * ndimage.uniform_filter1d(power, size, mode="wrap", origin=-(size // 2))
        # The floor keeps silence, which holds only what the band's edges leak, from matching.
        inverse = (1 / (energy + 1e-6 * energy.max() + 1e-30)).astype(np.float32)
        lags = np.rint(self.lags[self._symbols] * ratio).astype(int)

        # In noise each term is exponential, whatever the noise's power.
        scores = np.zeros((*self._templates.shape[:2], total), np.float32)
        for own, weights in zip(spectrum, inverse, strict=True):
            for templates, lag in zip(np.moveaxis(self._templates, 2, 0), lags, strict=True):
                shares = np.abs(fft.ifft(templates * own)) ** 2 * weights
                scores -= np.roll(np.log1p(-np.minimum(shares, 0.999)), -lag, -1)
        scores = (self._width - 1) * scores.reshape(-1, total)
        best, numbers = scores.max(0), list(self._pilots)
        radius = round(self.span * ratio) - size // 2
        is_peak = best == ndimage.maximum_filter1d(best, 2 * radius + 1)
        is_peak &= best > special.gammainccinv(len(lags) * len(piece), self._chance)
        found = [(t, *divmod(scores[:, t].argmax(), len(_COARSE))) for t in np.flatnonzero(is_peak)]
        return [
            Match(round(t / ratio), numbers[slot], _COARSE[offset]) for t, slot, offset in found
        ]

    def refined(self, piece: np.ndarray, match: Match) -> list[Match]:
        """To the sample, with the likeliest frequency offsets first.

        The phase between DMRS symbols repeats with the offset, and the leakage between subcarriers
        tells those repeats apart only weakly.
        """
        waveform, size = self._waveform, self._waveform.fft_size
        places = waveform._windows(self.lags[self._symbols])
        offsets, index = match.offset + _FINE, match.slot_number % len(waveform._starts)
        turns = np.exp(-2j * np.pi * offsets[:, None, None, None] * places / size)
        grids = waveform._grid(piece[:, match.start + places] * turns, index, self._symbols)
        h = np.sum(grids * self._pilots[match.slot_number].conj(), 2)
        delays = np.arange(-waveform._advance, waveform._advance + 1)
        profiles = np.sum(np.abs(fft.ifft(h, size)[..., delays]) ** 2, 1)
        fits = profiles.sum(1)
        peaks = np.flatnonzero(fits == ndimage.maximum_filter1d(fits, 3))
        peaks = peaks[np.argsort(-fits[peaks])][:3]
        start = match.start + int(delays[profiles[peaks[0]].argmax()])
        found = offsets[peaks[fits[peaks] > 0.8 * fits.max()]]
        if np.ptp(self._symbols) < 2:
            found = found[0] + _AROUND
        return [Match(start, match.slot_number, offset) for offset in found]
