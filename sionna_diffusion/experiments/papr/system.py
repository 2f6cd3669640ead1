"""The paper's passband, and QAM through it. `PassbandModulator` has its numbers as defaults."""

import math
from collections.abc import Callable

import numpy as np
from sionna.phy.mapping import BinarySource, Demapper, Mapper

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_array, as_tensor

PACKET = 256
SCHEMES = ("ofdma", "lfdma", "ifdma")
CLIPPING_RATIOS = (5, 3, 2, 1)


def passband(scheme: str = "ofdma", ratio: float = math.inf) -> sd.PassbandChannel:
    """Modulating, clipping at ``ratio`` times the mean amplitude, AWGN and demodulating."""
    return sd.PassbandChannel(sd.PassbandModulator(scheme), sd.Clipper(ratio))


def qam_packets(num_bits: int) -> Callable[[int], Tensor]:
    """Draws packets of QAM symbols."""
    source, mapper = BinarySource(), Mapper("qam", num_bits)
    return lambda count: mapper(source([count, PACKET * num_bits]))


def qam_link(channel: sd.PassbandChannel) -> Callable[..., tuple[Tensor, Tensor]]:
    """Uncoded 16-QAM. The receiver knows the mean gain that clipping leaves."""
    source, mapper = BinarySource(), Mapper("qam", 4)
    demapper = Demapper("maxlog", "qam", 4, hard_out=True)
    x = as_array(qam_packets(4)(100))
    gain = float(np.vdot(x, as_array(channel(x, 0.0))).real / np.vdot(x, x).real)

    def link(batch_size: int, snr_db: float) -> tuple[Tensor, Tensor]:
        bits, no = source([batch_size, 4 * PACKET]), as_tensor(10 ** (-snr_db / 10))
        return bits, demapper(channel(mapper(bits), no) / gain, no)

    return link
