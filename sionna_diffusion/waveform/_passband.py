"""OFDMA and single-carrier FDMA, from symbols to real samples and back."""

import math
from typing import Any

import keras
import numpy as np
from sionna.phy.signal import RootRaisedCosineFilter

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import (
    check_choice,
    check_integer,
    check_integers,
    check_number,
    check_positive,
)
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import flatten_batch, from_rows, pad_last, split_last, to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.waveform._pulse import Polyphase, oscillation

_MAX_FFT_SIZE = 2**16


def _allocation(scheme: str, fft_size: int, subcarriers: Any) -> tuple[int, ...]:
    """The indices of the subcarriers, from their number or checked against the scheme."""
    if subcarriers is None or np.ndim(subcarriers) == 0:
        count = max(fft_size // 2, 1) if subcarriers is None else subcarriers
        count = check_integer("subcarriers", count, 1, fft_size)
        subcarriers = {
            # Fixed, so that two modulators agree; NumPy keeps this generator's stream.
            "ofdma": np.sort(np.random.RandomState(0).permutation(fft_size)[:count]),
            "lfdma": fft_size // 2 - count // 2 + np.arange(count),
            "ifdma": fft_size // count * np.arange(count),
        }[scheme]
    indices = check_integers("subcarriers", subcarriers, 0, fft_size - 1)
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"subcarriers is {subcarriers!r:.60}; give at least one, each once.")
    spacing = {"lfdma": 1, "ifdma": fft_size / len(indices)}.get(scheme)
    if spacing and np.any(np.diff(indices) % fft_size != spacing):
        raise ValueError(
            f"subcarriers is {indices!r:.60}; {scheme} needs {len(indices)} subcarriers to ascend "
            f"in steps of {spacing:g}, a whole number."
        )
    return indices


