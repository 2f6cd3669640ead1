"""Decodes the recording of a lab link."""

import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import fft

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._constellation import nearest_points
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.nr._declipping import declipped
from sionna_diffusion.nr._modulator import Modulator
from sionna_diffusion.nr._receiver import JointReceiver
from sionna_diffusion.nr._recorded_slot import RecordedSlot
from sionna_diffusion.nr._synchronization import Finder, Match
from sionna_diffusion.nr._waveform import Waveform
from sionna_diffusion.readers._signals import iq_pieces

#: ``(start, stop) -> [antennas, samples]``
Read = Callable[[int, int], np.ndarray]


def decode_recording(
    samples: Any,
    sample_rate: float,
    config: Any,
    *,
    carrier_frequency: float,
    verbose: bool = True,
    **reading: Any,
) -> Iterator[RecordedSlot]:
    """Finds and decodes one user's PUSCH slots in a recording, and yields each `RecordedSlot`.

    It finds each slot's number, timing and frequency offset, which may be up to half a subcarrier
    spacing. Where the recorder has clipped, it also tries to undo that. A slot that the recording
    holds only in part is left out, and a recording without any slot is an error.

    Parameters
    ----------
    samples : complex [num_samples] or [num_antennas, num_samples], or a file for `readers.read_iq`
        At any scale. A raw, SigMF or ``.iq.tar`` file is read in pieces.
    sample_rate, carrier_frequency : float
        As for `Waveform`. The recording is centred on the carrier.
    config : ``PUSCHConfig``, or an `UplinkTransmitter` for shaping or transform precoding
        It has the user's allocation and identities. Its slot number does not matter.
    verbose : bool
        Show a progress bar.
    **reading
        Options of `readers.read_iq` for a file, such as ``dtype`` or ``name``.

    Examples
    --------
    >>> from sionna.phy.nr import PUSCHConfig
    >>> config = PUSCHConfig()
    >>> x, bits = sd.nr.UplinkTransmitter(config)(1, slot_number=6)
    >>> sent = sd.nr.Waveform(config, 1.92e6, carrier_frequency=2e9).modulate(x, 6)
    >>> samples = np.pad(sent[0, 0], 500)
    >>> (slot,) = sd.nr.decode_recording(samples, 1.92e6, config, carrier_frequency=2e9)
    >>> slot.crc_ok, slot.slot_number, slot.first_sample
    (True, 6, 500)
    """
    decoder = _Decoder(Waveform(config, sample_rate, carrier_frequency=carrier_frequency))
    read, length = _source(samples, reading)
    if length < decoder.finder.span:
        raise ValueError(
            f"The recording has {length} samples, and at {sample_rate / 1e6:g} MHz the symbols of "
            f"one slot take {decoder.finder.span}. Record for longer, or check the sample rate."
        )
    return _reported(decoder.slots(read, length, verbose), length)


def _source(samples: Any, reading: dict[str, Any]) -> tuple[Read, int]:
    if isinstance(samples, str | os.PathLike):
        read, length = iq_pieces(samples, **reading)
        return lambda start, stop: read(start, stop)[None], length
    if reading:
        raise ValueError(f"{', '.join(reading)} would say how to read a file, and samples is none.")
    array = samples if isinstance(samples, np.ndarray) else to_numpy(samples)
    if not np.iscomplexobj(array) or not 0 < array.ndim <= 2 or len(np.atleast_2d(array)) > 64:
        raise ValueError(
            f"samples has shape {array.shape} and type {array.dtype}; use complex [num_samples], "
            "or [num_antennas, num_samples] with at most 64 antennas."
        )
    return lambda start, stop: np.atleast_2d(array[..., start:stop]), array.shape[-1]


