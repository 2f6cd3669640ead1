"""Each symbol with its neighbours, in a call and in training.

A window is a row: the real parts of its ``2 * memory + 1`` symbols, their imaginary parts, their
noise variances, and then the gain features of the middle one, if there are any. A neighbour beyond
the end of a row of symbols is all zeros.
"""

import math

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._tensors import pad_last
from sionna_diffusion.core._types import Tensor

MAX_MEMORY = 64
#: A fit needs this many symbols for each one in the window.
MIN_SYMBOLS_PER_TAP = 50
_MAX_HELD_OUT = 32768
_WINDOWS_PER_HELD_OUT_RUN = 8


def to_windows(observations: Tensor, y: Tensor, memory: int) -> Tensor:
    """The windows of ``observations``, which have a row for each symbol of ``y``."""
    if not memory:
        return observations
    shape, width = ops.shape(y) or (1,), 2 * memory + 1
    taken = ops.expand_dims(ops.arange(shape[-1]), -1) + ops.arange(width)
    padded = (pad_last(ops.reshape(observations[:, i], shape), memory, memory) for i in range(3))
    parts = [ops.reshape(ops.take(part, taken, axis=-1), (-1, width)) for part in padded]
    return ops.concatenate([*parts, observations[:, 3:]], axis=1)


def check_rows(shape: tuple[int, ...], memory: int) -> None:
    """Refuses training symbols whose rows hold no whole window."""
    if shape[-1] <= 2 * memory:
        raise ValueError(
            f"x has shape {shape}, so its rows are shorter than the window of {2 * memory + 1} "
            f"symbols that memory={memory} needs. Put time along the last axis, and use longer "
            "rows or less memory."
        )


def check_count(shape: tuple[int, ...], memory: int, num_points: int = 0) -> None:
    """Refuses training symbols too few for the window or the points, by the greater need."""
    count, needed = math.prod(shape), MIN_SYMBOLS_PER_TAP * (2 * memory + 1) if memory else 0
    found, for_points = count // shape[-1] * (shape[-1] - 2 * memory), 4 * num_points
    if found < needed and for_points - count <= needed - found:
        raise ValueError(
            f"x is too short for its window: {found} of its symbols have {memory} neighbours "
            f"on each side, and memory={memory} needs {needed} such symbols. Give more "
            "symbols, or use less memory."
        )
    if count < for_points:
        raise ValueError(f"x has {count} symbols; give at least {for_points}, 4 a point.")


class Examples:
    """Training symbols, whose windows are made on demand: all at once would take gigabytes."""

    def __init__(
        self, observations: np.ndarray, indices: np.ndarray, row_length: int, memory: int
    ) -> None:
        self.observations, self.indices, self.memory = observations, indices, memory
        self._row_length, self._lags = row_length, np.arange(-memory, memory + 1)
        check_count((len(indices) // row_length, row_length), memory)

    def __len__(self) -> int:
        return len(self.indices)

    def with_whole_window(self, positions: np.ndarray) -> np.ndarray:
        """Those of ``positions`` that lack no neighbour."""
        places = positions % self._row_length
        return positions[(places >= self.memory) & (places < self._row_length - self.memory)]

    def neighbours(self, positions: np.ndarray) -> np.ndarray:
        """``[len(positions), 2 * memory + 1]``: the positions in each window."""
        return np.clip(positions[:, None] + self._lags, 0, len(self) - 1)

    def windows(self, positions: np.ndarray, cuts: np.ndarray | None = None) -> np.ndarray:
        """What `to_windows` gives at ``positions``.

        A cut of 3 hides the third neighbour to the right and all beyond it, -3 does so to the
        left, and 0 hides none.
        """
        places = (positions % self._row_length)[:, None] + self._lags
        is_seen = (places >= 0) & (places < self._row_length)
        if cuts is not None:
            is_seen &= (cuts[:, None] == 0) | (self._lags * cuts[:, None] < cuts[:, None] ** 2)
        taken = self.neighbours(positions)
        parts = [self.observations[taken, column] * is_seen for column in range(3)]
        return np.concatenate([*parts, self.observations[positions, 3:]], axis=1)

    def split(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Positions to hold out, and shuffled ones to train on. Their windows share no symbol."""
        order, count = rng.permutation(len(self)), min(len(self) // 5, _MAX_HELD_OUT)
        if not self.memory:
            return order[:count], order[count:]
        # Runs, since each costs a guard on both sides; evenly spread, to meet every SNR.
        length = _WINDOWS_PER_HELD_OUT_RUN * len(self._lags)
        num_runs = count // length
        starts = ((np.arange(num_runs) + 0.5) * len(self) / num_runs).astype(int) - length // 2
        guarded = starts[:, None] + np.arange(-2 * self.memory, length + 2 * self.memory)
        return (starts[:, None] + np.arange(length)).ravel(), order[~np.isin(order, guarded)]
