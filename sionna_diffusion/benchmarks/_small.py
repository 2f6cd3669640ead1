"""Each layer beside the Sionna block that it replaces, on an input as small as a notebook's."""

import functools
from collections.abc import Iterator
from typing import Any

from sionna.phy import channel, mapping, nr, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from sionna_diffusion.benchmarks._timing import Meter, Row, speed_row
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.hardware import AdditiveNoise
from sionna_diffusion.nr import JointReceiver, LayeredDecoder
from sionna_diffusion.ofdm import DiffusionChannelEstimator, DiffusionDetector, PUSCHLink
from sionna_diffusion.receivers import DiffusionDemapper
from sionna_diffusion.shaping import PCSDemapper, ShapedConstellation


def _pairs() -> dict[str, tuple[Any, Any, list[Any]]]:
    """Ours, Sionna's and their inputs: 100 symbols, one block, or one slot of 4 resource blocks."""
    no, bits = to_tensor("no", 0.05, "single"), mapping.BinarySource()([1, 600])
    mapper, demapper = mapping.Mapper("qam", 6), mapping.Demapper("app", "qam", 6)
    symbols, shaped = [channel.AWGN()(mapper(bits), no), no], ShapedConstellation("qam", 6)
    encoder, link = LDPC5GEncoder(600, 1200), PUSCHLink(num_resource_blocks=4)
    grid, y = link.resource_grid, link.send(1, 13.0)[1]
    least_squares = nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin")
    learned = DiffusionChannelEstimator.from_pretrained("umi-4x4", resource_grid=grid, array=None)
    detection = grid, link.stream_management, "qam", 6
    detectors = (
        DiffusionDetector(*detection),
        ofdm.LinearDetector("lmmse", "bit", "app", *detection),
    )
    return {
        "AdditiveNoise": (AdditiveNoise("gaussian"), channel.AWGN(), symbols),
        "PCSDemapper": (PCSDemapper(shaped), demapper, symbols),
        "DiffusionDemapper": (
            DiffusionDemapper.from_pretrained("impaired-64qam"),
            demapper,
            symbols,
        ),
        "LayeredDecoder": (
            LayeredDecoder(encoder),
            LDPC5GDecoder(encoder),
            [8 * encoder(bits) - 4],
        ),
        "DiffusionChannelEstimator": (learned, least_squares, [y, no]),
        "DiffusionDetector": (*detectors, [y, *least_squares(y, no), no]),
        "JointReceiver": (
            JointReceiver(link.transmitter),
            nr.PUSCHReceiver(link.transmitter),
            [y, no],
        ),
    }


def rows(meter: Meter) -> Iterator[Row]:
    """Eagerly, as a notebook calls them."""
    for name, (*layers, inputs) in _pairs().items():
        times = meter.seconds([functools.partial(layer, *inputs) for layer in layers], rounds=15)
        yield speed_row(f"{name} / Sionna's, small", "eager", 1 / times, "calls")
