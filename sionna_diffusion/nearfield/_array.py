"""The antennas' positions, and their response to a spherical wave.

A path's *place* is its direction's cosine with each of the array's axes, and then its *nearness*,
1 / distance. A line has one axis, a plane two, and any other array three.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from sionna_diffusion.core._checks import check_data, check_integer, check_positive
from sionna_diffusion.core._types import Tensor

MAX_ANTENNAS = 4096
#: Positions that went through single precision are no more exact than this share of their size.
_ROUNDING = 2e-6
_POLARIZATIONS = "A dual-polarized array has two in each place; estimate each polarization alone."


def _check_positions(positions: Any, num_ant: int, wavelength: float) -> np.ndarray:
    if hasattr(positions, "normalized_positions"):  # Sionna RT's array
        places = np.array(positions.normalized_positions, float).T * wavelength
        positions = np.tile(places, (positions.num_ant // len(places), 1))
    data = check_data("positions", getattr(positions, "ant_pos", positions))
    if data.ndim != 2 or data.shape[1] != 3 or np.iscomplexobj(data):
        raise ValueError(
            f"positions has shape {data.shape} and dtype {data.dtype}; use real [{num_ant}, 3], "
            "with each antenna's x, y and z in metres."
        )
    if len(data) != num_ant:
        raise ValueError(f"positions has {len(data)} antennas, but num_ant is {num_ant}.")
    data = data.astype(float)
    distances, nearest = KDTree(data).query(data, 2)
    if distances[:, 1].min() <= _ROUNDING * np.abs(data).max():
        first, second = sorted(nearest[np.argmin(distances[:, 1])])
        raise ValueError(
            f"positions has antennas {first} and {second} in one place. {_POLARIZATIONS}"
        )
    return data


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Gram-Schmidt on rows of at most unit length, without those that add little."""
    basis = np.zeros((0, 3))
    for vector in vectors:
        rest = vector - vector @ basis.T @ basis
        if np.linalg.norm(rest) > 0.5:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return basis


