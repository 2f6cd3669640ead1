"""The header, which tells the decoder a picture's `Choice` over the same noisy channel.

Its bits go in words of the extended Golay code, which are decoded by trying all 4096. The two
words that concern the whole picture are repeated. Once decoded, the header serves as a pilot.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import pad_last
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._classes import CLASS_BITS, MEAN_BITS, Choice

_BITS, _LENGTH = 12, 24
_GENERATOR = [1, 0, 1, 0, 1, 1, 1, 0, 0, 0, 1, 1]
_NUM_SHARED_WORDS = 2
_MAX_REPEATS, _TILES_A_REPEAT = 4, 16


class Reading(NamedTuple):
    """A decoded header."""

    choice: Choice
    #: The probability that each tile's class is right: ``[batch, tiles]``.
    confidence: Tensor
    #: That of all classes up to each tile.
    confidence_so_far: Tensor
    #: The values that were most likely sent.
    values: Tensor


def golay_words() -> np.ndarray:
    """``[4096, 24]`` values of 1 and -1. So a symbol of the header has twice the mean power."""
    shifts = np.array([np.roll(_GENERATOR + [0] * (_BITS - 1), shift) for shift in range(_BITS)])
    bits = (np.arange(2**_BITS)[:, None] >> np.arange(_BITS) & 1) @ shifts
    return 1 - 2 * (np.column_stack([bits, bits.sum(1)]) % 2)


def _counts(num_tiles: int) -> tuple[int, int]:
    """The repeats of the shared words, and the words of the classes."""
    repeats = min(math.ceil(num_tiles / _TILES_A_REPEAT), _MAX_REPEATS)
    return repeats, math.ceil(num_tiles * CLASS_BITS / _BITS)


def header_length(num_tiles: int) -> int:
    """In real values."""
    repeats, num_words = _counts(num_tiles)
    return _LENGTH * (repeats * _NUM_SHARED_WORDS + num_words)


class Header:
    """Writes and reads ``[batch, header_length(tiles)]``."""

    def __init__(self, dtype: str) -> None:
        self._words = ops.convert_to_tensor(golay_words().astype(dtype), dtype)
        self._powers = ops.convert_to_tensor(2 ** np.arange(_BITS, dtype=np.int32))

    def write(self, choice: Choice) -> Tensor:
        """The values to send."""
        repeats, _ = _counts(choice.classes.shape[1])
        shared = choice.scale, self._regrouped(choice.heights, MEAN_BITS, _BITS)
        messages = [*shared * repeats, self._regrouped(choice.classes, CLASS_BITS, _BITS)]
        return self._values(ops.concatenate(messages, 1))

    def read(self, y: Tensor, variance: Tensor, num_tiles: int) -> Reading:
        """From the values in noise of ``variance`` ``[batch, 1]``."""
        repeats, num_words = _counts(num_tiles)
        words = ops.reshape(ops.stop_gradient(y / variance), (-1, y.shape[1] // _LENGTH, _LENGTH))
        copies = words[:, :-num_words]
        shared = ops.sum(ops.reshape(copies, (-1, repeats, _NUM_SHARED_WORDS, _LENGTH)), 1)
        words = ops.concatenate([shared, words[:, -num_words:]], 1)
        scores = backend.matmul_transposed(ops.reshape(words, (-1, _LENGTH)), self._words)
        doubts = ops.log(ops.sum(ops.exp(scores - backend.peak(scores, 1)), 1))
        messages, doubts = (
            ops.reshape(x, (-1, words.shape[1])) for x in (ops.argmax(scores, 1), doubts)
        )
        classes = self._regrouped(messages[:, _NUM_SHARED_WORDS:], _BITS, CLASS_BITS)
        heights = self._regrouped(messages[:, 1:2], _BITS, MEAN_BITS)
        choice = Choice(classes[:, :num_tiles], messages[:, :1], heights)

        starts = CLASS_BITS * ops.arange(num_tiles, dtype="int32")
        first, last = (_NUM_SHARED_WORDS + (starts + bit) // _BITS for bit in (0, CLASS_BITS - 1))
        own = ops.maximum(ops.take(doubts, first, 1), ops.take(doubts, last, 1))
        so_far = ops.take(ops.cumsum(doubts, 1), last, 1)
        sent = ops.concatenate([messages[:, :2]] * repeats + [messages[:, 2:]], 1)
        return Reading(choice, ops.exp(-own), ops.exp(-so_far), self._values(sent))

    def _values(self, messages: Tensor) -> Tensor:
        return ops.reshape(ops.take(self._words, messages, 0), (-1, _LENGTH * messages.shape[1]))

    def _regrouped(self, numbers: Tensor, old: int, new: int) -> Tensor:
        """Numbers of ``old`` bits as numbers of ``new`` bits, with zeros filling the last."""
        count = numbers.shape[1] * old
        bits = ops.reshape(numbers[..., None] // self._powers[:old] % 2, (-1, count))
        bits = ops.reshape(pad_last(bits, 0, -count % new), (-1, math.ceil(count / new), new))
        return ops.sum(bits * self._powers[:new], 2)
