"""Benchmarks of the layers that work symbol by symbol, and of the matcher."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Demapper, SymbolDemapper, SymbolLogits2LLRs

from sionna_diffusion.benchmarks._timing import Meter, Row, value_row
from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._constellation import standard_points
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers import DiffusionDemapper, DiffusionReceiver
from sionna_diffusion.shaping import (
    PASReceiver,
    PASTransmitter,
    PCSDemapper,
    ShapedConstellation,
    maxwell_boltzmann,
)

_SHIPPED: dict[str, Callable[[], Any]] = {
    "demapper": lambda: DiffusionDemapper.from_pretrained("impaired-64qam"),
    "receiver": lambda: DiffusionReceiver.from_pretrained("swiss-roll"),
}


def _received(num_bits: int, num_rows: int) -> tuple[Tensor, Tensor]:
    x = config.np_rng.choice(standard_points("qam", num_bits), (num_rows, 1000))
    no = to_tensor("no", 0.01, "single")
    return AWGN()(to_tensor("x", x, "single"), no), no


def _matching_share(meter: Meter) -> Row:
    """A link's own two calls into the matcher, against the link in its fastest quick mode."""
    constellation = ShapedConstellation("qam", 6, maxwell_boltzmann(6, entropy=5.02))
    transmitter = PASTransmitter(constellation, 1000, 5 / 6, k=4000)
    source, awgn, receiver = BinarySource(), AWGN(), PASReceiver(transmitter)
    shape, ebno_db = [meter.size(100, tiny=1), transmitter.k], to_tensor("ebno_db", 8.5, "single")

    def link(ebno_db: Tensor) -> Tensor:
        no = transmitter.ebnodb2no(ebno_db)
        return receiver(awgn(transmitter(source(shape)), no), no)

    def match_and_unmatch() -> np.ndarray:
        return transmitter._information(transmitter._message(to_numpy(source(shape))))

    graph_mode = meter.quick_mode and "graph"  # The matcher does not run under XLA.
    compiled = backend.compile_function(link, graph_mode)
    matching, whole = meter.seconds([match_and_unmatch, lambda: compiled(ebno_db)])
    return value_row(
        "matching in a coded link", matching / whole, "of the time", meter.modes[graph_mode]
    )


def _receive(layer: str, num_rows: int) -> None:
    to_numpy(_SHIPPED[layer]()(*_received(6, num_rows)))


def _speeds(meter: Meter, name: str, both: Any, num_bits: int, num_rows: int) -> Iterator[Row]:
    count = meter.size(num_rows, tiny=1)
    return meter.speeds(name, both, _received(num_bits, count), 1000 * count, "symbols")


def receiver_rows(meter: Meter) -> Iterator[Row]:
    """The demapper against Sionna's, the receiver against the published loop, and memory."""
    demapper, receiver = (load() for load in _SHIPPED.values())
    published = receiver.with_sampler("ddpm", start="last")
    yield from _speeds(
        meter, "demapper / Sionna's APP", (demapper, Demapper("app", "qam", 6)), 6, 100
    )
    yield from _speeds(meter, "receiver / published", (receiver, published), 6, 16)
    for layer in _SHIPPED:
        yield from meter.memory(f"{layer}, 1e6 symbols", _receive, layer, meter.size(1000, tiny=1))


def shaping_rows(meter: Meter) -> Iterator[Row]:
    """The demapper of shaped 256-QAM against Sionna's, and the matcher's share of a link."""
    constellation = ShapedConstellation("qam", 8, maxwell_boltzmann(8, entropy=7.0))
    symbols = SymbolDemapper(constellation=constellation.to_sionna())
    bits, log_prior = SymbolLogits2LLRs("app", 8), ops.log(constellation.probabilities)
    both = PCSDemapper(constellation), lambda y, no: bits(symbols(y, no, log_prior))
    yield from _speeds(meter, "PCSDemapper / Sionna's two", both, 8, 20)
    yield _matching_share(meter)
