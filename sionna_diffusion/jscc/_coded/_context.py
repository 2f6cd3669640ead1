"""What the digits so far tell of a tile's next coefficients.

A tile is coded by antidiagonals. Its detail mostly lies in a part of it, which correlates
neighbouring coefficients, and its colours move together. So each neighbour, times its correlation
in the tile so far, is a guess of the coefficient. A small network weighs the guesses, and predicts
how far off they will be.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._parts import Dense, Weights
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS, NUM_MEANS, ORDER, TILE

#: Neighbours as steps back in colour, row and column. The first ones give guesses.
_GUESSING = [(0, 0, 1), (0, 0, 2), (0, 0, 3), (0, 0, 4), (0, 1, 2)]
_GUESSING += [(0, column, row) for _, row, column in _GUESSING] + [(0, 1, 1), (0, 2, 2)]
_GUESSING += [(1, 0, 0), (1, 0, 0), (2, 0, 0)]
_OTHERS = [(0, -1, 2), (0, -1, 3), (0, -2, 3), (0, 1, 3), (0, 0, 6), (1, 0, 1), (1, 0, -1)]
_OTHERS += [(colour, column, row) for colour, row, column in _OTHERS] + [(0, 3, 3), (0, 4, 4)]
#: Each colour runs this many antidiagonals behind the brightness.
_DELAYS = np.array([0, 2, 4])
NUM_GUESSES = len(_GUESSING)
_NUM_FEATURES, _WIDTH = NUM_GUESSES + len(_OTHERS) + 7, 32
#: A correlation is shrunk as if so much of a neighbour's energy had shown none.
_PRIOR_ENERGY = 6.0
#: The Laplace scales that a digit may have, in steps.
SCALES = 0.04, 2.0**14


class Stage(NamedTuple):
    """Coefficients that are coded together."""

    places: np.ndarray
    #: ``[places, neighbours]``. One that is unknown so far has the place after the last.
    neighbours: np.ndarray
    features: np.ndarray


@functools.cache
def stages() -> list[Stage]:
    """All coefficients but the means."""
    where = np.stack(np.unravel_index(ORDER, (3, TILE, TILE)))
    turns = np.append(_DELAYS[where[0]] + where[1] + where[2], np.inf)
    places = np.full((5, 2 * TILE, 2 * TILE), NUM_COEFFICIENTS)
    places[tuple(where[:, NUM_MEANS:])] = np.arange(NUM_MEANS, NUM_COEFFICIENTS)
    found = places[tuple(where[..., None] - np.transpose(_GUESSING + _OTHERS)[:, None])]
    is_known = turns[found] < turns[:-1, None]
    # The two colour differences each have a correlation of their own with the colour before.
    is_known[:, NUM_GUESSES - 3 : NUM_GUESSES - 1] &= where[0][:, None] == [1, 2]
    neighbours = np.where(is_known, found, NUM_COEFFICIENTS)
    features = np.column_stack([where[0], np.log1p(where[1:].T) - 2])
    coded = turns[NUM_MEANS:-1]
    groups = (NUM_MEANS + np.flatnonzero(coded == turn) for turn in np.unique(coded))
    return [Stage(group, neighbours[group], features[group]) for group in groups]


class Known:
    """The decoded ``values`` of some tiles, in steps, and the correlations among them."""

    def __init__(self, num_tiles: int, step: float) -> None:
        self.values, self._step = np.zeros((num_tiles, NUM_COEFFICIENTS + 1)), step
        self._products = np.zeros((num_tiles, NUM_GUESSES))
        self._energies = np.full((num_tiles, NUM_GUESSES), _PRIOR_ENERGY)

    def describe(
        self, stage: Stage, tiles: np.ndarray, index: np.ndarray, deviations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features and the guesses of a stage's coefficients ``index`` in ``tiles``."""
        around = self.values.take(self.values.shape[1] * tiles[:, None] + stage.neighbours[index])
        self._around = around[:, :NUM_GUESSES]
        correlations = self._products / self._energies
        guesses = self._around * correlations[tiles]
        sizes = np.abs(correlations).sum(1)[tiles], np.abs(guesses.sum(1))
        scalars = np.log(deviations), np.full(len(tiles), self._step / 2), *np.sqrt(sizes)
        return np.column_stack([*scalars, stage.features[index], np.sqrt(np.abs(around))]), guesses

    def add(
        self, tiles: np.ndarray, places: np.ndarray, values: np.ndarray, scales: np.ndarray
    ) -> None:
        """What the coefficients last described turned out to be. ``tiles`` ascend."""
        self.values[tiles, places] = values
        weighted = self._around / (0.5 + 2 * scales * scales)[:, None]
        starts = np.flatnonzero(np.diff(tiles, prepend=-1))
        self._products[tiles[starts]] += np.add.reduceat(weighted * values[:, None], starts)
        self._energies[tiles[starts]] += np.add.reduceat(weighted * self._around, starts)


class ContextNetwork:
    """Gives each coefficient's mean, the log scale of its digit, and a log variance.

    The variance is that of the remainder, should the digit be 0. Untrained, it trusts the class.
    """

    def __init__(self, weights: Weights) -> None:
        self.layers = [Dense(weights, _NUM_FEATURES, _WIDTH), Dense(weights, _WIDTH, _WIDTH)]
        self.layers.append(Dense(weights, _WIDTH, NUM_GUESSES + 2, 0.0))

    def __call__(self, features: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For training."""
        x = features
        for layer in self.layers[:-1]:
            x = ops.relu(layer(x))
        return _outputs(self.layers[-1](x), features, guesses, ops)

    def variables(self) -> list[keras.Variable]:
        """The kernel and the bias of each layer."""
        return [weight for layer in self.layers for weight in (layer.kernel, layer.bias)]

    def arrays(self) -> list[np.ndarray]:
        """Their values, for `predict`."""
        return [weight.numpy().astype(float) for weight in self.variables()]


def predict(
    arrays: Sequence[np.ndarray], features: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The network in double precision, so that two machines round to the same laws."""
    x = features
    for kernel, bias in zip(arrays[:-2:2], arrays[1:-2:2], strict=True):
        x = np.maximum(x @ kernel + bias, 0)
    return _outputs(x @ arrays[-2] + arrays[-1], features, guesses, np)


def _outputs(x: Tensor, features: Tensor, guesses: Tensor, library: Tensor) -> tuple[Tensor, ...]:
    log_deviation = features[:, 0]
    log_scale = library.clip(log_deviation - 0.3 + x[:, 0], *np.log(SCALES).tolist())
    log_variance = library.minimum(2 * log_deviation, -2.5) + x[:, 1]
    return library.sum(x[:, 2:] * guesses, 1), log_scale, log_variance
