"""The 5G LDPC code on QAM, which carries the bits of both digital and coded links."""

from typing import NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._constellation import bit_labels
from sionna_diffusion.core._llrs import Marginalizer
from sionna_diffusion.core._tensors import to_numpy, to_pairs, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._decoder import LayeredDecoder

MAX_BLOCK_SYMBOLS = 1024
#: About what a tenth of the block errors costs, which ten times the blocks need.
DB_PER_DECADE = 0.25


class Mode(NamedTuple):
    """A modulation and code: ``k`` information bits in each block of ``num_symbols``."""

    num_bits_per_symbol: int
    k: int
    num_symbols: int


class Modem:
    """Between bits ``[..., k]`` and symbols ``[..., num_symbols]`` of unit power."""

    def __init__(self, mode: Mode) -> None:
        size, single = mode.num_bits_per_symbol, {"precision": "single"}
        self._encoder = LDPC5GEncoder(mode.k, size * mode.num_symbols, size, **single)
        self._decoder = LayeredDecoder(self._encoder, precision="single")
        self._mapper = Mapper("qam", size, **single)
        # Each axis alone gives the same LLRs, from the root of the number of points.
        labels = np.repeat(bit_labels(size // 2), 2, axis=1)
        self._levels = to_pairs(self._mapper(to_tensor("labels", labels, "single")))[..., 0]
        self._marginalize, self._num_bits = Marginalizer(size // 2), size

    def modulate(self, bits: np.ndarray) -> Tensor:
        """The symbols."""
        return self._mapper(self._encoder(to_tensor("bits", bits, "single")))

    def demodulate(self, y: Tensor, no: Tensor) -> np.ndarray:
        """The bits, from symbols in noise of variance ``no``, which is shaped like them."""
        values, noise = (ops.reshape(x, (-1,)) for x in (to_pairs(y), ops.stack([no, no], -1)))
        llrs = self._marginalize(-ops.square(values - self._levels) / noise)
        llrs = ops.reshape(llrs, (-1, 2, self._num_bits // 2))
        llrs = ops.reshape(ops.swapaxes(llrs, -1, -2), (*y.shape[:-1], -1))
        return to_numpy(self._decoder(llrs)).astype(np.uint8)
