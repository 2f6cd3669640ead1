"""The samples of 5G's slots, as in TS 38.211, 5.3.1 and 5.4."""

import math
from typing import Any

import numpy as np
from scipy import fft
from sionna.phy.nr import PUSCHTransmitter

from sionna_diffusion.core._checks import check_data, check_number, check_positive
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.nr._description import describe
from sionna_diffusion.nr._dmrs import check_slot_numbers
from sionna_diffusion.nr._iq_files import write_iq
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._grid import check_axes

#: With a multiple of this many samples in an OFDM symbol, every cyclic prefix is whole.
_FFT_STEP, _MAX_FFT_SIZE = 128, 2**15


class Waveform:
    """Turns slots into the standard's baseband samples and back, as NumPy arrays.

    Unlike Sionna's modulator, it has the longer prefix of every half millisecond, the allocation's
    place in the carrier, and the phase compensation. The carrier's centre is at 0 Hz.

    Parameters
    ----------
    transmitter : `UplinkTransmitter`, or a ``PUSCHConfig``
    sample_rate : float
        In Hz, a multiple of 128 times the subcarrier spacing, such as 23.04e6 or 30.72e6.
    carrier_frequency : float
        In Hz, to which the radio is tuned. It sets the phase of each OFDM symbol.

    Examples
    --------
    >>> from sionna.phy.nr import PUSCHConfig
    >>> transmitter = sd.nr.UplinkTransmitter(PUSCHConfig())
    >>> waveform = sd.nr.Waveform(transmitter, 1.92e6, carrier_frequency=3.5e9)
    >>> waveform.modulate(transmitter(2, slot_number=[3, 4])[0], slot_number=[3, 4]).shape
    (1, 1, 3840)
    """

    def __init__(self, transmitter: Any, sample_rate: float, *, carrier_frequency: float) -> None:
        if isinstance(transmitter, PUSCHTransmitter):
            raise ValueError(
                "Sionna's PUSCHTransmitter does not place its slots in a carrier. Give its "
                "PUSCHConfig, and send with an UplinkTransmitter."
            )
        uplink = getattr(transmitter, "_uplink", None)
        self._uplink = uplink = uplink or Uplink(describe(transmitter, standard_dmrs=True))
        slot, width = uplink.description, uplink.is_data.shape[1]
        if slot["first_symbol"] != slot["start_symbol"]:
            raise ValueError(
                "This transmitter numbers its DMRS symbols as Sionna 1 does, which no 5G radio "
                "does. Build an UplinkTransmitter with standard_dmrs=True."
            )
        self.sample_rate = check_positive("sample_rate", sample_rate)
        self.carrier_frequency = check_number("carrier_frequency", carrier_frequency, 0, 1e12)
        (first, count), start = slot["carrier_blocks"], slot["start_block"]
        if not first <= start <= first + count - width // 12:
            raise ValueError(
                f"The allocation has {width // 12} resource blocks from {start} on, and the "
                f"carrier {count} from {first} on. Set n_size_bwp, or carrier.n_size_grid."
            )
        self._bins = np.arange(width) + 12 * (start - first) - 6 * count
        self.fft_size = size = _fft_size(self.sample_rate, slot["subcarrier_spacing"], self._bins)
        self._gain = size / math.sqrt(width)

        # Those of a subframe, which lasts a millisecond.
        per_slot, num_slots = slot["symbols_per_slot"], uplink.num_slots // 10
        prefixes = np.full(per_slot * num_slots, size // 4 if per_slot == 12 else 9 * size // 128)
        if per_slot == 14:
            prefixes[:: 7 * num_slots] += size * num_slots // 128
        ends = np.cumsum(prefixes + size).reshape(num_slots, per_slot)
        allocated = np.s_[:, slot["start_symbol"] : slot["start_symbol"] + slot["num_symbols"]]
        self._edges, self._prefixes = np.r_[0, ends[:, -1]], prefixes.reshape(ends.shape)[allocated]
        #: Where each allocated symbol starts after its prefix, ``[slots, symbols]``.
        self._starts = ends[allocated] - size
        cycles = self.carrier_frequency / self.sample_rate * self._starts
        self._phases = np.exp(-2j * np.pi * (cycles % 1))

    def modulate(self, x: Any, slot_number: Any = None) -> np.ndarray:
        """Returns ``[..., num_samples]`` for slots ``[num_slots, ..., symbols, subcarriers]``.

        ``slot_number`` is as for the transmitter. The samples begin with the first slot, and each
        further one comes at the next time that has its number. Symbols of unit power give samples
        of unit power.
        """
        x = check_data("x", x)
        axes = "num_slots", "num_ofdm_symbols", "num_subcarriers"
        check_axes("x", x, dict(zip(axes, (None, *self._uplink.is_data.shape), strict=True)))
        slots, length = self._schedule(slot_number, len(x))
        samples = np.zeros((*x.shape[1:-2], length), complex)
        for grid, (index, starts) in zip(x, slots, strict=True):
            spectrum = np.zeros((*grid.shape[:-1], self.fft_size), complex)
            spectrum[..., self._bins] = grid * (self._gain * self._phases[index, :, None])
            symbols = np.moveaxis(fft.ifft(spectrum), -2, 0)
            for symbol, start, prefix in zip(symbols, starts, self._prefixes[index], strict=True):
                samples[..., start - prefix : start] = symbol[..., -prefix:]
                samples[..., start : start + self.fft_size] = symbol
        return samples

    def demodulate(self, samples: Any, slot_number: Any = None) -> np.ndarray:
        """The inverse of `modulate`, with one slot for each ``slot_number``."""
        samples = check_data("samples", samples)
        slots, length = self._schedule(slot_number, None)
        if not samples.ndim or samples.shape[-1] < length:
            raise ValueError(
                f"samples has shape {samples.shape}; these slots last {length} samples."
            )
        return np.stack([self._grid(samples[..., self._windows(starts)], i) for i, starts in slots])

    def write(self, path: PathLike, samples: Any) -> float:
        """Writes samples for a signal generator, and returns the gain that gave them a peak of 1.

        The file's extension chooses SigMF (``.sigmf-meta``, with a channel for each port), raw
        floats (``.cf32``, ``.fc32``) or raw integers (``.ci16``, ``.sc16``).
        """
        return write_iq(
            path, check_data("samples", samples), self.sample_rate, self.carrier_frequency
        )

    def _schedule(self, numbers: Any, count: int | None) -> tuple[list[tuple[int, Any]], int]:
        """Each slot's index in its subframe and its `_starts` in the samples, and their length."""
        uplink = self._uplink
        numbers = to_numpy(uplink.slot_number() if numbers is None else numbers)
        count = numbers.size if count is None else count
        if numbers.ndim > 1 or numbers.size not in (1, count) or not count:
            raise ValueError(f"slot_number has shape {numbers.shape}, for {count} slots.")
        numbers = np.resize(check_slot_numbers(uplink, numbers), count).astype(int)
        steps = (np.diff(numbers) - 1) % uplink.num_slots + 1
        subframes, indices = np.divmod(np.cumsum([numbers[0], *steps]), len(self._starts))
        origins = (subframes - subframes[0]) * self._edges[-1] - self._edges[indices[0]]
        slots = [(i, origin + self._starts[i]) for i, origin in zip(indices, origins, strict=True)]
        return slots, origins[-1] + self._edges[indices[-1] + 1]

    @property
    def _advance(self) -> int:
        """A window starts in the middle of the prefix, so that paths may be early or late."""
        return int(self._prefixes.min()) // 2

    def _windows(self, starts: np.ndarray) -> np.ndarray:
        return starts[:, None] - self._advance + np.arange(self.fft_size)

    def _grid(self, windows: np.ndarray, index: int, symbols: Any = slice(None)) -> np.ndarray:
        turns = np.exp(2j * np.pi * self._advance / self.fft_size * self._bins) / self._gain
        return fft.fft(windows)[..., self._bins] * turns / self._phases[index, symbols, None]


def _fft_size(sample_rate: float, spacing: float, bins: np.ndarray) -> int:
    step, least = _FFT_STEP * spacing, math.ceil(max(-bins[0], bins[-1] + 1) / (_FFT_STEP // 2))
    count, start = round(sample_rate / step), f"sample_rate is {sample_rate / 1e6:g} MHz"
    if count < least:
        raise ValueError(
            f"{start}, and this allocation needs {least * step / 1e6:g} MHz or more. Give the rate "
            "in Hz, and check carrier.subcarrier_spacing and carrier.n_size_grid."
        )
    if abs(sample_rate / step - count) > 1e-7 * count or _FFT_STEP * count > _MAX_FFT_SIZE:
        nearest = min(count, _MAX_FFT_SIZE // _FFT_STEP) * step
        raise ValueError(
            f"{start}, which does not fit subcarriers of {spacing / 1e3:g} kHz: it must be a "
            f"multiple of {step / 1e6:g} MHz, such as {nearest / 1e6:g} MHz. Check "
            "carrier.subcarrier_spacing, or resample with scipy.signal.resample_poly."
        )
    return _FFT_STEP * count