@register
class PassbandModulator(Block):
    """Turns symbols into a real-valued passband OFDM signal.

    It maps them to subcarriers, adds the cyclic prefix, shapes the pulses and moves to the carrier.
    These are equations (2) to (5) and (11) of "Semantic Communications with Discrete-time Analog
    Transmission: A PAPR Perspective", with its set-up as the default. Every step keeps energy, so
    ``no`` means here what it means on a subcarrier.

    Parameters
    ----------
    scheme : "ofdma", "lfdma" or "ifdma"
        The last two are DFT-precoded, on adjacent or on evenly spread subcarriers.
    subcarriers : int or sequence of int, optional
        Their number, by default half of ``fft_size``; or their indices, which ascend with frequency
        and have the carrier at ``fft_size // 2``, as in Sionna. If you give a number, OFDMA takes a
        fixed random set, LFDMA the centre, and IFDMA starts at 0.
    fft_size, cyclic_prefix_length : int
        Any size up to 65,536.
    samples_per_symbol, span_in_symbols, roll_off
        Settings of Sionna's root-raised-cosine filter. A symbol here is one output of the inverse
        DFT.
    symbol_rate, carrier_frequency : float
        The signal must fit between 0 and half the sampling rate.

    Input
    -----
    symbols : [..., n * num_subcarriers], complex
        A packet of ``n`` OFDM symbols.

    Output
    ------
    samples : [..., num_samples(n * num_subcarriers)], real
        They include the filter's ramps at both ends.

    Examples
    --------
    >>> modulator = sd.PassbandModulator("ifdma")
    >>> samples = modulator(np.ones(256, complex))
    >>> samples.shape[-1], modulator.sampling_rate
    (5960, 100000000.0)
    >>> float(sd.evaluation.mse(np.ones(256), sd.PassbandDemodulator(modulator)(samples))) < 1e-5
    True
    """

    def __init__(
        self,
        scheme: str = "ofdma",
        *,
        subcarriers: Any = None,
        fft_size: int = 128,
        cyclic_prefix_length: int = 16,
        samples_per_symbol: int = 10,
        span_in_symbols: int = 20,
        roll_off: float = 0.5,
        symbol_rate: float = 10e6,
        carrier_frequency: float = 25e6,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.scheme = check_choice("scheme", scheme, ("ofdma", "lfdma", "ifdma"))
        self.fft_size = check_integer("fft_size", fft_size, 1, _MAX_FFT_SIZE)
        self.subcarriers = _allocation(scheme, self.fft_size, subcarriers)
        self.num_subcarriers = len(self.subcarriers)
        self.cyclic_prefix_length = check_integer(
            "cyclic_prefix_length", cyclic_prefix_length, 0, self.fft_size
        )
        self.samples_per_symbol = check_integer("samples_per_symbol", samples_per_symbol, 2, 256)
        self.span_in_symbols = check_integer("span_in_symbols", span_in_symbols, 2, 128)
        self.roll_off = check_number("roll_off", roll_off, 0, 1)
        self.symbol_rate = check_positive("symbol_rate", symbol_rate)
        self.carrier_frequency = check_positive("carrier_frequency", carrier_frequency)
        self._carrier = self.carrier_frequency / self.sampling_rate
        if self.band[0] < 0 or self.band[1] > 0.5:
            low, high = (edge * self.sampling_rate for edge in self.band)
            # Below 0 Hz no sampling rate helps, and a band wider than half of it fits no carrier.
            carrier = math.ceil((high - low) / 2 * 1.001)
            top = high if low >= 0 else carrier + (high - low) / 2
            changes = [f"carrier_frequency to {carrier}"] * (low < 0)
            if top > self.sampling_rate / 2:
                changes.append(f"samples_per_symbol to {int(2 * top / self.symbol_rate) + 1}")
            advice = f"raise {' and '.join(changes)}"
            if 2 * top >= 256 * self.symbol_rate:
                advice = f"a radio carrier is not simulated, so use one such as {carrier}"
            raise ValueError(
                f"carrier_frequency is {carrier_frequency:g} Hz, so the signal spans {low:g} to "
                f"{high:g} Hz and would alias. It must lie from 0 to {self.sampling_rate / 2:g} "
                f"Hz: {advice}."
            )

        self._symbol_length = self.fft_size + self.cyclic_prefix_length
        bins = (np.array(self.subcarriers) - self.fft_size // 2) % self.fft_size
        sources = np.full(self.fft_size, self.num_subcarriers)
        sources[bins] = np.arange(self.num_subcarriers)
        self._bins, self._sources = (ops.convert_to_tensor(a, "int32") for a in (bins, sources))
        pulse = RootRaisedCosineFilter(
            self.span_in_symbols, self.samples_per_symbol, self.roll_off, precision="double"
        )
        taps = to_numpy(pulse.coefficients) / np.linalg.norm(to_numpy(pulse.coefficients))
        # The carrier moves into the taps and onto the symbols, so no sample is mixed on its own.
        mixed = math.sqrt(2) * taps * np.exp(2j * np.pi * self._carrier * np.arange(len(taps)))
        self._lowpass = Polyphase(taps[None], self.samples_per_symbol, self._rdtype)
        self._bandpass = Polyphase(
            np.stack([mixed.real, -mixed.imag]), self.samples_per_symbol, self._rdtype
        )
        self._samples = backend.as_graph(self._modulate)

    @property
    def sampling_rate(self) -> float:
        """The sampling rate in Hz."""
        return self.symbol_rate * self.samples_per_symbol

    @property
    def band(self) -> tuple[float, float]:
        """The edges of the channel in the real signal, in cycles a sample."""
        return self._carrier + self.envelope_band[0], self._carrier + self.envelope_band[1]

    @property
    def envelope_band(self) -> tuple[float, float]:
        """The edges of the channel in the envelope, in cycles a sample."""
        half = (1 + self.roll_off) / (2 * self.samples_per_symbol)
        return -half, half

    @property
    def power(self) -> float:
        """The mean power of the samples and of the envelope, for symbols of unit power."""
        return self.num_subcarriers / self.fft_size / self.samples_per_symbol

    def num_samples(self, num_symbols: int) -> int:
        """Counts the samples of a packet of ``num_symbols``, rounded up to whole OFDM symbols."""
        count = -(-num_symbols // self.num_subcarriers)
        return count * self._symbol_length * self.samples_per_symbol + self._lowpass.tail

    def call(self, symbols: Tensor) -> Tensor:
        return from_rows(
            self._samples(split_last("symbols", symbols, self.num_subcarriers)), symbols
        )

    @backend.no_autograph
    def envelope(self, symbols: Tensor) -> Tensor:
        """Returns the complex envelope, which has the same length and power as the real signal."""
        symbols = self._convert("symbols", symbols)
        baseband = self._baseband(split_last("symbols", symbols, self.num_subcarriers))
        return from_rows(baseband.map(self._lowpass.interpolate).joined(), symbols)

    @backend.no_autograph
    def upconvert(self, envelope: Tensor) -> Tensor:
        """Turns a complex envelope into the real signal ``sqrt(2) Re(envelope exp(j w n))``."""
        envelope = Split.of(self._convert("envelope", envelope))
        return (
            math.sqrt(2)
            * (envelope * oscillation(envelope.shape[-1], self._carrier, self._rdtype)).real
        )

    def compute_output_spec(self, symbols: Tensor) -> Tensor:
        """Real, with the samples along the last axis."""
        return keras.KerasTensor(
            (*symbols.shape[:-1], self.num_samples(symbols.shape[-1])), self._rdtype
        )

    def _symbol_phases(self, length: int) -> Split:
        return oscillation(length, self._carrier * self.samples_per_symbol, self._rdtype)

    def _modulate(self, symbols: Tensor) -> Tensor:
        baseband = self._baseband(symbols)
        baseband = baseband * self._symbol_phases(baseband.shape[1])
        return self._bandpass.interpolate(baseband.real, baseband.imag)

    def _baseband(self, symbols: Tensor) -> Split:
        """``[batch, n * (fft_size + cyclic_prefix_length)]``, at the symbol rate."""
        blocks = Split.of(symbols)
        if self.scheme != "ofdma":
            blocks = blocks.fft()
        time = blocks.map(pad_last, 0, 1).map(ops.take, self._sources, 2).ifft()
        time = Split.concatenate([time[..., self.fft_size - self.cyclic_prefix_length :], time], -1)
        return time.map(ops.reshape, (-1, time.shape[1] * self._symbol_length))


def check_modulator(modulator: Any, precision: str) -> PassbandModulator:
    """``modulator``, or its copy in this precision."""
    if not isinstance(modulator, PassbandModulator):
        raise ValueError(f"modulator is a {type(modulator).__name__}; use a PassbandModulator.")
    if modulator.precision == precision:
        return modulator
    return PassbandModulator.from_config(modulator.get_config() | {"precision": precision})


@register
class PassbandDemodulator(Block):
    """Undoes a `PassbandModulator`: down-conversion, matched filter, and the DFTs.

    It does not equalize. Behind a channel with memory, demodulate the same subcarriers as OFDMA,
    equalize, and for LFDMA or IFDMA finish with `DFTDeprecoder`.

    Parameters
    ----------
    modulator : `PassbandModulator`
    delay : int
        Samples to skip, such as ``-l_min`` of Sionna's ``TimeChannel``.

    Input
    -----
    samples : [..., num_samples], real
        What follows the last whole OFDM symbol is ignored.

    Output
    ------
    symbols : [..., n * num_subcarriers], complex
    """

    def __init__(self, modulator: PassbandModulator, *, delay: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.modulator = check_modulator(modulator, self.precision)
        self.delay = check_integer("delay", delay, low=0)
        self._demodulated = backend.as_graph(self._demodulate)

    def call(self, samples: Tensor) -> Tensor:
        if backend.is_complex(samples):
            raise ValueError("samples is complex; for a complex envelope call from_envelope.")
        self._length("samples", samples)
        return from_rows(self._demodulated(flatten_batch(samples, 1)), samples)

    @backend.no_autograph
    def from_envelope(self, envelope: Tensor) -> Tensor:
        """Demodulates a complex envelope into symbols.

        Noise of variance ``no`` on the envelope, as Sionna's ``AWGN`` adds it, gives noise of
        variance ``no`` on the symbols.
        """
        envelope = self._convert("envelope", envelope)
        length, lowpass = self._length("envelope", envelope), self.modulator._lowpass
        rows = Split.of(flatten_batch(envelope, 1)[:, self.delay :])
        return self._symbols(rows.map(lambda part: lowpass.decimate(part, length)[0]), envelope)

    def compute_output_spec(self, samples: Tensor) -> Tensor:
        """Complex, with the symbols along the last axis."""
        count = self._length("samples", samples) // self.modulator._symbol_length
        return keras.KerasTensor(
            (*samples.shape[:-1], count * self.modulator.num_subcarriers), self._cdtype
        )

    def _demodulate(self, rows: Tensor) -> Tensor:
        modulator, length = self.modulator, self._length("samples", rows)
        baseband = Split(*modulator._bandpass.decimate(rows[:, self.delay :], length))
        return self._symbols(baseband * modulator._symbol_phases(length).conj(), rows)

    def _length(self, name: str, samples: Tensor) -> int:
        """The length of the whole OFDM symbols at the symbol rate."""
        modulator = self.modulator
        least = modulator.num_samples(1) + self.delay
        if not len(samples.shape) or (samples.shape[-1] or 0) < least:
            raise ValueError(
                f"{name} has shape {tuple(samples.shape)}; one OFDM symbol takes {least} samples."
            )
        stride = modulator._symbol_length * modulator.samples_per_symbol
        return (1 + (samples.shape[-1] - least) // stride) * modulator._symbol_length

    def _symbols(self, baseband: Split, like: Tensor) -> Tensor:
        modulator = self.modulator
        count = baseband.shape[1] // modulator._symbol_length
        time = baseband.map(ops.reshape, (-1, count, modulator._symbol_length))
        blocks = time[..., modulator.cyclic_prefix_length :].fft().map(ops.take, modulator._bins, 2)
        if modulator.scheme != "ofdma":
            blocks = blocks.ifft()
        symbols = blocks.map(ops.reshape, (-1, count * modulator.num_subcarriers))
        return from_rows(symbols.joined(), like)
