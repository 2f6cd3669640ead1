"""Between the coefficients of one picture and its symbols, which are yet to be spread."""

import bisect
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._tensors import to_numpy, to_pairs, to_tensor
from sionna_diffusion.jscc._adaptive._classes import scale_at
from sionna_diffusion.jscc._adaptive._levels import RULE, level_of
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS, NUM_MEANS
from sionna_diffusion.jscc._coded import _analog
from sionna_diffusion.jscc._coded._design import Design
from sionna_diffusion.jscc._coded._frame import Frame, Header
from sionna_diffusion.jscc._coded._slices import REMAINDERS, Slice, SliceCoder, slices_of
from sionna_diffusion.jscc._modem import Modem

#: At the largest scale a step is far below one of 8-bit pixels, and a mean still fits its law.
_LARGEST_SCALE = 14 * 256
_EXACT_TRIES, _MOST_TRIES = 3, 16
_SLICES_FOR_A_BAR = 48


class Estimate(NamedTuple):
    """What the `Restorer` takes: ``[tiles, 3072]`` twice, and the scale."""

    coefficients: np.ndarray
    levels: np.ndarray
    scale: float


class Arrived(NamedTuple):
    """What the code blocks held."""

    header: Header
    messages: np.ndarray
    slices: list[Slice]
    #: For each slice, the places of its analog values, or None if those are unknown.
    places: list[np.ndarray | None]


