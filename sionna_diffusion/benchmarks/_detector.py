"""Benchmarks of the OFDM detector: in a whole receiver, and as the grid grows."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy.mapping import QAMSource

from sionna_diffusion.benchmarks._timing import Meter, Row, Workload
from sionna_diffusion.benchmarks._uplink import growth_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.hardware import RappAmplifier
from sionna_diffusion.ofdm import DiffusionDetector, PUSCHLink

_NUM_SLOTS, _NARROW = 16, 12


def rows(meter: Meter) -> Iterator[Row]:
    """Time beside Sionna's receiver, its growth with the bandwidth, and memory."""
    num_slots, wide = meter.size(_NUM_SLOTS, tiny=1), meter.size(273, tiny=_NARROW)
    yield from _receivers(meter, num_slots)
    yield growth_row(meter, "detector", _detection, wide)
    name = f"detector, {num_slots} slots of {wide} blocks"
    yield from meter.memory(name, "eager", 4, _detect, wide, num_slots)


def _no() -> Tensor:
    return to_tensor("no", 0.05, "single")


def workload(meter: Meter) -> Workload:
    """The shipped detector alone, on the slots of the whole receiver."""
    link, num_slots = PUSCHLink(RappAmplifier(3.0)), meter.size(_NUM_SLOTS, tiny=1)
    x = QAMSource(6)([num_slots, 1, 1, int(link.resource_grid.num_data_symbols)])
    detector = DiffusionDetector.from_pretrained("pusch-64qam")
    return Workload(detector, [*link(x, _no()), _no()], num_slots, "slots", math.nan)


def _receivers(meter: Meter, num_slots: int) -> Iterator[Row]:
    link = PUSCHLink(RappAmplifier(3.0))
    y = link.propagate(link.transmitter(num_slots)[0], _no())
    # Sionna's default detector demaps by max-log, which is its fastest.
    receivers = link.receiver(DiffusionDetector.from_pretrained("pusch-64qam")), link.receiver()
    for graph_mode, mode in meter.modes.items():
        compiled = [backend.compile_function(receiver, graph_mode) for receiver in receivers]
        times = meter.seconds([functools.partial(call, y, _no()) for call in compiled], warm_up=1)
        row = {"benchmark": "PUSCHReceiver, ours / Sionna's", "mode": mode, "unit": "slots"}
        row |= {"target": "at most 2 times the time"}
        rates = num_slots / times
        yield row | {"result": times[0] / times[1], "per_s": rates[0], "reference_per_s": rates[1]}


def _detection(num_blocks: int, num_slots: int) -> Any:
    """A call of the detector on copies of one slot."""
    link = PUSCHLink(num_resource_blocks=num_blocks)
    x = np.ones((1, 1, 1, int(link.resource_grid.num_data_symbols)), complex)
    inputs = [
        to_tensor("x", np.repeat(to_numpy(t), num_slots, 0), "single") for t in link(x, _no())
    ]
    detector = DiffusionDetector(link.resource_grid, link.stream_management, "qam", 6)
    return functools.partial(detector, *inputs, _no())


def _detect(num_blocks: int, num_slots: int) -> None:
    to_numpy(_detection(num_blocks, num_slots)())
