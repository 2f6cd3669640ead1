"""Where amplitude bits, plain bits and parity lie in a 5G LDPC codeword."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_number
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._decoder import LayeredDecoder

#: Of the code rate, and of the message, in 5G.
_MAX_PERCENT, _MAX_MESSAGE_BITS = 94, 8448


def _rate_advice(num_amplitude_bits: int, n: int, refused: float, precision: str) -> str:
    """Names a rate that works. A longer message has more bits that are never sent."""

    @functools.cache
    def unsent(percent: int) -> float:
        try:
            return 2 * int(LDPC5GEncoder(round(percent / 100 * n), n, precision=precision).z)
        except ValueError:
            return math.inf

    first = max(math.floor(100 * refused), math.floor(100 * num_amplitude_bits / n)) + 1
    for percent in range(first, _MAX_PERCENT + 1):
        spare = round(percent / 100 * n) - num_amplitude_bits
        if spare >= unsent(percent) and spare >= unsent(min(percent + 1, _MAX_PERCENT)):
            return f"Use a rate such as {percent / 100:.2f}."
    change = "Lower" if num_amplitude_bits > _MAX_MESSAGE_BITS / 2 else "Raise"
    return f"No higher rate is safe either. {change} num_symbols."


class Frame:
    """The code's message is: plain bits, the amplitude bits, the remaining plain bits.

    The encoder never sends the first 2Z bits of its message, so those must be plain ones. What
    it does send is the amplitude bits, followed by all that become signs. This is no layer,
    which keeps Sionna's blocks out of ours when it is saved.
    """

    def __init__(
        self, num_symbols: int, num_bits: int, num_sign_bits: int, coderate: Any, precision: str
    ) -> None:
        n = num_symbols * num_bits
        self.num_message_bits = round(check_number("coderate", coderate, 0, 1) * n)
        try:
            self._encoder = LDPC5GEncoder(self.num_message_bits, n, precision=precision)
        except ValueError as error:
            raise ValueError(
                f"num_symbols={num_symbols} and coderate={coderate:.4g} ask for an LDPC code with "
                f"{self.num_message_bits} of {n} bits, which 5G does not have: {error}"
            ) from error
        self.num_amplitude_bits = num_bits - num_sign_bits
        self._shape = num_symbols, num_bits
        start, count = 2 * int(self._encoder.z), num_symbols * self.num_amplitude_bits
        self._amplitudes = slice(start, start + count)
        self.num_plain_bits = self.num_message_bits - count
        if self.num_plain_bits < start and count:
            raise ValueError(
                f"coderate is {coderate:.4g}, too low for all parity to fit in the signs: the code "
                f"sends {self.num_message_bits - start} message bits, and the amplitudes have "
                f"{count}. {_rate_advice(count, n, coderate, precision)}"
            )
        amplitudes = np.arange(count).reshape(num_symbols, self.num_amplitude_bits)
        signs = np.arange(count, n).reshape(num_symbols, num_sign_bits)
        order = np.concatenate([signs, amplitudes], axis=1).ravel()
        self._to_labels = ops.convert_to_tensor(order, "int32")
        self._to_codeword = ops.convert_to_tensor(np.argsort(order), "int32")

    def pack(self, amplitudes: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """The message, from ``[batch, num_symbols, num_amplitude_bits]`` and the plain bits."""
        start, stop = self._amplitudes.start, self._amplitudes.stop
        flat = amplitudes.reshape(len(plain), stop - start)
        return np.concatenate([plain[:, :start], flat, plain[:, start:]], axis=1)

    def unpack(self, message: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `pack`."""
        shape = len(message), self._shape[0], self.num_amplitude_bits
        return message[:, self._amplitudes].reshape(shape), np.delete(message, self._amplitudes, 1)

    def encode(self, message: Tensor) -> Tensor:
        """The labels ``[batch, num_symbols, num_bits]`` that carry the codeword."""
        labels = ops.take(self._encoder(message), self._to_labels, axis=1)
        return ops.reshape(labels, (-1, *self._shape))

    def decoder(self, num_iter: int, precision: str) -> Callable[[Tensor], Tensor]:
        """A function from the labels' LLRs ``[batch, n]`` to the message."""
        decoder = LayeredDecoder(self._encoder, num_iter=num_iter, precision=precision)
        return lambda llrs: decoder(ops.take(llrs, self._to_codeword, axis=1))
