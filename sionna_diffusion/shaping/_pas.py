"""Probabilistic amplitude shaping around Sionna's 5G LDPC code."""

from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._constellation import Alphabet, bit_labels
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import (
    as_complex,
    as_rows,
    from_pairs,
    from_rows,
    to_pairs,
    to_tensor,
)
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.shaping._bits import bit_rows, check_bits, to_numbers
from sionna_diffusion.shaping._constellation import ShapedConstellation
from sionna_diffusion.shaping._demapper import PCSDemapper
from sionna_diffusion.shaping._frame import Frame
from sionna_diffusion.shaping._matching import Matcher


@register
class PASTransmitter(Block):
    """Maps information bits to shaped, LDPC-coded symbols of unit power.

    This is probabilistic amplitude shaping (PAS). A distribution matcher turns most bits into
    amplitudes. The code protects the amplitudes' bit labels and the remaining bits, and its parity
    bits become signs. Like `PCSMapper`, it does not run under XLA.

    Parameters
    ----------
    constellation : `ShapedConstellation`
        QAM or PAM, with equal probabilities for points that differ only in sign.
    num_symbols : int
        Symbols in a codeword. The code takes at most 8448 bits before its parity.
    coderate : float
        Rate of the LDPC code alone. All parity must fit in the signs, so 64-QAM needs about
        3/4 or more, and 256-QAM about 5/6.
    matcher, k : as for `PCSMapper`

    Attributes
    ----------
    k, n : int
        Information bits and coded bits in a block.
    information_rate : float
        ``k / num_symbols``, in bit a symbol.
    constellation : `ShapedConstellation`
        What is really sent: the matcher's own probabilities, at unit power under them.

    Input
    -----
    bits : [..., k]

    Output
    ------
    x : [..., num_symbols], complex

    Examples
    --------
    >>> constellation = sd.ShapedConstellation("qam", 6, sd.maxwell_boltzmann(6, entropy=5.1))
    >>> transmitter = sd.PASTransmitter(constellation, 200, coderate=5 / 6, k=800)
    >>> transmitter.information_rate, round(float(transmitter.ebnodb2no(0.0)), 2)
    (4.0, 0.25)
    """

    def __init__(
        self,
        constellation: Any,
        num_symbols: int,
        coderate: float,
        matcher: str = "ccdm",
        *,
        k: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        alphabet = Alphabet(constellation)
        self._given_constellation, num_bits = alphabet.get_config(), alphabet.num_bits_per_symbol
        points, probabilities = alphabet.to_numpy()
        self._matcher = Matcher(points, probabilities, num_symbols, matcher, needs_signs=True)
        self.num_symbols, self.matcher = self._matcher.num_symbols, matcher
        num_signs = self._matcher.factors.num_sign_bits
        self._frame = Frame(self.num_symbols, num_bits, num_signs, coderate, self.precision)
        self.coderate, self.n = float(coderate), self.num_symbols * num_bits
        self._given_k = None if k is None else int(k)
        self.k = self._matcher.limit_bits(k, self._frame.num_plain_bits)
        self.information_rate = self.k / self.num_symbols
        sent = self._matcher.probabilities()
        self.constellation = ShapedConstellation(
            "custom", num_bits, sent, points=points, precision=self.precision
        )
        self._pairs = ops.stop_gradient(to_pairs(self.constellation.points))
        self._place_values = to_tensor("values", 2 ** np.arange(num_bits)[::-1], self.precision)

    def call(self, bits: Tensor) -> Tensor:
        rows = bit_rows(bits, self.k)
        message = backend.on_host(self._message, rows, [self._frame.num_message_bits])
        labels = self._frame.encode(ops.cast(message, self._rdtype))
        indices = ops.cast(ops.sum(labels * self._place_values, axis=-1), "int32")
        return from_rows(from_pairs(ops.take(self._pairs, indices, axis=0)), bits)

    def ebnodb2no(self, ebno_db: Tensor) -> Tensor:
        """Converts Eb/N0 in dB to a noise variance, using the true information rate."""
        return 10 ** (-to_tensor("ebno_db", ebno_db, self.precision) / 10) / self.information_rate

    def compute_output_spec(self, bits: Tensor) -> Tensor:
        """Complex, with ``num_symbols`` along the last axis."""
        return keras.KerasTensor((*bits.shape[:-1], self.num_symbols), self._cdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of the constellation."""
        return self._config(constellation=dict(self._given_constellation), k=self._given_k)

    def _message(self, bits: np.ndarray) -> np.ndarray:
        matched, plain = np.split(check_bits(bits), [self._matcher.k], axis=1)
        amplitudes = bit_labels(self._frame.num_amplitude_bits)[self._matcher.match(matched)]
        return self._frame.pack(amplitudes, plain)

    def _information(self, message: np.ndarray) -> np.ndarray:
        amplitudes, plain = self._frame.unpack((message > 0).view(np.uint8))
        return np.concatenate([self._matcher.unmatch(to_numbers(amplitudes)), plain], axis=1)


@register
class PASReceiver(Block):
    """Recovers the information bits that a `PASTransmitter` sent.

    A block that the code cannot correct still gives bits, but about half of those that the
    amplitudes carry are then wrong.

    Parameters
    ----------
    transmitter : `PASTransmitter`
    demapper : layer, optional
        The default is the exact `PCSDemapper`. For impaired hardware, fit a
        ``DiffusionDemapper(constellation=transmitter.constellation)``.
    num_iter : int
        Iterations of the LDPC decoder.

    Input
    -----
    y : [..., num_symbols], complex
    no, h, err_var : as for `DiffusionDemapper`

    Output
    ------
    bits : [..., k]
    """

    def __init__(
        self, transmitter: PASTransmitter, demapper: Any = None, num_iter: int = 20, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(transmitter, PASTransmitter):
            raise ValueError(
                f"transmitter is a {type(transmitter).__name__}; use a PASTransmitter."
            )
        self.transmitter, self.k = transmitter, transmitter.k
        if demapper is None:
            demapper = PCSDemapper(transmitter.constellation, precision=self.precision)
        _check_demapper(demapper, transmitter.constellation)
        self.demapper, self.num_iter = demapper, check_integer("num_iter", num_iter)
        self._decode = transmitter._frame.decoder(self.num_iter, self.precision)

    def call(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        as_rows("y", as_complex(y), self.transmitter.num_symbols)
        llrs = ops.cast(self.demapper(y, no, h, err_var), self._rdtype)
        message = self._decode(as_rows("llrs", ops.stop_gradient(llrs), self.transmitter.n))
        bits = backend.on_host(self.transmitter._information, message, [self.k])
        return from_rows(ops.cast(bits, self._rdtype), y)

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real, with ``k`` along the last axis."""
        return keras.KerasTensor((*y.shape[:-1], self.k), self._rdtype)


def _check_demapper(demapper: Any, constellation: ShapedConstellation) -> None:
    """A demapper for other points or priors would run, and give a wrong curve."""
    alphabet = getattr(demapper, "_alphabet", None)
    if alphabet is None or getattr(demapper, "hard_out", True):
        raise ValueError(
            f"demapper is a {type(demapper).__name__}; use a PCSDemapper or a DiffusionDemapper "
            "that gives LLRs."
        )
    pairs = zip(alphabet.to_numpy(), Alphabet(constellation).to_numpy(), strict=True)
    if not all(a.shape == b.shape and np.allclose(a, b, rtol=0.01, atol=0.002) for a, b in pairs):
        raise ValueError(
            "demapper has other points or probabilities than the transmitter sends; build it "
            "with constellation=transmitter.constellation."
        )
