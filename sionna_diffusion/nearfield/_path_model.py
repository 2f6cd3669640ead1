"""What a few paths add to the measurements.

The rows of ``values`` are each path's place, its delay in OFDM symbols, and its *tilt*: by how
many nepers its amplitude rises along the array, from the centre to one standard deviation. A tilt
of 0 is not fitted. The rows of ``spans`` are the first antenna that a path reaches, and one past
the last, on an array that is `Array.in_order`.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from sionna_diffusion.nearfield._array import Array

PLACE, DELAY, TILT = slice(-2), -2, -1
_MAX_NODES = 16


class Fit(NamedTuple):
    """Paths, their least-squares gains, and what they leave of the measurements."""

    model: "PathModel"
    values: np.ndarray
    spans: np.ndarray
    atoms: np.ndarray
    spectra: np.ndarray
    gains: np.ndarray
    gram: np.ndarray
    residual: np.ndarray
    cost: float

    def worth(self) -> np.ndarray:
        """By how much the cost would rise without each path, if the other gains made up for it."""
        return np.abs(self.gains) ** 2 / np.linalg.inv(self.gram).diagonal().real

    def likeness(self) -> np.ndarray:
        """The correlation of each path with each other one, and 0 with itself."""
        sizes = np.sqrt(self.gram.diagonal().real)
        return np.abs(self.gram) / np.outer(sizes, sizes) * (1 - np.eye(len(sizes)))

    def tilt_curvatures(self) -> np.ndarray:
        """The cost of an error of 1 in each path's tilt, if its gain made up for that."""
        is_reached = visibility(self.spans, len(self.atoms))
        spreads = np.var(self.model.ramp * is_reached, axis=0, where=is_reached)
        return np.abs(self.gains) ** 2 * self.gram.diagonal().real * spreads

    def channel(self) -> np.ndarray:
        """The frequency response of the paths."""
        return _flat(self.atoms * self.gains) @ _flat(self.spectra).T


