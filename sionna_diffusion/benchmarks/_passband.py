"""Benchmarks of the passband."""

import math
from collections.abc import Iterator

import numpy as np
from sionna.phy.mapping import QAMSource
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from sionna.phy.signal import Downsampling, RootRaisedCosineFilter, Upsampling

from sionna_diffusion import waveform
from sionna_diffusion.benchmarks._timing import Meter, Row, agreement_row
from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import as_complex, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.evaluation import nmse

_PACKET = 256


class SionnaChain:
    """The OFDMA ``modulator``, ``clipper`` and demodulator, built from Sionna's blocks."""

    def __init__(self, modulator: waveform.PassbandModulator, clipper: waveform.Clipper) -> None:
        factor, span = modulator.samples_per_symbol, modulator.span_in_symbols
        size, prefix = modulator.fft_size, modulator.cyclic_prefix_length
        self._clipper, self._num_subcarriers = clipper, modulator.num_subcarriers
        self._placement = to_tensor(
            "placement", np.eye(size, dtype=complex)[list(modulator.subcarriers)], "single"
        )
        self._modulator, self._demodulator = OFDMModulator(prefix), OFDMDemodulator(size, 0, prefix)
        self._filter = RootRaisedCosineFilter(span, factor, modulator.roll_off)
        self._up = Upsampling(factor)
        self._down = Downsampling(
            factor, self._filter.length - 1, _PACKET // modulator.num_subcarriers * (size + prefix)
        )
        cycles = (
            np.arange(modulator.num_samples(_PACKET))
            * modulator.carrier_frequency
            / modulator.sampling_rate
        )
        self._carriers = [
            to_tensor("carrier", math.sqrt(2) * np.exp(s * 2j * np.pi * cycles), "single")
            for s in (1, -1)
        ]

    def __call__(self, x: Tensor) -> Tensor:
        grid = ops.reshape(x, (len(x), -1, self._num_subcarriers)) @ self._placement
        samples = backend.real(self._filter(self._up(self._modulator(grid))) * self._carriers[0])
        mixed = as_complex(self._clipper(samples)) * self._carriers[1]
        grid = self._demodulator(self._down(self._filter(mixed)))
        return ops.reshape(backend.matmul_transposed(grid, self._placement), (len(x), -1))


def _distribution(num_packets: int) -> None:
    modulator, source = waveform.PassbandModulator(), QAMSource(4)
    waveform.measure_papr(lambda n: modulator(source([n, _PACKET])), num_packets, verbose=False)


def rows(meter: Meter) -> Iterator[Row]:
    """Modulating, clipping and demodulating 16-QAM, against Sionna's blocks; and memory."""
    modulator, clipper = waveform.PassbandModulator(), waveform.Clipper(2)
    demodulator, reference = (
        waveform.PassbandDemodulator(modulator),
        SionnaChain(modulator, clipper),
    )
    x = QAMSource(4)([meter.size(200, tiny=4), _PACKET])

    def chain(x: Tensor) -> Tensor:
        return demodulator(clipper(modulator(x)))

    yield from meter.speeds(
        "passband / Sionna's blocks", (chain, reference), [x], len(x), "packets"
    )
    yield agreement_row("passband - Sionna's blocks", float(nmse(reference(x), chain(x))))
    yield from meter.memory("PAPR of 1e5 packets", _distribution, meter.size(10**5, tiny=100))
