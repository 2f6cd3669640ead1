"""A uniform linear array at half-wavelength spacing: its steering vectors and dictionaries."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from sionna_diffusion.core._checks import check_data, check_integer, check_positive
from sionna_diffusion.core._types import Tensor

MAX_ANTENNAS = 4096
MAX_DICTIONARY_ENTRIES = 2**27
#: Sets the coherence of neighbouring rings, as in Cui and Dai's polar dictionary.
_BETA = 1.2
#: The paper's nearest ring, 3 m, in apertures of its array.
_NEAREST_APERTURES = 2.19


class Dictionary(NamedTuple):
    """Holds a grid of array responses, the atoms, with the angle and distance of each.

    ``atoms`` is ``[num_ant, S]``, with columns of unit norm. A plane wave has an infinite distance.
    """

    atoms: np.ndarray
    angle_deg: np.ndarray
    distance: np.ndarray


class Array:
    """Positions are given by the sine of the angle and by the *nearness*, 1 / distance."""

    def __init__(self, num_ant: int, carrier_frequency: float) -> None:
        self.num_ant = check_integer("num_ant", num_ant, 2, MAX_ANTENNAS)
        self.carrier_frequency = check_positive("carrier_frequency", carrier_frequency)
        self.wavelength = speed_of_light / self.carrier_frequency
        self.wavenumber = 2 * math.pi / self.wavelength
        self.aperture = self.num_ant * self.wavelength / 2
        #: A fitted path stays just outside the circle through the array's ends.
        self.max_nearness = 1.9 / self.aperture
        self.offsets = (np.arange(self.num_ant) - (self.num_ant - 1) / 2) * self.wavelength / 2

    def phases(self, sine: Tensor, nearness: Tensor, offsets: Tensor) -> Tensor:
        """The phases of (2), for arrays or tensors, in a form that stays exact far away."""
        excess = offsets * (offsets * nearness - 2 * sine)
        return -self.wavenumber * excess / (1 + (1 + nearness * excess) ** 0.5)

    def atoms(self, sine: np.ndarray, nearness: np.ndarray) -> np.ndarray:
        """Unit-norm steering vectors ``[..., num_ant, L]`` of positions ``[..., L]``."""
        phases = self.phases(sine[..., None, :], nearness[..., None, :], self.offsets[:, None])
        return (np.cos(phases) + 1j * np.sin(phases)) / math.sqrt(self.num_ant)

    def amplitudes(self, sine: Tensor, nearness: Tensor, offsets: Tensor) -> Tensor:
        """The distance from the array's centre over that from each antenna."""
        return (1 + nearness * offsets * (offsets * nearness - 2 * sine)) ** -0.5

    def log_slopes(self, sine: np.ndarray, nearness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives ``[2, num_ant, L]`` by the sine and by the nearness.

        The first are those of `phases`, and the second those of the logarithm of `amplitudes`.
        """
        offsets = self.offsets[:, None]
        excess = offsets * (offsets * nearness - 2 * sine)
        root = np.sqrt(1 + nearness * excess)
        by_nearness = (offsets**2 - (excess / (1 + root)) ** 2) / (2 * root)
        growths = np.array([nearness * offsets, -(excess + nearness * offsets**2) / 2]) / root**2
        return self.wavenumber * np.array([offsets / root, -by_nearness]), growths

    def grid(
        self, is_polar: bool, oversampling: int | None, min_distance: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sine and nearness of each atom of a dictionary, if that is not too large."""
        if oversampling is None:
            oversampling = 2 if is_polar else 1
        count = self.num_ant * check_integer("oversampling", oversampling, 1, 64)
        sines = (2 * np.arange(count) + 1) / count - 1
        if min_distance is None:
            min_distance = _NEAREST_APERTURES * self.aperture
        first_ring = self.aperture**2 * (1 - sines**2) / (2 * self.wavelength * _BETA**2)
        sizes = 1 + is_polar * np.floor(first_ring / check_positive("min_distance", min_distance))
        most = MAX_DICTIONARY_ENTRIES // self.num_ant
        if sizes.sum() > most:
            fewer = int(most / (1 + is_polar * first_ring.mean() / min_distance) / self.num_ant)
            advice = (
                f"Lower oversampling to {fewer}."
                if fewer
                else "Leave out oversampling, and raise min_distance."
            )
            if count < most:
                enough = math.ceil(100 * first_ring.sum() / (most - count)) / 100
                advice = f"Raise min_distance from {min_distance:.3g} m to {enough} m."
            raise ValueError(
                f"The dictionary would have {sizes.sum():,.0f} atoms of {self.num_ant} entries, "
                f"and the limit is {MAX_DICTIONARY_ENTRIES:,} entries. {advice}"
            )
        angles = np.repeat(np.arange(count), sizes.astype(int))
        rings = np.arange(len(angles)) - np.searchsorted(angles, angles)
        return sines[angles], rings / first_ring[angles]

    def sensed_atoms(
        self, sensing: np.ndarray, sine: np.ndarray, nearness: np.ndarray, dtype: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """``sensing @ atoms`` with unit-norm columns, and the norms removed."""
        sensed, sensing = np.empty((len(sensing), len(sine)), dtype), sensing.astype(dtype)
        norms = np.empty(len(sine))
        for start in range(0, len(sine), 1024):
            part = slice(start, start + 1024)
            columns = sensing @ self.atoms(sine[part], nearness[part]).astype(dtype)
            norms[part] = np.linalg.norm(columns, axis=0)
            # A combiner may be blind to an atom, which then must not be picked.
            norms[part][norms[part] < 1e-4] = np.inf
            sensed[:, part] = columns / norms[part]
        return sensed, norms


def as_position(sine: np.ndarray, nearness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angle in degrees and the distance in metres."""
    with np.errstate(divide="ignore"):
        return np.degrees(np.arcsin(sine)), 1 / nearness


def steering_vectors(
    num_ant: int, carrier_frequency: float, angle_deg: Any, distance: Any = math.inf
) -> np.ndarray:
    """Returns the array's unit-norm responses to spherical waves from the given positions.

    Angles and distances ``[..., L]`` give responses ``[..., num_ant, L]``. The angle is measured
    from broadside. The distance and the phase refer to the array's centre.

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
    sine = np.sin(np.radians(np.atleast_1d(check_data("angle_deg", angle_deg)).astype(float)))
    return Array(num_ant, carrier_frequency).atoms(*np.broadcast_arrays(sine, nearness))


def polar_dictionary(
    num_ant: int, carrier_frequency: float, min_distance: float | None = None, oversampling: int = 2
) -> Dictionary:
    """Returns array responses on a grid of angles and distances, for `PolarSOMP` to pick from.

    The angles are uniform in their sine, and each has one plane wave and rings of spherical ones.
    Rings lie at ``Z / s`` for s = 1, 2, ... down to ``min_distance``, by default 2.19 apertures
    (3 m for 256 antennas at 28 GHz), with ``Z = aperture^2 cos^2(angle) / (2.88 wavelength)``.
    There are ``oversampling * num_ant`` angles, and at most 2^27 entries in all.

    Examples
    --------
    >>> sd.nearfield.polar_dictionary(64, 28e9).atoms.shape
    (64, 498)
    """
    array = Array(num_ant, carrier_frequency)
    grid = array.grid(True, oversampling, min_distance)
    return Dictionary(array.atoms(*grid), *as_position(*grid))


def angular_dictionary(num_ant: int, oversampling: int = 1) -> Dictionary:
    """Returns plane-wave responses at ``oversampling * num_ant`` angles, uniform in their sine.

    Without oversampling, which is the default, they form a unitary matrix.
    """
    array = Array(num_ant, speed_of_light)
    grid = array.grid(False, oversampling, None)
    return Dictionary(array.atoms(*grid), *as_position(*grid))