class Newton(NamedTuple):
    """The cost's curvature and downhill slope in the free values, each times its size."""

    curvature: np.ndarray
    slope: np.ndarray
    sizes: np.ndarray
    is_free: np.ndarray
    tangents: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class PathModel:
    """A path as a sum of outer products of a spatial and a spectral vector, one for each node.

    Without squint there is one node. With it, the steering vector is taken at a few Chebyshev
    nodes in the band and interpolated between them to within ``tolerance``. ``spacing`` is that of
    the subcarriers over the carrier frequency, and ``subcarriers`` count from the carrier.
    """

    array: Array
    sensing: np.ndarray
    subcarriers: np.ndarray
    spacing: float
    tolerance: float
    beam_squint: bool
    amplitude_variation: bool

    @functools.cached_property
    def ramp(self) -> np.ndarray:
        """``[num_ant, 1]``: the logarithm of the amplitudes at a tilt of 1."""
        return self.array.offsets[0, :, None] / self.array.offsets[0].std()

    @functools.cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Their frequencies over the carrier's, and their weights on each subcarrier."""
        subcarriers, squint = self.subcarriers, self.spacing * self.beam_squint
        middle, reach = (subcarriers.max() + subcarriers.min()) / 2, np.ptp(subcarriers) / 2
        # The most that an end of the array turns between the middle and an edge of the band.
        turn, count = self.array.wavenumber * self.array.aperture / 2 * reach * squint, 1
        while (
            count < _MAX_NODES and 2 * (turn / 2) ** count / math.factorial(count) > self.tolerance
        ):
            count += 1
        nodes = np.polynomial.chebyshev.chebpts1(count)
        at_nodes, in_band = (
            np.polynomial.chebyshev.chebvander(x, count - 1)
            for x in (nodes, (subcarriers - middle) / (reach or 1))
        )
        weights = in_band @ np.linalg.inv(at_nodes)
        return (1 + squint * (middle + reach * nodes))[:, None], weights[..., None]

    def atoms(self, values: np.ndarray) -> np.ndarray:
        """``[num_ant, num_nodes, L]``, over the whole array."""
        where = list(values[PLACE]), list(self.array.offsets[..., None])
        phases = self.array.phases(*where)[:, None] * self._nodes[0]
        size = np.exp(self.ramp * values[TILT]) / math.sqrt(self.array.num_ant)
        if self.amplitude_variation:
            size *= self.array.amplitudes(*where)
        return size[:, None] * (np.cos(phases) + 1j * np.sin(phases))

    def solve(self, y: np.ndarray, values: np.ndarray, spans: np.ndarray) -> Fit:
        """These paths, with the gains that fit ``y`` best."""
        atoms = self.atoms(values) * visibility(spans, self.array.num_ant)[:, None]
        turns = self.subcarriers[:, None, None] * values[DELAY]
        spectra = self._nodes[1] * np.exp(-2j * np.pi * turns)
        spatial, spectral, shape = self.sensing @ _flat(atoms), _flat(spectra), atoms.shape[1:]
        gram = _loaded((_gram(spatial) * _gram(spectral)).reshape(shape * 2).sum((0, 2)))
        matches = np.sum(spatial.conj() * (y @ spectral.conj()), axis=0)
        gains = np.linalg.solve(gram, matches.reshape(shape).sum(0))
        residual = y - (spatial * np.tile(gains, shape[0])) @ spectral.T
        cost = float(np.vdot(residual, residual).real)
        return Fit(self, values, spans, atoms, spectra, gains, gram, residual, cost)

    def at_antennas(self, residual: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """``residual`` matched to ``spectra`` and taken back to the array, shaped like `atoms`."""
        matched = (residual @ _flat(spectra).conj()).conj()
        return (self.sensing.T @ matched).conj().reshape(-1, *spectra.shape[1:])

    def mean_atoms(self, atoms: np.ndarray) -> np.ndarray:
        """``[num_ant, L]``: the `atoms` in the middle of the band."""
        return np.sum(atoms * self._nodes[1][len(self.subcarriers) // 2], axis=1)

    def normal_equations(self, fit: Fit) -> Newton:
        """The Gauss-Newton system of the values that are fitted, with the gains following them.

        The slope is exact. Squint hardly changes the curvature, so there it is left out: each
        column of the Jacobian is then one outer product, which is never formed.
        """
        by_delay, gains = -2j * np.pi * self.subcarriers[:, None], fit.gains
        turns, growths = self.array.log_slopes(fit.values[PLACE])
        growths = growths * self.amplitude_variation
        pulls, delayed = (
            fit.atoms.conj() * self.at_antennas(fit.residual, vectors)
            for vectors in (fit.spectra, by_delay[:, None] * fit.spectra)
        )
        pulls, squinted = pulls.sum(1), np.sum(pulls * self._nodes[0], 1)
        by_place = (np.sum(growths * pulls - 1j * turns * squinted, 1) * gains.conj()).real
        tangents = self.array.tangents(fit.values[PLACE], by_place)
        others = np.array([delayed.sum((0, 1)), np.sum(self.ramp * pulls, 0)]) * gains.conj()
        slope = np.vstack([np.sum(tangents * by_place, 1), others.real])
        is_free = np.vstack([np.ones(slope[:TILT].shape, bool), fit.values[TILT] != 0])

        logs = np.sum(tangents[:, :, None] * (growths + 1j * turns), 1)
        middle, plain = self.mean_atoms(fit.atoms), fit.spectra.sum(1)
        tilted = self.ramp * middle[:, is_free[TILT]]
        spatial = _gram(self.sensing @ np.hstack([*(logs * middle), middle, tilted]))
        spectral = _gram(np.hstack([plain, by_delay * plain]))
        rows, paths = np.nonzero(is_free)
        # A gain has the spatial vector of the delay, and the spectral one of all other values.
        is_delay, count = rows == len(logs), len(gains)
        spectral = spectral.take(paths + count * is_delay, 1)
        full = spatial * spectral[paths + count * is_delay]
        cross = spatial[is_delay] * spectral[:count]
        own = _loaded(spatial[is_delay][:, is_delay] * spectral[:count, :count])
        # Variable projection: what the gains can make up for does not count.
        reduced = (full - cross.conj().T @ np.linalg.solve(own, cross)) * gains[paths]
        curvature = (gains[paths, None].conj() * reduced).real
        sizes = np.abs(gains[paths]) * np.sqrt(full.diagonal().real) + 1e-15
        return Newton(
            curvature / np.outer(sizes, sizes), slope[is_free] / sizes, sizes, is_free, tangents
        )

    def moved(self, values: np.ndarray, newton: Newton, damping: float) -> np.ndarray:
        """``values`` after one damped step."""
        step, system = (
            np.zeros(values.shape),
            newton.curvature + damping * np.eye(len(newton.sizes)),
        )
        step[newton.is_free] = np.linalg.solve(system, newton.slope) / newton.sizes
        places = self.array.confined(values[PLACE] + np.sum(newton.tangents * step[PLACE], 1))
        return np.vstack([places, (values + step)[DELAY], np.clip((values + step)[TILT], -1, 1)])


def visibility(spans: np.ndarray, num_ant: int) -> np.ndarray:
    """``[num_ant, L]``: whether each path reaches each antenna."""
    antennas = np.arange(num_ant)[:, None]
    return (antennas >= spans[0]) & (antennas < spans[1])


def _flat(vectors: np.ndarray) -> np.ndarray:
    return vectors.reshape(len(vectors), -1)


def _gram(vectors: np.ndarray) -> np.ndarray:
    return vectors.conj().T @ vectors


def _loaded(gram: np.ndarray) -> np.ndarray:
    return gram + 1e-12 * (gram.diagonal().real.max(initial=0) or 1) * np.eye(len(gram))
