"""Probabilistic amplitude shaping on a transport block. It is not part of 5G.

A matcher makes a longer block of the payload, which gets the standard's CRCs and LDPC code. Its
bits are placed so that what the matcher chose becomes the amplitudes, and all else the signs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_diffusion.core._constellation import Alphabet, bit_labels, standard_points
from sionna_diffusion.fec._segmentation import Format, Segmentation
from sionna_diffusion.fec._sequences import gold_signs
from sionna_diffusion.shaping._bits import check_bits, to_numbers
from sionna_diffusion.shaping._matching import Matcher

MAX_BLOCK_SIZE = 8448
_LIFTINGS = sorted(a * 2**j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8))
#: A longer matcher loses less rate, and takes more time for each symbol.
_MAX_MATCHED = 4096


class Frame(NamedTuple):
    """The sizes of a shaped transport block, whose code blocks have ``block_size`` message bits."""

    form: Format
    num_blocks: int
    block_size: int

    @classmethod
    def at_rate(cls, form: Format, coderate: float) -> "Frame":
        """With as few code blocks as possible."""
        order = form.num_bits_per_symbol
        count = math.ceil(coderate * form.num_coded_bits / MAX_BLOCK_SIZE)
        return cls(form, count, int(coderate * order * (form.num_coded_bits // order // count)))

    @property
    def num_symbols(self) -> int:
        """Of a code block. The few symbols that are left over repeat others."""
        return self.form.num_coded_bits // self.form.num_bits_per_symbol // self.num_blocks

    @property
    def coderate(self) -> float:
        """Of the LDPC code alone."""
        return self.block_size / (self.num_symbols * self.form.num_bits_per_symbol)

    @property
    def crc_length(self) -> int:
        """Of the transport block."""
        return 16 if self.form.tb_size <= 3824 else 24

    @property
    def payload(self) -> int:
        """The bits of a code block without its own CRC."""
        return self.block_size - 24 * (self.num_blocks > 1)

    @property
    def num_unsent(self) -> int:
        """The first bits of a message are never sent, so they cannot be amplitudes."""
        return 2 * next(z for z in _LIFTINGS if 22 * z >= self.block_size)

    @property
    def num_amplitude_bits(self) -> int:
        """Of a code block."""
        return (self.form.num_bits_per_symbol - 2) * self.num_symbols

    @property
    def fits(self) -> bool:
        """Whether the message has room for the amplitudes, so that all parity becomes signs."""
        return self.num_unsent + self.num_amplitude_bits + self.crc_length <= self.payload

    @property
    def num_matches(self) -> int:
        """How often the matcher runs for a transport block. Each run serves whole code blocks."""
        total, counts = self.num_blocks * self.num_symbols, range(1, self.num_blocks + 1)
        return next(n for n in counts if self.num_blocks % n == 0 and total <= n * _MAX_MATCHED)

    @property
    def num_plain_bits(self) -> int:
        """Those of the payload that pass by the matcher."""
        return self.num_blocks * (self.payload - self.num_amplitude_bits) - self.crc_length

    def matcher(self, points: np.ndarray, probabilities: np.ndarray) -> Matcher:
        """The constant-composition matcher for this distribution."""
        count = self.num_blocks * self.num_symbols // self.num_matches
        return Matcher(points, probabilities, count, "ccdm", needs_signs=True)

    def capacity(self, matcher: Matcher) -> int:
        """The most bits of payload."""
        return self.num_plain_bits + self.num_matches * matcher.k


class Shaper:
    """Between payloads and the longer blocks, for the ``shaping`` of a user's description."""

    def __init__(self, form: Format, shaping: dict[str, Any]) -> None:
        self.frame = frame = Frame(form, shaping["num_blocks"], shaping["block_size"])
        points, probabilities = Alphabet(shaping["constellation"]).to_numpy()
        self._matcher, order = frame.matcher(points, probabilities), form.num_bits_per_symbol
        self.probabilities = self._matcher.probabilities()
        self.points = points / math.sqrt(self.probabilities @ np.abs(points) ** 2)
        is_square = np.allclose(
            points / abs(points[0]), (qam := standard_points("qam", order)) / abs(qam[0])
        )
        #: Whether I and Q are independent.
        self.is_qam = is_square and self._matcher.factors.letters_per_symbol == 2

        # As in the standard's interleaver, each bit of a label has its own stretch of the buffer.
        count, length = frame.num_symbols, frame.num_symbols * order
        offsets = np.roll(np.arange(length).reshape(order, count), 2, 0).T
        starts = frame.payload * np.arange(frame.num_blocks) + frame.num_unsent
        self._amplitudes = (starts[:, None, None] + offsets[:, 2:]).ravel()
        size = frame.num_blocks * frame.payload - frame.crc_length
        self._plain = np.setdiff1d(np.arange(size), self._amplitudes)

        laps, sent = np.divmod(np.arange(form.num_coded_bits // order), frame.num_blocks * count)
        code = LDPC5GEncoder(frame.block_size, length, bg="bg1"), length
        places = (
            np.repeat(sent // count, order),
            (offsets[sent % count] + length * laps[:, None]).ravel(),
            np.tile(np.arange(order) < 2, len(sent)),
        )
        self.segmentation = Segmentation(size, frame.crc_length, frame.num_blocks, *code, *places)

    def match(self, scrambling: int, bits: np.ndarray) -> np.ndarray:
        """``[slots, tb_size]`` as the longer blocks. Scrambled first, any payload looks random."""
        flips = self._flips(scrambling)
        bits = np.pad(check_bits(bits), [(0, 0), (0, len(flips) - bits.shape[1])]) ^ flips
        plain, matched = np.split(bits, [len(self._plain)], 1)
        labels = self._matcher.match(
            matched.reshape(len(bits) * self.frame.num_matches, self._matcher.k)
        )
        amplitudes = bit_labels(self.frame.form.num_bits_per_symbol - 2).astype(np.uint8)[labels]
        blocks = np.empty((len(bits), self.segmentation.tb_size), np.uint8)
        blocks[:, self._plain] = plain
        blocks[:, self._amplitudes] = amplitudes.reshape(len(bits), len(self._amplitudes))
        return blocks

    def unmatch(self, scrambling: int, blocks: np.ndarray) -> np.ndarray:
        """The inverse of `match`."""
        blocks, frame = (blocks > 0).view(np.uint8), self.frame
        shape = -1, self._matcher.num_symbols, frame.form.num_bits_per_symbol - 2
        matched = self._matcher.unmatch(to_numbers(blocks[:, self._amplitudes].reshape(shape)))
        matched = matched.reshape(len(blocks), frame.num_matches * self._matcher.k)
        bits = np.concatenate([blocks[:, self._plain], matched], 1) ^ self._flips(scrambling)
        return bits[:, : frame.form.tb_size]

    def _flips(self, scrambling: int) -> np.ndarray:
        return gold_signs(scrambling, self.frame.capacity(self._matcher)) < 0
