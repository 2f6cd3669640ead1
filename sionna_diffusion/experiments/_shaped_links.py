"""Coded 64-QAM at 4 information bits a symbol, shaped and uniform."""

import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Demapper

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.experiments._error_rates import (
    error_rate_curves,
    error_rate_figure,
    error_rate_summary,
)
from sionna_diffusion.experiments._links import CodedLink
from sionna_diffusion.experiments._report import Report
from sionna_diffusion.shaping import (
    PASReceiver,
    PASTransmitter,
    ShapedConstellation,
    maxwell_boltzmann,
)

_BITS_PER_SYMBOL = 4
# For each block length, the least entropy in steps of 0.01 bit that carries this rate.
_ENTROPIES = {1000: 5.02, 250: 5.05}
_SHAPED, _UNIFORM = "Shaped, code rate 5/6", "Uniform, code rate 2/3"
#: The matcher does not run under XLA.
GRAPH_MODE = backend.QUICK_MODE and "graph"


class ShapedLink:
    """A ``sim_ber`` model: amplitude shaping over AWGN."""

    def __init__(self, num_symbols: int = 1000) -> None:
        probabilities = maxwell_boltzmann(6, entropy=_ENTROPIES[num_symbols])
        constellation, k = (
            ShapedConstellation("qam", 6, probabilities),
            _BITS_PER_SYMBOL * num_symbols,
        )
        self.transmitter = PASTransmitter(constellation, num_symbols, 5 / 6, k=k)
        self._receiver = PASReceiver(self.transmitter)
        self.source = BinarySource()
        self._awgn = AWGN()

    def __call__(self, batch_size: int, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        bits = self.source([batch_size, self.transmitter.k])
        no = self.transmitter.ebnodb2no(ebno_db)
        return bits, self._receiver(self._awgn(self.transmitter(bits), no), no)


def run(full: bool) -> Report:
    """BLER of both links, with the power that each really sends."""
    num_symbols = 1000 if full else 250
    shaped, k = ShapedLink(num_symbols), _BITS_PER_SYMBOL * num_symbols
    uniform = CodedLink(AWGN(), Demapper("app", "qam", 6), 6, k, 6 * num_symbols)
    links = {
        _SHAPED: backend.compile_function(shaped, GRAPH_MODE),
        # TensorFlow takes most of a minute to optimise this link's graph.
        _UNIFORM: backend.compile_function(uniform, GRAPH_MODE if full else backend.QUICK_MODE),
    }
    ebno_dbs = np.arange(6.5, 10.01, 0.125) if full else np.arange(7, 11.01, 0.25)
    table = error_rate_curves(links, ebno_dbs, full, max_examples=500, graph_mode=None)

    bits = shaped.source([500, k])
    sent = shaped.transmitter(bits), uniform.transmit(bits)
    powers = " and ".join(f"{np.mean(np.abs(to_numpy(x)) ** 2):.3f}" for x in sent)
    summary = f"{error_rate_summary(table, _SHAPED, _UNIFORM)}\nMeasured transmit powers: {powers}"
    title = f"64-QAM in AWGN: {k} information bits in {num_symbols} symbols"
    figure = error_rate_figure(table, title)
    return Report(summary, {"shaping_coded": table}, {"shaping_coded": figure})
