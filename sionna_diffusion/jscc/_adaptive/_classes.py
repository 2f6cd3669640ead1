"""Classes of tiles, each with a level for every coefficient, and how a picture chooses them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._levels import NUM_LEVELS, RULE, level_of
from sionna_diffusion.jscc._adaptive._transform import (
    FREQUENCIES,
    NUM_COEFFICIENTS,
    NUM_MEANS,
    ORDER,
    TILE,
)

CLASS_BITS, SCALE_BITS, MEAN_BITS = 8, 12, 4
NUM_CLASSES = 2**CLASS_BITS
#: The picture's scale runs over these powers of two.
_LOWEST_OCTAVE, _NUM_OCTAVES = -4, 16
SCALE_STEPS_PER_OCTAVE = 2**SCALE_BITS // _NUM_OCTAVES
#: The spectrum of the tiles' means falls by this many dB a decade, above this frequency.
_MEANS_SLOPE, _MEANS_CORNER = 26, 0.04
#: Its height for each colour is one of 16: the level at the highest frequency, in these steps.
_LOWEST_HEIGHT, _HEIGHT_STEP = -14, 5
#: The level of a variance that is 1.8 times the squared mean magnitude, when that is 1.
_LEVEL_OF_UNIT_MAGNITUDE = float(level_of(np.array(1.8)))
_DECIBELS = 10 / np.log(10).item()
_BAND = 8
NUM_BANDS = 3 * (TILE // _BAND) ** 2


class Choice(NamedTuple):
    """What the decoder must know of each picture. All are whole numbers."""

    #: ``[batch, tiles]``
    classes: Tensor
    #: ``[batch, 1]``; see `scale_of`.
    scale: Tensor
    #: ``[batch, 3]``: how strong the tiles' means are.
    heights: Tensor


def scale_of(code: Tensor, dtype: str) -> Tensor:
    """The factor by which a picture was multiplied, as ``[batch, 1, 1]``."""
    octaves = _LOWEST_OCTAVE + ops.cast(code, dtype)[..., None] / SCALE_STEPS_PER_OCTAVE
    return ops.exp(octaves * np.log(2).item())


def scale_at(code: int) -> float:
    """`scale_of` for one number."""
    return 2 ** (_LOWEST_OCTAVE + code / SCALE_STEPS_PER_OCTAVE)


@functools.cache
def _generic_levels() -> np.ndarray:
    """For an untrained link: spectra of 64 heights and four slopes."""
    _, row, column = (index[NUM_MEANS:] for index in np.unravel_index(ORDER, (3, TILE, TILE)))
    stretch = np.array([0, 0, 0.7, -0.7])[:, None] * (row - column) / (row + column)
    spectra = (FREQUENCIES[NUM_MEANS:] * np.exp(stretch)) ** -np.array([[3.5], [2.2], [3], [3]])
    heights = np.geomspace(0.02, 5000, NUM_CLASSES // len(spectra))[:, None, None]
    return level_of(heights * spectra).reshape(NUM_CLASSES, -1).astype(np.float32)


class Classes:
    """The table of levels, which ``owner`` stores. Class 0 sends nothing but a tile's means."""

    def __init__(self, owner: keras.Layer, dtype: str) -> None:
        shape = NUM_CLASSES - 1, NUM_COEFFICIENTS - NUM_MEANS
        self.table = owner.add_weight(shape, "zeros", trainable=False, name="class_levels")
        self.table.assign(_generic_levels()[1:])
        self._dtype = dtype
        self.widths = ops.convert_to_tensor(RULE.width.astype(np.int32))
        self._slopes, self._offsets = (
            ops.convert_to_tensor(cost.astype(dtype), dtype)
            for cost in (RULE.cost_slope, RULE.cost_offset)
        )
        self._halvings = ops.convert_to_tensor(
            2 ** np.arange(SCALE_BITS - 1, -1, -1, dtype=np.int32)
        )
        colour, row, column = np.unravel_index(ORDER, (3, TILE, TILE))
        bands = np.ravel_multi_index((colour, row // _BAND, column // _BAND), (3, 4, 4))
        self._pooling = ops.convert_to_tensor(np.eye(NUM_BANDS, dtype=np.float32)[bands] / _BAND**2)

    def levels(self) -> Tensor:
        """``[256, 3069]``: for each class, the levels of all coefficients but the means."""
        table = _as_levels(ops.convert_to_tensor(self.table))
        return ops.concatenate([0 * table[:1], table], 0)

    def cost_slopes(self, levels: Tensor) -> Tensor:
        """Relative to sending nothing, which keeps a sum small enough for single precision."""
        return ops.take(self._slopes, levels) - 1

    def choose(self, levels: Tensor, means: Tensor, costs: Tensor, capacity: int) -> Choice:
        """The largest scale whose cheapest classes fit in ``capacity`` real values.

        ``means`` is their DCT ``[batch, pieces, rows, columns, 3]``, and ``costs`` has each tile's
        squared coefficients times the `cost_slopes` of each class: ``[batch, tiles, 256]``.
        """
        offsets, widths = (ops.sum(ops.take(x, levels), 1) for x in (self._offsets, self.widths))
        shape = self._spectrum_of_means(means.shape[2:4], costs.shape[1])
        means = ops.reshape(means, (-1, costs.shape[1], NUM_MEANS))
        magnitudes = ops.abs(means) * ops.exp(shape / (-2 * _DECIBELS))
        magnitudes = ops.mean(magnitudes, 1)

        def at(code: Tensor) -> Choice:
            scale = scale_of(code, self._dtype)
            level = 2 * _DECIBELS * ops.log(scale[:, 0] * magnitudes + 1e-9)
            heights = (level + (_LEVEL_OF_UNIT_MAGNITUDE - _LOWEST_HEIGHT)) / _HEIGHT_STEP
            heights = ops.cast(ops.clip(ops.round(heights), 0, 2**MEAN_BITS - 1), "int32")
            return Choice(ops.argmin(scale * scale * costs + offsets, 2), code, heights)

        def raised_if_it_fits(code: Tensor, step: Tensor) -> Tensor:
            choice = at(code + step)
            of_means = ops.sum(ops.take(self.widths, _levels_of_means(shape, choice.heights)), 2)
            total = ops.sum(ops.take(widths, choice.classes) + of_means, 1, keepdims=True)
            return ops.where(total <= capacity, code + step, code)

        lowest = ops.zeros_like(magnitudes[:, :1], "int32")
        return at(backend.repeat(raised_if_it_fits, lowest, self._halvings))

    def levels_of_means(self, choice: Choice, grid: tuple[int, int]) -> Tensor:
        """``[batch, tiles, 3]``, for their DCT over each ``grid`` of tiles."""
        return _levels_of_means(
            self._spectrum_of_means(grid, choice.classes.shape[1]), choice.heights
        )

    def describe(self, levels: Tensor) -> Tensor:
        """For a network: each band's share of coefficients that are sent, and their mean level."""
        rows = ops.cast(ops.reshape(levels, (-1, NUM_COEFFICIENTS)), "float32")
        shares, means = (backend.matmul(x, self._pooling) for x in (ops.sign(rows), rows))
        features = ops.concatenate([shares, means / 10], -1)
        return ops.reshape(features, (-1, *levels.shape[1:-1], 2 * NUM_BANDS))

    def _spectrum_of_means(self, grid: Sequence[int], num_tiles: int) -> Tensor:
        """In dB, as ``[tiles, 1]``."""
        down, across = (
            ops.square(ops.cast(ops.arange(size, dtype="int32"), self._dtype) / size)
            for size in grid
        )
        squares = ops.reshape(down[:, None] + across + _MEANS_CORNER**2, (-1, 1))
        decibels = ops.log(squares) * (-_MEANS_SLOPE * _DECIBELS / 20)
        return ops.tile(decibels, (num_tiles // (grid[0] * grid[1]), 1))


def _as_levels(x: Tensor) -> Tensor:
    return ops.cast(ops.clip(ops.round(x), 0, NUM_LEVELS - 1), "int32")


def _levels_of_means(spectrum: Tensor, heights: Tensor) -> Tensor:
    offsets = ops.cast(_LOWEST_HEIGHT + _HEIGHT_STEP * heights[:, None], spectrum.dtype)
    return _as_levels(spectrum + offsets)
