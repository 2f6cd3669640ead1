"""The receivers of whole slots, and the detectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from sionna.phy import config, nr
from sionna.phy.mapping import Demapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size, Tensor, as_array, draw_seed

from .system import NeuralReceiverTest, RandomLink

OURS, DETECTOR, FITTED = "JointReceiver", "DiffusionDetector", "DiffusionDetector, fitted"
SIONNA, RIVAL = "Sionna's receiver", "Iterative LMMSE and MMSE-PIC"
CANCELLING = f"{RIVAL}, told the amplifier"
SIONNA_IDEAL, PLAIN = f"{SIONNA} on ideal hardware", "JointReceiver, plain prior"
TOLD, LIMIT = "JointReceiver, told the channel", "JointReceiver on ideal hardware"
#: Of `FittedDetector`'s methods, the one without a model of the hardware and the one with all.
DETECTORS = {"noise": "Distortion counted as noise", "joint": "Cancellation with the IQ image"}
#: The joint receiver with one part changed, and about how many dB that costs.
PARTS: dict[str, tuple[dict[str, Any], float]] = {
    "Without a model of the hardware": ({"models_hardware": False}, 2.0),
    "In one round, with no word from the decoder": ({"num_rounds": 1, "num_iter": 20}, 1.0),
}

#: ``(y, no) -> bits``
Receiver = Callable[[Tensor, Tensor], Any]


def cancelling_rival(link: sd.ofdm.PUSCHLink, size: Size) -> Receiver:
    """It is told the amplifier and the channel's covariances, which ours is not."""
    grid = link.resource_grid
    ones = ops.ones((16, 1, 1, grid.num_ofdm_symbols, grid.fft_size), "complex64")

    def channels(count: int) -> np.ndarray:
        return as_array(link.with_hardware().propagate(ones[:count], ops.zeros(())))

    lmmse = sd.baselines.KroneckerLMMSE.from_channels(grid, channels, num_examples=256)
    return sd.baselines.IterativeReceiver(
        link.transmitter, lmmse, link.hardware, graph_mode=size.graph_mode
    )


def iterative_rival(test: NeuralReceiverTest, size: Size) -> Receiver:
    """Its LMMSE estimator is told each user's own covariances, which ours is not."""
    estimators, num_examples = [], size.pick(tiny=16, quick=256, full=512)
    for user, sender in enumerate(test.configs):
        own = nr.PUSCHTransmitter(sender).resource_grid

        def channels(count: int, user: int = user, sender: Any = sender) -> np.ndarray:
            ports = test.channels(user, count)[:, 0, :, 0]
            return np.einsum("bapnk,p->bank", ports, sender.precoding_matrix[:, 0])

        estimators.append(
            sd.baselines.KroneckerLMMSE.from_channels(own, channels, num_examples=num_examples)
        )

    def estimate(y: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        pairs = zip(*(estimator(y, no) for estimator in estimators), strict=True)
        return tuple(ops.concatenate(list(users), 3) for users in pairs)

    return sd.baselines.IterativeReceiver(test.transmitter, estimate, graph_mode=size.graph_mode)


def sionnas_stages(link: RandomLink) -> Receiver:
    """The stages of Sionna's default receiver, with an MCS for each user and the layered decoder.

    That decoder loses fewer blocks than Sionna's, and saves hours here.
    """
    grid: ResourceGrid = link.resource_grid
    dmrs, layers = link.configs[0].dmrs, link.setup.num_layers
    # Sionna's receiver would count positions that a short allocation leaves out, and then fail.
    additional = len(link.configs[0].dmrs_symbol_indices) // dmrs.length - 1
    estimator = nr.PUSCHLSChannelEstimator(
        grid, dmrs.length, additional, dmrs.num_cdm_groups_without_data, "lin"
    )
    streams = StreamManagement(np.ones((1, len(link.configs)), int), layers)
    equalizer = LMMSEEqualizer(grid, streams)
    stages = [
        (
            Demapper("maxlog", "qam", order),
            nr.LayerDemapper(nr.LayerMapper(layers), order),
            sd.nr.TransportDecoder(user),
        )
        for user, order in zip(link.configs, link.orders, strict=True)
    ]

    def receive(y: Tensor, no: Tensor) -> list[Tensor]:
        x_hat, no_eff = equalizer(y, *estimator(y, no), no)
        return [
            decoder(join(demapper(x_hat[:, user : user + 1], no_eff[:, user : user + 1])))[0][:, 0]
            for user, (demapper, join, decoder) in enumerate(stages)
        ]

    return receive


def detectors(link: sd.ofdm.PUSCHLink, size: Size) -> dict[str, Any]:
    """Ours without and with a fit, the rivals and Sionna's. All fits see the same slots."""
    arguments = link.resource_grid, link.stream_management, "qam", link.num_bits_per_symbol
    fitted: dict[str, Any] = {FITTED: sd.DiffusionDetector(*arguments)}
    for method in DETECTORS if size is Size.FULL else ["joint"]:
        fitted[DETECTORS[method]] = sd.baselines.FittedDetector(*arguments, method=method)
    seed = draw_seed(2**31)
    for detector in fitted.values():
        config.seed = seed
        detector.fit_link(link, num_symbols=1 if size is Size.TINY else 2**16)
    return {DETECTOR: sd.DiffusionDetector(*arguments)} | fitted | {SIONNA: link.sionna_detector}
