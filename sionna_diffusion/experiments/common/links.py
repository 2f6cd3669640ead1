"""Coded single-carrier links, and the demappers that are compared on them."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.utils import ebnodb2no

import sionna_diffusion as sd

from .arrays import Tensor
from .size import Size

OURS = "DiffusionDemapper"
SIONNA = "Sionna's demapper"
FITTED = "Sionna's, gain and variance fitted"
IDEAL = "Ideal hardware"
#: Options of ``fit_link`` that only show that it runs, and a quarter of its default training.
TINY_TRAINING: dict[str, Any] = {"num_steps": 2, "num_symbols": 2**13}
QUICK_TRAINING: dict[str, Any] = {"num_steps": 600, "num_symbols": 2**19}

#: ``(x, no) -> y``, or anything else that ``fit_link`` accepts.
Channel: TypeAlias = Callable[[Tensor, Tensor], Any]


def trained_demapper(
    channel: Channel, num_bits: int, snr_db: tuple[float, float], size: Size
) -> sd.DiffusionDemapper:
    """Ours for QAM on ``channel``."""
    demapper = sd.DiffusionDemapper("qam", num_bits)
    options = size.pick(tiny=TINY_TRAINING, quick=QUICK_TRAINING, full={})
    demapper.fit_link(channel, snr_db, **options)
    return demapper


def fitted_demapper(
    channel: Channel, num_bits: int, snr_db: Any, size: Size, **options: Any
) -> sd.baselines.FittedDemapper:
    """Its classical rival, whose few parameters need few symbols."""
    demapper = sd.baselines.FittedDemapper("qam", num_bits, **options)
    count = 1 if size is Size.TINY else 2**18
    demapper.fit_link(channel, snr_db, shape=(8, 1024), num_symbols=count)
    return demapper


class CodedLink:
    """A ``sim_ber`` model: 5G LDPC, QAM, a channel and a demapper. ``n`` bits make a block."""

    def __init__(self, channel: Channel, demapper: Any, num_bits: int, k: int, n: int) -> None:
        self.channel, self.demapper = channel, demapper
        self._num_bits, self._k, self._n = num_bits, k, n
        self._source, self._mapper = BinarySource(), Mapper("qam", num_bits)
        self._encoder = LDPC5GEncoder(k, n, num_bits_per_symbol=num_bits)
        self._decoder = sd.nr.LayeredDecoder(self._encoder)

    def transmit(self, bits: Tensor) -> Tensor:
        """The symbols of these information bits."""
        return self._mapper(self._encoder(bits))

    def __call__(self, batch_size: int, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        no = ebnodb2no(ebno_db, self._num_bits, self._k / self._n)
        bits = self._source([batch_size, self._k])
        return bits, self._decoder(self.demapper(self.channel(self.transmit(bits), no), no))


def coded_links(
    setups: Mapping[str, tuple[Channel, Any]], num_bits: int, k: int, n: int
) -> dict[str, CodedLink]:
    """A link for each channel and demapper. They share the code, which takes seconds to build."""
    shared = CodedLink(*next(iter(setups.values())), num_bits, k, n)
    links = {name: copy.copy(shared) for name in setups}
    for name, link in links.items():
        link.channel, link.demapper = setups[name]
    return links