def class_costs(x: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At scale ``s``, each tile costs ``s^2 * slopes + offsets`` in each class."""
    slopes = (RULE.cost_slope - 1).astype(np.float32)[levels]
    return np.square(x[:, NUM_MEANS:]) @ slopes.T, RULE.cost_offset[levels].sum(1, np.float32)


def estimate_slice(
    known: Slice,
    places: np.ndarray,
    y: np.ndarray,
    powers: _analog.Powers,
    noise: float,
    step: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Its coefficients with the remainders ``y`` at ``places``, and the levels of their errors."""
    remainders, variances = _analog.estimate(y, known.ranks.ravel()[places], powers, noise)
    errors, x = np.concatenate([REMAINDERS, variances]), known.values.copy()
    of_errors = np.maximum(level_of(30 * step**2 * errors), errors > 0).astype(np.uint8)
    levels = of_errors[known.ranks]
    x.ravel()[places] += remainders
    levels.ravel()[places] = of_errors[len(REMAINDERS) :]
    return step * x, levels


class PictureCoder:
    """For the pictures of one ``design``. Symbols are a row of real and imaginary parts."""

    def __init__(self, design: Design, num_tiles: int) -> None:
        self.design, self._slices = design, slices_of(num_tiles)
        self._frame = Frame(design, len(self._slices))
        self._block_size = 2 * design.mode.num_symbols

    @functools.cached_property
    def _modem(self) -> Modem:
        return Modem(self.design.mode)

    def write(self, x: np.ndarray, coder: SliceCoder) -> np.ndarray:
        """The symbols of ``x`` ``[tiles, 3072]``. They have unit power, or less if it is blank."""
        design, (scale, slices) = self.design, self._fitting_slices(x, coder)
        num_words = [len(piece.words) for piece in slices]
        size = self._block_size * self._frame.num_blocks(num_words)
        gain = scale_at(scale) / design.digits.step
        values, num_values, powers = _analog.allocate(
            [gain * x[tiles] - piece.values for tiles, piece in self._each(slices)],
            [piece.ranks for piece in slices],
            2 * design.num_symbols - size,
            max(design.num_symbols - design.power * size / 2, 0),
            design.no / 2,
        )
        words = np.concatenate([piece.words for piece in slices])
        messages = self._frame.write(Header(scale, powers, num_words, num_values), words)
        row = np.concatenate([self._modulated(messages), values])
        row = row / np.sqrt(max(row @ row / design.num_symbols, 1))
        return np.pad(row, (0, 2 * design.num_symbols - len(row)))

    def read(self, y: np.ndarray, no: float, coder: SliceCoder) -> Arrived | None:
        """Decodes the code blocks in ``y``. Without its header, nothing of a picture arrives."""
        first = self._frame.header_blocks
        messages = self._demodulated(y, no, 0, first)
        if (header := self._frame.read_header(messages)) is None:
            return None
        if (count := self._frame.num_blocks(header.num_words)) > first:
            messages = np.concatenate([messages, self._demodulated(y, no, first, count)])
        arrived = Arrived(header, messages, [], [])
        lengths = zip(header.num_words, header.num_values, strict=True)
        pieces = self._each(self._frame.read_slices(header, messages), "Reading")
        for (tiles, words), (num_words, num_values) in zip(pieces, lengths, strict=True):
            is_whole = len(words) == num_words
            arrived.slices.append(piece := coder.read(words, tiles.stop - tiles.start, is_whole))
            arrived.places.append(_analog.largest(piece.ranks, num_values) if is_whole else None)
        return arrived

    def prior(self, arrived: Arrived) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each real value, once the code blocks are decoded."""
        is_known = np.repeat(self._frame.arrived(arrived.messages), self._block_size)
        powers = arrived.header.powers.amplitudes() ** 2 * REMAINDERS
        variances = [~is_known * self.design.power / 2]
        parts = zip(arrived.slices, arrived.places, arrived.header.num_values, strict=True)
        for piece, places, count in parts:
            is_lost = places is None
            variances.append(
                np.full(count, 0.5) if is_lost else powers[piece.ranks.ravel()[places]]
            )
        rows = is_known * self._modulated(arrived.messages), np.concatenate(variances)
        size = 2 * self.design.num_symbols
        means, padded = (np.pad(row, (0, size - len(row))) for row in rows)
        return means, padded

    def estimate(self, arrived: Arrived | None, y: np.ndarray, no: float) -> Estimate:
        """The picture, from its digits and the analog values in ``y``."""
        shape = self._slices[-1].stop, NUM_COEFFICIENTS
        x, levels = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
        if arrived is None:
            return Estimate(x, levels, scale_at(_LARGEST_SCALE))
        header, step = arrived.header, self.design.digits.step
        rows = np.split(y[self._block_size * len(arrived.messages) :], np.cumsum(header.num_values))
        parts = zip(self._slices, arrived.slices, arrived.places, rows[:-1], strict=True)
        for tiles, piece, places, row in parts:
            found = np.zeros(0, int) if places is None else places
            x[tiles], levels[tiles] = estimate_slice(
                piece, found, row[: len(found)], header.powers, no / 2, step
            )
        return Estimate(x, levels, scale_at(header.scale))

    def _fitting_slices(self, x: np.ndarray, coder: SliceCoder) -> tuple[int, list[Slice]]:
        """The scale at which the digits take their share, found by a rough count and its error."""
        (slopes, offsets), of_classes = class_costs(x, coder.levels), coder.rough_bits()
        capacity, (step, share) = self._frame.capacity, self.design.digits

        def classes_at(scale: int) -> np.ndarray:
            return np.argmin(scale_at(scale) ** 2 * slopes + offsets, 1)

        def rough(scale: int) -> float:
            return of_classes[classes_at(scale)].sum()

        # The analog values fill what is left, so the share need be exact only where it is most.
        target, slack, ratio = share * capacity, min(0.2 * share, 1 - share) * capacity, 1.0
        for attempt in range(_MOST_TRIES * (capacity > 0)):
            scale = bisect.bisect(range(_LARGEST_SCALE), target / ratio, key=rough)
            classes, gain = classes_at(scale), scale_at(scale) / step
            pieces = self._each(self._slices, "Coding")
            slices = [coder.write(gain * x[tiles], classes[tiles]) for tiles, _ in pieces]
            bits = 8 * sum(piece.words.nbytes for piece in slices)
            is_last = attempt >= _EXACT_TRIES or scale == (0 if bits > target else _LARGEST_SCALE)
            if abs(bits - target) <= slack or (is_last and bits <= capacity):
                return scale, slices
            ratio, target = bits / rough(scale), 0.95 * target if is_last else target
        raise ValueError(
            f"The picture has {self.design.num_symbols} symbols, too few for its side information "
            "at this design SNR. Leave design_snr_db out, or raise bandwidth_ratio."
        )

    def _each(self, pieces: Sequence[Any], name: str = "") -> Iterator[tuple[slice, Any]]:
        """Each slice's tiles and piece. With a ``name``, a large picture shows its progress."""
        is_shown = bool(name) and len(pieces) >= _SLICES_FOR_A_BAR
        shown = progress_bar(pieces, desc=name, unit="slice", verbose=is_shown)
        return zip(self._slices, shown, strict=True)

    def _modulated(self, messages: np.ndarray) -> np.ndarray:
        return (
            np.sqrt(self.design.power) * to_numpy(to_pairs(self._modem.modulate(messages))).ravel()
        )

    def _demodulated(self, y: np.ndarray, no: float, start: int, stop: int) -> np.ndarray:
        pairs = y[start * self._block_size : stop * self._block_size].reshape(stop - start, -1, 2)
        symbols = to_tensor("y", pairs @ [1, 1j] / np.sqrt(self.design.power), "single")
        variances = to_tensor("no", np.full(pairs.shape[:2], no / self.design.power), "single")
        return self._modem.demodulate(symbols, variances)
