"""Benchmarks of the transmitter, the LDPC decoder and the joint receiver, beside Sionna's."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr import PUSCHReceiver, PUSCHTransmitter

from sionna_diffusion.benchmarks._timing import Meter, Row, value_row
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.hardware import RappAmplifier
from sionna_diffusion.nr import JointReceiver, LayeredDecoder, UplinkTransmitter
from sionna_diffusion.ofdm import DiffusionDetector, PUSCHLink

#: The message's and the codeword's length, and the Eb/N0 at which Sionna loses a tenth or so.
_CODES = {"base graph 1": (8000, 16000, 1.15), "base graph 2": (3000, 9000, 0.65)}
_NARROW, _WORKING_DB = 12, 9.7
_ONCE = {"rounds": 1, "warm_up": 1}


def transmitter_rows(meter: Meter) -> Iterator[Row]:
    """From the same bits of 256-QAM, beside Sionna's plain transmitter."""
    sizes = [(1, 4), (64, _NARROW), (4, 273)]
    for count, blocks in sizes[: meter.size(len(sizes), tiny=1)]:
        configs = PUSCHLink(mcs_index=22, mcs_table=2, num_resource_blocks=blocks).configs
        bits = to_tensor(
            "bits", config.np_rng.integers(2, size=(count, 1, configs[0].tb_size)), "single"
        )
        sionnas = PUSCHTransmitter(configs, return_bits=False)
        for kind, shaping in ("plain", False), ("shaped", True):
            both = UplinkTransmitter(configs, False, shaping=shaping), sionnas
            name = f"{kind} transmitter / Sionna's, {count} slots of {blocks} blocks"
            # The matcher runs in NumPy, which XLA cannot.
            own = Meter(meter.tiny) if shaping else meter
            yield from own.speeds(name, both, [bits], count, "slots")


def decoder_rows(meter: Meter) -> Iterator[Row]:
    """Both decoders with their defaults, on the same LLRs."""
    count = meter.size(48, tiny=2)
    for name, (k, n, ebno_db) in _CODES.items():
        encoder, bits = LDPC5GEncoder(k, n), config.np_rng.integers(2, size=(count, k))
        signs = 2 * to_numpy(encoder(to_tensor("bits", bits, "single"))) - 1
        snr = k / n * 10 ** (ebno_db / 10)
        llrs = config.np_rng.normal(4 * snr * signs, math.sqrt(8 * snr))
        inputs, both = (
            [to_tensor("llrs", llrs, "single")],
            (LayeredDecoder(encoder), LDPC5GDecoder(encoder)),
        )
        yield from meter.speeds(f"LDPC decoder, {name}", both, inputs, count * k, "bits", **_ONCE)
        for owner, decoder in zip(("ours", "Sionna's"), both, strict=True):
            lost = np.any(to_numpy(decoder(*inputs)) != bits, 1).sum()
            yield value_row(f"lost by {owner}, {name}", lost, f"of {count} blocks")


def receiver_rows(meter: Meter) -> Iterator[Row]:
    """Speed beside Sionna's default receiver, the time's growth with the bandwidth, and memory."""
    count, wide = meter.size(64, tiny=1), meter.size(273, tiny=_NARROW)
    link = PUSCHLink(RappAmplifier(3.0))
    joint, sionnas = JointReceiver(link.transmitter), PUSCHReceiver(link.transmitter)
    detector = DiffusionDetector(link.resource_grid, link.stream_management, "qam", 6)
    for name, ours, snr_db in (
        ("JointReceiver / Sionna's, at BLER 0.1", joint, _WORKING_DB),
        ("JointReceiver / Sionna's, never decoding", joint, _WORKING_DB - 1),
        ("receiver with DiffusionDetector / Sionna's", link.receiver(detector), _WORKING_DB + 0.6),
    ):
        inputs = link.send(count, snr_db)[1:]
        yield from meter.speeds(name, (ours, sionnas), inputs, count, "slots", **_ONCE)

    # Equal numbers of symbols in both calls, so that the cost of a call itself cancels.
    sizes = (wide, 2), (_NARROW, round(2 * wide / _NARROW))
    times = meter.seconds([_reception(*size) for size in sizes], 3, 1)
    times /= [blocks * slots * math.log(12 * blocks) for blocks, slots in sizes]
    name = f"JointReceiver, {wide} / {_NARROW} blocks, over n log n"
    yield value_row(name, times[0] / times[1], "times as long")
    name = f"JointReceiver, {count // 4 + 1} slots of {wide} blocks"
    yield from meter.memory(name, _receive, wide, count // 4 + 1)


def _reception(num_blocks: int, num_slots: int) -> Any:
    """Two whole rounds, on copies of one slot that does not decode."""
    link = PUSCHLink(RappAmplifier(3.0), num_resource_blocks=num_blocks)
    _, y, no = link.send(1, _WORKING_DB - 2)
    y = to_tensor("y", np.repeat(to_numpy(y), num_slots, 0), "single")
    return functools.partial(JointReceiver(link.transmitter, num_rounds=2), y, no)


def _receive(num_blocks: int, num_slots: int) -> None:
    to_numpy(_reception(num_blocks, num_slots)())
