"""The bits of a picture, as code blocks with a CRC each.

A header has the picture's scale, the law of its analog values, and the length of each slice's
words and values. It is sent twice, in different blocks, since all else is lost without it.
"""

import binascii
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sionna_diffusion.jscc._coded._analog import CODE_BITS, Powers
from sionna_diffusion.jscc._coded._design import Design

_CRC_BITS, _WORD_BITS = 16, 32


class Header(NamedTuple):
    """All are whole numbers."""

    scale: int
    powers: Powers
    num_words: Sequence[int]
    num_values: Sequence[int]


def _bits(numbers: Sequence[int] | np.ndarray, width: int) -> np.ndarray:
    whole = np.asarray(numbers, ">u4").view(np.uint8)
    return np.unpackbits(whole).reshape(-1, _WORD_BITS)[:, _WORD_BITS - width :].ravel()


def _numbers(bits: np.ndarray, width: int) -> np.ndarray:
    whole = np.pad(bits.reshape(-1, width), ((0, 0), (_WORD_BITS - width, 0)))
    return np.packbits(whole).view(">u4").astype(np.uint32)


def _crcs(payloads: np.ndarray) -> np.ndarray:
    """From all ones, so that a block of zeros does not pass."""
    crcs = [binascii.crc_hqx(row.tobytes(), 0xFFFF) for row in np.packbits(payloads, 1)]
    return _bits(crcs, _CRC_BITS).reshape(-1, _CRC_BITS)


class Frame:
    """For the pictures of one ``design``, which have ``num_slices``."""

    def __init__(self, design: Design, num_slices: int) -> None:
        self._payload = max(design.mode.k - _CRC_BITS, 0)
        self._width = max((2 * design.num_symbols).bit_length(), CODE_BITS)
        self._length = (3 + 2 * num_slices) * self._width
        self._repeat = self._payload * math.ceil(self._length / max(self._payload, 1))
        #: The first blocks, which hold both copies of the header.
        self.header_blocks = 2 * self._repeat // max(self._payload, 1)
        #: The most bits that the slices may have.
        self.capacity = design.max_blocks * self._payload - 2 * self._length
        self.capacity *= design.max_blocks >= self.header_blocks

    def num_blocks(self, num_words: Sequence[int]) -> int:
        """Those that are sent."""
        bits = 2 * self._length + _WORD_BITS * sum(num_words)
        return max(math.ceil(bits / self._payload), self.header_blocks)

    def write(self, header: Header, words: np.ndarray) -> np.ndarray:
        """The messages ``[blocks, k]``. Words fill up the last, so that its QAM has unit power."""
        head = _bits(
            [header.scale, *header.powers, *header.num_words, *header.num_values], self._width
        )
        size = self.num_blocks(header.num_words) * self._payload - 2 * self._length
        bits = np.concatenate([head, np.resize(_bits(words, _WORD_BITS), size)])
        payloads = np.insert(bits, self._repeat, head).reshape(-1, self._payload)
        return np.hstack([payloads, _crcs(payloads)])

    def arrived(self, messages: np.ndarray) -> np.ndarray:
        """Which have the right CRC."""
        return np.all(_crcs(messages[:, : self._payload]) == messages[:, self._payload :], 1)

    def read_header(self, messages: np.ndarray) -> Header | None:
        """From the first `header_blocks`, unless both copies are lost."""
        for copy in np.split(messages, 2):
            if self.arrived(copy).all():
                bits = copy[:, : self._payload].ravel()[: self._length]
                scale, gain, water, *counts = _numbers(bits, self._width).tolist()
                num_words, num_values = counts[: len(counts) // 2], counts[len(counts) // 2 :]
                if _WORD_BITS * sum(num_words) <= self.capacity:
                    return Header(scale, Powers(gain, water), num_words, num_values)
        return None

    def read_slices(self, header: Header, messages: np.ndarray) -> list[np.ndarray]:
        """Each slice's words, up to the first that is lost."""
        heads = np.r_[: self._length, self._repeat : self._repeat + self._length]
        bits, arrived = (
            np.delete(x, heads)[: _WORD_BITS * sum(header.num_words)]
            for x in (
                messages[:, : self._payload],
                np.repeat(self.arrived(messages), self._payload),
            )
        )
        ends = np.cumsum(header.num_words)[:-1]
        words, is_word = _numbers(bits, _WORD_BITS), arrived.reshape(-1, _WORD_BITS).all(1)
        pieces = zip(np.split(words, ends), np.split(is_word, ends), strict=True)
        return [own[np.logical_and.accumulate(is_there)] for own, is_there in pieces]
