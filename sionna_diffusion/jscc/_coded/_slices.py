"""Range coding of a slice: a run of tiles that is decoded without any other.

A slice begins with its tiles' classes and means, and goes on from low frequencies to high ones. So
what arrives before a lost code block still gives a blurred picture.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import constriction
import numpy as np

from sionna_diffusion.jscc._adaptive._classes import NUM_CLASSES
from sionna_diffusion.jscc._adaptive._levels import RULE, VARIANCES
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS, NUM_MEANS
from sionna_diffusion.jscc._coded._context import Known, predict, stages

#: The variance of a remainder of each rank, in squared steps. Rank 0 is never sent.
REMAINDERS = np.append(0, 2 ** (np.arange(1, 64) / 4 - 18)) * 2**0.415
_ROUNDED = int(np.argmin(np.abs(REMAINDERS - 1 / 12)))
#: Scales are rounded to so many in a neper, which hides the last bits of a computation.
_SCALES_A_NEPER = 16
#: How far rounding leans towards the cheaper digit.
_THRIFT, _MOST_THRIFT = 0.055, 0.33
_TILES, _FEW_TILES, _ENOUGH_SLICES = 64, 16, 4
_SIZES, _LARGEST = 32, 2**17

#: Codes the next digits by a law with its parameters, and returns them. A decoder is given None.
Exchange = Callable[..., np.ndarray]


class Slice(NamedTuple):
    """What both ends know of some tiles."""

    words: np.ndarray
    #: ``[tiles, 3072]``: the coefficients without their remainders, in steps.
    values: np.ndarray
    #: Of each remainder's variance, in `REMAINDERS`.
    ranks: np.ndarray


def slices_of(num_tiles: int) -> list[slice]:
    """The tiles of each slice."""
    count = max(math.ceil(num_tiles / _TILES), min(num_tiles // _FEW_TILES, _ENOUGH_SLICES))
    starts = (num_tiles * index // count for index in range(count + 1))
    return [slice(*ends) for ends in itertools.pairwise(starts)]


class SliceCoder:
    """For the classes' ``levels`` ``[256, 3069]``, and the ``arrays`` of a context network."""

    def __init__(self, levels: np.ndarray, arrays: Sequence[np.ndarray], step: float) -> None:
        self.levels, self._arrays, self._step = levels, arrays, step
        self._deviations = np.sqrt(VARIANCES) / step * (RULE.width > 0)

    def rough_bits(self) -> np.ndarray:
        """About what a tile of each class takes."""
        of_levels = np.log2(1 + 4.5 * self._deviations**1.7) / (1.8 * self._step**0.4)
        return 12 + of_levels[self.levels].sum(1)

    def write(self, x: np.ndarray, classes: np.ndarray, record: list[Any] | None = None) -> Slice:
        """Codes ``x`` ``[tiles, 3072]``, in steps. ``record`` collects examples to learn from."""
        encoder = constriction.stream.queue.RangeEncoder()

        def exchange(digits: np.ndarray, *law: Any) -> np.ndarray:
            encoder.encode(digits.astype(np.int32), *law)
            return digits

        result = _blank(len(x))
        self._walk(exchange, result, x, classes, record)
        return result._replace(words=encoder.get_compressed())

    def read(self, words: np.ndarray, num_tiles: int, is_whole: bool) -> Slice:
        """Decodes the words of a slice, or as much as its first words hold."""
        decoder = constriction.stream.queue.RangeDecoder(words)
        replay, result = constriction.stream.queue.RangeEncoder(), _blank(num_tiles)

        def exchange(_: None, *law: Any) -> np.ndarray:
            digits = decoder.decode(*law)
            if not is_whole:  # The decoder does not tell how far it has read.
                replay.encode(digits, *law)
                if replay.num_words() > len(words):
                    raise EOFError
            return digits

        with contextlib.suppress(EOFError, AssertionError):  # The latter for words of no message.
            self._walk(exchange, result)
        return result

    def _walk(
        self,
        exchange: Exchange,
        result: Slice,
        x: Any = None,
        classes: Any = None,
        record: list[Any] | None = None,
    ) -> None:
        """The steps of both ends, which fill in ``result``. Only an encoder has ``x``."""
        side = None if x is None else np.vstack([classes, np.rint(x[:, :NUM_MEANS].T)])
        side, limit = _exchange_side(exchange, len(result.values), side, x)
        result.values[:, :NUM_MEANS], result.ranks[:, :NUM_MEANS] = side[1:].T, _ROUNDED
        levels = self.levels[side[0].astype(int) % NUM_CLASSES]
        known = Known(len(levels), self._step)
        law = constriction.stream.model.QuantizedLaplace(-limit, limit)
        for stage in stages():
            tiles, index = np.nonzero(levels[:, stage.places - NUM_MEANS])
            if not len(tiles):
                continue
            places = stage.places[index]
            deviations = self._deviations[levels[tiles, places - NUM_MEANS]]
            inputs = known.describe(stage, tiles, index, deviations)
            means, log_scales, log_variances = predict(self._arrays, *inputs)
            scales = np.exp(np.rint(_SCALES_A_NEPER * log_scales) / _SCALES_A_NEPER)
            digits = None if x is None else _rounded(x[tiles, places] - means, scales, limit)
            digits = exchange(digits, law, np.zeros(len(scales)), scales)
            known.add(tiles, places, means + digits, scales)
            ranks = np.rint(4 * (log_variances - math.log(REMAINDERS[1])) / math.log(2)) + 1
            result.values[tiles, places] = means + digits
            result.ranks[tiles, places] = np.where(
                digits, _ROUNDED, np.clip(ranks, 1, len(REMAINDERS) - 1)
            )
            if record is not None:
                record.append([a.astype(np.float32) for a in (*inputs, x[tiles, places], digits)])


def _rounded(x: np.ndarray, scales: np.ndarray, limit: int) -> np.ndarray:
    """The next digit costs ``1 / scale`` nats more, which moves the best threshold up."""
    offsets = 0.5 - np.minimum(_THRIFT / scales, _MOST_THRIFT)
    return np.sign(x) * np.minimum(np.floor(np.abs(x) + offsets), limit)


def _blank(num_tiles: int) -> Slice:
    shape = num_tiles, NUM_COEFFICIENTS
    return Slice(np.zeros(0, np.uint32), np.zeros(shape, np.float32), np.zeros(shape, np.uint8))


def _exchange_side(exchange: Exchange, count: int, side: Any, x: Any) -> tuple[np.ndarray, int]:
    """The classes and the means ``[4, count]``, as steps from tile to tile; the largest digit."""
    changes = sizes = None
    if side is not None:
        changes = np.diff(side, prepend=0).ravel()
        sizes = np.append(
            np.abs(changes).reshape(4, -1).mean(1), 2 * np.abs(x[:, NUM_MEANS:]).max()
        )
        sizes = np.clip(np.ceil(np.log2(sizes + 0.125) * 1.5) + 4, 0, _SIZES - 1)
    uniform = constriction.stream.model.Uniform()
    sizes = 2 ** ((exchange(sizes, uniform, np.full(5, _SIZES, np.int32)) - 4) / 1.5)
    law = constriction.stream.model.QuantizedLaplace(-_LARGEST, _LARGEST)
    changes = exchange(changes, law, np.zeros(4 * count), np.repeat(0.8 * sizes[:4], count))
    return np.cumsum(changes.reshape(4, count), 1), int(sizes[4]) + 1
