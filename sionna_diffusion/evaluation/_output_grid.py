"""The output density of a constellation in additive noise, on a grid fine enough to integrate.

I and Q noise are independent, so a sum over the points is a product of three matrices. The
trapezoidal rule on such a grid converges exponentially for Gaussian noise.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from sionna_diffusion.core._checks import check_choice

# Nodes to a standard deviation, and standard deviations of reach.
_RESOLUTIONS = {"gaussian": (4, 9), "laplace": (20, 13)}
_MAX_CELLS = 2**28
_CELLS_AT_A_TIME = 2**20


class OutputGrid:
    """Cell probabilities of ``points[k] + noise``, where the noise has complex variance ``no``.

    ``distortion`` is the variance of further Gaussian noise.
    """

    def __init__(self, points: np.ndarray, no: float, noise: str, distortion: float = 0) -> None:
        density, reach = _RESOLUTIONS[check_choice("noise", noise, _RESOLUTIONS)]
        step = math.sqrt((no + distortion) / 2) / density
        span = np.arange(-reach * density, reach * density + 1)
        axes = [np.unique(part, return_inverse=True) for part in (points.real, points.imag)]
        nodes = [np.unique(np.rint(levels / step)[:, None] + span) * step for levels, _ in axes]
        if len(nodes[0]) * len(nodes[1]) > _MAX_CELLS:
            raise ValueError(
                f"These {len(points)} points need {len(nodes[0])} x {len(nodes[1])} grid cells at "
                f"no={no:.3g}; the limit is {_MAX_CELLS}. Lower the SNR or use fewer points."
            )
        self._level_of_point = tuple(inverse for _, inverse in axes)
        self._likelihoods = []
        for (levels, _), axis_nodes in zip(axes, nodes, strict=True):
            values = _density(axis_nodes[:, None] - levels, no, noise, distortion)
            values[values < 1e-100] = 0
            self._likelihoods.append(values / values.sum(axis=0))
        count = max(1, _CELLS_AT_A_TIME // len(nodes[1]))
        self._row_blocks = [slice(row, row + count) for row in range(0, len(nodes[0]), count)]

    def mixtures(self, *weights: np.ndarray) -> Iterator[list[np.ndarray]]:
        """``sum over k of w[k] * P(cell | k)`` for each of ``weights``, some rows at a time."""
        first, second = self._likelihoods
        halves = []
        for weight in weights:
            table = np.zeros((first.shape[1], second.shape[1]))
            np.add.at(table, self._level_of_point, weight)
            halves.append(table @ second.T)
        for rows in self._row_blocks:
            yield [first[rows] @ half for half in halves]

    def divergences(self, probabilities: np.ndarray) -> np.ndarray:
        """``D(P(cell | k) || P(cell))`` in nats for each point; their mean is the MI."""
        first, second = self._likelihoods
        cross = np.zeros((first.shape[1], second.shape[1]))
        for rows, (cells,) in zip(self._row_blocks, self.mixtures(probabilities), strict=True):
            cross += first[rows].T @ np.log(np.maximum(cells, 1e-300)) @ second
        noise_entropies = np.add.outer(*(special.entr(x).sum(axis=0) for x in (first, second)))
        return -(cross + noise_entropies)[self._level_of_point]


def _density(offsets: np.ndarray, no: float, noise: str, distortion: float) -> np.ndarray:
    """The noise density of one real dimension, up to a constant."""
    if noise == "gaussian":
        return np.exp(-(offsets**2) / (no + distortion))
    width, std = math.sqrt(no) / 2, math.sqrt(distortion / 2)
    if std == 0:
        return np.exp(-np.abs(offsets) / width)
    # A Laplacian is an even mixture of an exponential and its mirror image.
    sides = [stats.exponnorm.pdf(sign * offsets / std, width / std) for sign in (1, -1)]
    return sides[0] + sides[1]