def _reported(slots: Iterator[RecordedSlot], length: int) -> Iterator[RecordedSlot]:
    """The same slots, and then the likely cause if none decodes."""
    count = passed = 0
    for slot in slots:
        count, passed = count + 1, passed + slot.crc_ok
        yield slot
    if not count:
        raise ValueError(
            f"No whole slot in these {length:,} samples has the DMRS of this config. Check the "
            "sample rate, the subcarrier spacing, carrier.n_cell_id or dmrs.n_id, the allocation "
            "(n_start_bwp, n_size_bwp and carrier.n_size_grid), and that I and Q are not swapped."
        )
    if not passed:
        warnings.warn(
            f"{count} slots have this DMRS, but none passes its CRC. Unless their SNR is too low, "
            "check n_rnti, the MCS and its table, the symbol allocation, n_size_bwp, "
            "dmrs.additional_position and carrier_frequency.",
            stacklevel=2,
        )


class _Decoder:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._uplink = waveform, waveform._uplink
        if (count := len(self._uplink.users)) > 1:
            raise ValueError(f"config has {count} users; decode a recording for one at a time.")
        self.finder, self._modulator = Finder(waveform), Modulator(self._uplink, "single")
        slot = self._uplink.description | {"is_stacked": False}
        self._receiver = JointReceiver(slot, precision="single")

    def slots(self, read: Read, length: int, verbose: bool) -> Iterator[RecordedSlot]:
        finder, slack = self.finder, self._waveform._advance
        step = finder.length - 2 * finder.margin
        for start in progress_bar(range(0, length, step), desc="Decoding", verbose=verbose):
            first, last = start - finder.margin, start - finder.margin + finder.length
            piece = read(max(first, 0), min(last, length))
            if not np.isfinite(piece).all():
                raise ValueError(
                    f"The recording has a value that is not finite before sample {last}."
                )
            piece = np.pad(piece, [(0, 0), (max(-first, 0), max(last - length, 0))])
            for match in finder(piece):
                is_own = start <= first + match.start < start + step
                if is_own and first + match.start + finder.span <= length + slack:
                    yield self._best(piece, match, first)

    def _best(self, piece: np.ndarray, match: Match, first: int) -> RecordedSlot:
        """The CRC chooses among frequency offsets, and the EVM how much was clipped."""
        tried: list[RecordedSlot] = []
        for guess in self.finder.refined(piece, match):
            places = self._waveform._windows(self.finder.lags)
            turns = np.exp(-2j * np.pi * guess.offset * places / self._waveform.fft_size)
            tried += [
                self._decode(x, guess, first)
                for x in declipped(piece[:, guess.start + places] * turns)
            ]
            if passed := [slot for slot in tried if slot.crc_ok]:
                return min(passed, key=lambda slot: slot.evm_db)
        return tried[0]

    def _decode(self, windows: np.ndarray, match: Match, first: int) -> RecordedSlot:
        waveform, uplink = self._waveform, self._uplink
        index = match.slot_number % len(waveform._starts)
        y = waveform._grid(windows, index)
        with backend.no_gradients():
            found = self._receiver.analyze(y[None], slot_number=match.slot_number)
        bits, crc_ok = to_numpy(found.bits[0]), bool(to_numpy(found.crc_ok[0]))
        h = to_numpy(found.h_hat[0])[0]
        inverses = np.linalg.pinv(np.moveaxis(h[..., uplink.is_data], -1, 0))
        x = np.einsum("nla,an->ln", inverses, y[:, uplink.is_data])
        if uplink.is_spread:
            x = fft.ifft(x.reshape(-1, y.shape[-1]), norm="ortho").reshape(x.shape)
        if crc_ok:
            sent = self._modulator.symbols([to_tensor("bits", bits[None], "single")]).numpy()[0]
        else:
            points = uplink.constellation(0)[0]
            sent = points[nearest_points(points, x)[0]]
        error = np.mean(np.abs(x - sent) ** 2) / np.mean(np.abs(sent) ** 2)
        offset = match.offset * uplink.description["subcarrier_spacing"]
        return RecordedSlot(
            crc_ok,
            bits.astype(np.uint8),
            None if uplink.is_spread else match.slot_number,
            int(first + match.start - waveform._starts[index, 0] + waveform._edges[index]),
            float(offset + to_numpy(found.frequency_offset[0])),
            float(10 * np.log10(error + 1e-30)),
            x,
            h,
        )
