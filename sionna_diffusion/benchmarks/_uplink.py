"""Benchmarks of the LDPC decoder and the joint receiver, beside Sionna's."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr import PUSCHReceiver

from sionna_diffusion.benchmarks._timing import Meter, Row, speed_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.hardware import RappAmplifier
from sionna_diffusion.nr import JointReceiver, LayeredDecoder
from sionna_diffusion.ofdm import PUSCHLink

#: The message's and the codeword's length, and the Eb/N0 at which Sionna loses a tenth or so.
_CODES = {"base graph 1": (8000, 16000, 1.15), "base graph 2": (3000, 9000, 0.65)}
_NARROW, _WORKING_DB = 12, 9.7


def decoder_rows(meter: Meter) -> Iterator[Row]:
    """Both decoders with their defaults, on the same LLRs."""
    count = meter.size(48, tiny=2)
    for name, (k, n, ebno_db) in _CODES.items():
        encoder, bits = LDPC5GEncoder(k, n), config.np_rng.integers(2, size=(count, k))
        signs, snr = (
            2 * to_numpy(encoder(to_tensor("bits", bits, "single"))) - 1,
            k / n * 10 ** (ebno_db / 10),
        )
        llrs = to_tensor(
            "llrs", config.np_rng.normal(4 * snr * signs, math.sqrt(8 * snr)), "single"
        )
        decoders = LayeredDecoder(encoder), LDPC5GDecoder(encoder)
        for graph_mode, mode in meter.modes.items():
            calls = [_Kept(backend.compile_function(d, graph_mode), llrs) for d in decoders]
            rates = count * k / meter.seconds(calls, rounds=1, warm_up=1)
            yield speed_row(f"LDPC decoder, {name}", mode, rates, "bits", 3 if graph_mode else 10)
            lost = [np.any(to_numpy(call.output) != bits, 1).sum() for call in calls]
            row = {"benchmark": f"blocks lost of {count}, {name}", "mode": mode, "result": lost[0]}
            yield row | {"target": f"at most Sionna's {lost[1]}"}


def receiver_rows(meter: Meter) -> Iterator[Row]:
    """Time beside Sionna's default receiver, its growth with the bandwidth, and memory."""
    count, wide = meter.size(64, tiny=1), meter.size(273, tiny=_NARROW)
    link = PUSCHLink(RappAmplifier(3.0))
    receivers = JointReceiver(link.transmitter), PUSCHReceiver(link.transmitter)
    slots = {"at BLER 0.1": _WORKING_DB, "on slots that never decode": _WORKING_DB - 1}
    inputs = [link.send(count, snr_db)[1:] for snr_db in slots.values()]
    for graph_mode, mode in meter.modes.items():
        ours, sionnas = (backend.compile_function(receiver, graph_mode) for receiver in receivers)
        # Sionna's receiver takes as long for any slot.
        calls = [
            *(functools.partial(ours, *x) for x in inputs),
            functools.partial(sionnas, *inputs[0]),
        ]
        *times, reference = meter.seconds(calls, rounds=1, warm_up=1)
        for name, seconds in zip(slots, times, strict=True):
            row = {"benchmark": f"JointReceiver / Sionna's, {name}", "mode": mode, "unit": "slots"}
            row |= {"result": seconds / reference, "target": "share of the time"}
            yield row | {"per_s": count / seconds, "reference_per_s": count / reference}
    yield growth_row(meter, "JointReceiver", _reception, wide)
    name = f"JointReceiver, {count // 4 + 1} slots of {wide} blocks"
    yield from meter.memory(name, "eager", 4, _receive, wide, count // 4 + 1)


def growth_row(meter: Meter, name: str, prepare: Any, wide: int) -> Row:
    """Equal numbers of symbols in both calls, so that the cost of a call itself cancels."""
    num_wide = 2
    num_narrow = round(num_wide * wide / _NARROW)
    times = meter.seconds([prepare(wide, num_wide), prepare(_NARROW, num_narrow)], 3, 1)
    work = [count * n * math.log(12 * n) for count, n in ((num_wide, wide), (num_narrow, _NARROW))]
    row = {"benchmark": f"{name}, {wide} / {_NARROW} blocks, over n log n", "mode": "eager"}
    return row | {"result": times[0] / times[1] * work[1] / work[0], "target": "at most 1"}


class _Kept:
    """A call that keeps its last output."""

    def __init__(self, function: Any, *inputs: Any) -> None:
        self._call, self.output = functools.partial(function, *inputs), None

    def __call__(self) -> Any:
        self.output = self._call()
        return self.output


def _reception(num_blocks: int, num_slots: int) -> Any:
    """Two whole rounds, on copies of one slot that does not decode."""
    link = PUSCHLink(RappAmplifier(3.0), num_resource_blocks=num_blocks)
    _, y, no = link.send(1, _WORKING_DB - 2)
    y = to_tensor("y", np.repeat(to_numpy(y), num_slots, 0), "single")
    return functools.partial(JointReceiver(link.transmitter, num_rounds=2), y, no)


def _receive(num_blocks: int, num_slots: int) -> None:
    to_numpy(_reception(num_blocks, num_slots)())