class Array:
    """Without ``positions``, a line along y at half-wavelength spacing.

    ``centred`` has the positions from their mean, and ``offsets`` ``[rank, num_ant]`` the same
    along the ``axes``, of which the first is the longest.
    """

    def __init__(self, num_ant: int, carrier_frequency: float, positions: Any = None) -> None:
        self.num_ant = check_integer("num_ant", num_ant, 2, MAX_ANTENNAS)
        self.carrier_frequency = check_positive("carrier_frequency", carrier_frequency)
        self.wavelength = speed_of_light / self.carrier_frequency
        self.wavenumber = 2 * math.pi / self.wavelength
        self.positions = None
        points = np.outer(np.arange(self.num_ant), [0, self.wavelength / 2, 0])
        if positions is not None:
            points = self.positions = _check_positions(positions, self.num_ant, self.wavelength)
            points.flags.writeable = False
        self.centred = points - points.mean(0)

        principal = np.linalg.eigh(self.centred.T @ self.centred)[1].T
        rounding = _ROUNDING * np.abs(points).max()
        spanned = principal[np.abs(self.centred @ principal.T).max(0) > rounding]
        # As near to y, z and x as can be, since the principal axes of a square are arbitrary.
        axes = _orthonormal((spanned.T @ spanned)[[1, 2, 0]])
        spreads = (np.std(self.centred @ axes.T, 0) / np.std(self.centred)).round(3)
        self.axes, self.rank = axes[np.argsort(-spreads, kind="stable")], len(axes)
        #: The real numbers of a complex gain, a delay, a distance, and one or two angles.
        self.parameters_per_path = 4 + min(self.rank, 2)
        self.offsets = self.axes @ self.centred.T
        #: The side from which paths are taken to come, where the array cannot tell.
        self._normal = _orthonormal(np.vstack([axes, np.eye(3)]))[self.rank :][:1].sum(0)
        #: Each antenna's number when they are counted along the first axis, and then the others.
        self.ranks = np.argsort(np.lexsort((self.offsets[::-1] / self.wavelength).round(2)))
        #: Along each axis, the length of the continuous aperture with as wide a beam.
        self.lengths = np.sqrt(12 * self.offsets.var(1) + self.wavelength**2 / 4)
        self.aperture = 2 * float(np.linalg.norm(self.centred, axis=1).max()) + self.wavelength / 2
        #: A fitted path stays just outside the sphere around the array.
        self.max_nearness = 1.9 / self.aperture

    def in_order(self) -> "Array":
        """The same array, with its antennas sorted by their ``ranks``."""
        array, order = copy.copy(self), np.argsort(self.ranks)
        array.centred, array.offsets = self.centred[order], self.offsets[:, order]
        array.ranks = self.ranks[order]
        return array

    def phases(self, place: Sequence[Tensor], offsets: Sequence[Tensor]) -> Tensor:
        """The phases of (2), for arrays or tensors, in a form that stays exact far away."""
        excess, ratio = _lengths(place, offsets)
        return -self.wavenumber * excess / (1 + ratio)

    def amplitudes(self, place: Sequence[Tensor], offsets: Sequence[Tensor]) -> Tensor:
        """The distance from the array's centre over that from each antenna."""
        return 1 / _lengths(place, offsets)[1]

    def atoms(self, places: np.ndarray) -> np.ndarray:
        """Unit-norm steering vectors ``[..., num_ant, L]`` of places ``[rank + 1, ..., L]``."""
        phases = self.phases(list(places[..., None, :]), list(self.offsets[..., None]))
        return (np.cos(phases) + 1j * np.sin(phases)) / math.sqrt(self.num_ant)

    def log_slopes(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives ``[rank + 1, num_ant, L]`` by the rows of ``places``.

        The first are those of `phases`, and the second those of the logarithm of `amplitudes`.
        """
        offsets, nearness = self.offsets[..., None], places[-1]
        (excess, ratio), squares = _lengths(list(places), list(offsets)), np.sum(offsets**2, 0)
        by_nearness = ((excess / (1 + ratio)) ** 2 - squares) / (2 * ratio)
        turns = np.array([*(offsets / ratio), by_nearness])
        growths = np.array([*(nearness * offsets), -(excess + nearness * squares) / 2]) / ratio**2
        return self.wavenumber * turns, growths

    def confined(self, places: np.ndarray) -> np.ndarray:
        """The nearest places that a path can have."""
        norms = np.linalg.norm(places[:-1], axis=0)
        directions = places[:-1] / (norms if self.rank == 3 else np.maximum(norms, 1))
        return np.vstack([directions, np.clip(places[-1], 0, self.max_nearness)])

    def tangents(self, places: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Projectors ``[rank + 1, rank + 1, L]`` without the moves that `confined` would undo."""
        directions, nearness = np.vstack([places[:-1], 0 * places[-1]]), places[-1]
        is_leaving = (np.sum(directions**2, 0) > 1 - 1e-9) & (np.sum(directions * pulls, 0) >= 0)
        blocked = directions * (is_leaving | (self.rank == 3))
        tangents = np.eye(len(places))[..., None] - blocked[:, None] * blocked
        tangents[-1, -1] = np.where(pulls[-1] < 0, nearness > 0, nearness < self.max_nearness)
        return tangents

    def coordinates(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The azimuth in degrees, the distance in metres, and the elevation in degrees."""
        rest = np.sqrt(np.maximum(1 - np.sum(places[:-1] ** 2, 0), 0))
        direction = np.moveaxis(places[:-1], 0, -1) @ self.axes + rest[..., None] * self._normal
        x, y, z = np.moveaxis(direction, -1, 0)
        with np.errstate(divide="ignore"):
            distance = 1 / places[-1]
        return np.degrees(np.arctan2(y, x)), distance, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _lengths(place: Sequence[Tensor], offsets: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """``(r_n^2 - r^2) / r`` and ``r_n / r``, for a distance ``r_n`` from each antenna."""
    *cosines, nearness = place
    excess = sum(x * (x * nearness - 2 * c) for x, c in zip(offsets, cosines, strict=True))
    # A search may try cosines that no direction has.
    return excess, abs(1 + nearness * excess) ** 0.5


def unit_vector(azimuth_deg: Tensor, elevation_deg: Tensor, library: Any = np) -> list[Tensor]:
    """The x, y and z of a direction, computed with NumPy or with Keras's ``ops``."""
    azimuth, elevation = azimuth_deg * (math.pi / 180), elevation_deg * (math.pi / 180)
    level = library.cos(elevation)
    return [level * library.cos(azimuth), level * library.sin(azimuth), library.sin(elevation)]


def steering_vectors(
    num_ant: int,
    carrier_frequency: float,
    angle_deg: Any,
    distance: Any = math.inf,
    elevation_deg: Any = 0.0,
    *,
    positions: Any = None,
) -> np.ndarray:
    """Returns the array's unit-norm responses to spherical waves from the given places.

    Angles and distances ``[..., L]`` give responses ``[..., num_ant, L]``. The angle is the
    azimuth, from broadside (x) towards y, and the elevation rises towards z. The distance and the
    phase refer to the array's centre. ``positions`` is as for `NearFieldChannel`.

    Examples
    --------
    >>> response = sd.nearfield.steering_vectors(4, 28e9, [30.0])
    >>> np.angle(response[1:, 0] / response[:-1, 0], deg=True).round()
    array([90., 90., 90.])
    """
    with np.errstate(divide="ignore"):
        nearness = 1 / np.asarray(distance, float)
    if not np.all((nearness >= 0) & np.isfinite(nearness)):
        raise ValueError(f"distance is {distance!r:.60}; use metres above 0, or infinity.")
    array = Array(num_ant, carrier_frequency, positions)
    azimuth = np.atleast_1d(check_data("angle_deg", angle_deg)).astype(float)
    elevation = check_data("elevation_deg", elevation_deg).astype(float)
    *direction, nearness = np.broadcast_arrays(*unit_vector(azimuth, elevation), nearness)
    return array.atoms(np.array([*np.tensordot(array.axes, direction, 1), nearness]))
