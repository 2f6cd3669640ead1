"""Grids of places, spaced so that neighbouring atoms are about equally coherent."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from sionna_diffusion.core._checks import check_integer, check_positive
from sionna_diffusion.nearfield._array import Array

MAX_DICTIONARY_ENTRIES = 2**27
#: Of the directions that are counted before a dictionary is judged.
_MAX_DIRECTIONS = 2**21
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


class Dictionary3D(NamedTuple):
    """Holds a `Dictionary`'s fields and each atom's elevation, for an array with ``positions``."""

    atoms: np.ndarray
    angle_deg: np.ndarray
    distance: np.ndarray
    elevation_deg: np.ndarray


def too_large(count: float, num_ant: int, advice: str) -> ValueError:
    """The error for a dictionary of ``count`` atoms."""
    return ValueError(
        f"The dictionary would have {count:,.0f} atoms of {num_ant} entries, and the limit is "
        f"{MAX_DICTIONARY_ENTRIES:,} entries. {advice}"
    )


def _directions(array: Array, oversampling: int) -> np.ndarray:
    """``[rank, count]``: a lattice of cosines, with ``oversampling`` points in a beam's width."""
    counts = np.rint(oversampling * array.lengths / (array.wavelength / 2))
    if (size := np.prod(np.sort(counts)[-2:])) > _MAX_DIRECTIONS:
        advice = f"The array is {array.aperture:.3g} m wide; are its positions in metres?"
        raise too_large(size, array.num_ant, advice)

    def lattice(counts: np.ndarray) -> np.ndarray:
        axes = [(2 * np.arange(count) + 1) / count - 1 for count in counts]
        points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        return points[:, np.sum(points**2, 0) <= 1]

    if array.rank < 3:
        return lattice(counts)
    # The sphere as six caps. Each takes the part where its lattice is finer than the others'.
    caps = []
    for axis, sign in itertools.product(range(3), (1, -1)):
        points = lattice(np.delete(counts, axis))
        cap = np.insert(points, axis, sign * np.sqrt(1 - np.sum(points**2, 0)), 0)
        caps.append(cap[:, np.argmax(np.abs(cap) / counts[:, None], 0) == axis])
    return np.hstack(caps)


def _first_rings(array: Array, directions: np.ndarray) -> np.ndarray:
    """The distance at which a wave from each direction has lost coherence with the plane one.

    At an offset p, the two differ in phase by ``pi * p^T (I - d d^T) p / (wavelength * distance)``.
    Coherence falls with that phase's deviation over the array, for which a line of length D at
    broadside has ``D^2 / sqrt(180)`` in the place of the quadratic form.
    """
    # Each antenna fills half a wavelength, so that a line is the paper's continuous aperture.
    rule = zip(*np.polynomial.legendre.leggauss(3), strict=True)
    nodes, weights = np.transpose(list(itertools.product(rule, repeat=array.rank)))
    points = (array.offsets[..., None] + nodes[:, None] * array.wavelength / 4).reshape(
        array.rank, -1
    )
    products = (points[:, None] * points).reshape(array.rank**2, -1)
    spread = np.cov(products, ddof=0, aweights=np.tile(weights.prod(0), array.num_ant))
    forms = np.eye(array.rank)[..., None] - directions[:, None] * directions
    forms = forms.reshape(array.rank**2, -1)
    variances = np.sum(forms * (np.atleast_2d(spread) @ forms), 0)
    return np.sqrt(180 * variances) / (2 * array.wavelength * _BETA**2)


def grid(
    array: Array, is_polar: bool, oversampling: int | None, min_distance: float | None
) -> np.ndarray:
    """The places ``[rank + 1, S]`` of a dictionary's atoms, if that is not too large."""
    if oversampling is None:
        oversampling = 2 if is_polar else 1
    directions = _directions(array, check_integer("oversampling", oversampling, 1, 64))
    if min_distance is None:
        min_distance = _NEAREST_APERTURES * array.aperture
    first_ring = _first_rings(array, directions)
    sizes = 1 + is_polar * np.floor(first_ring / check_positive("min_distance", min_distance))
    count, most = len(sizes), MAX_DICTIONARY_ENTRIES // array.num_ant
    if sizes.sum() > most:
        fewer = int(oversampling * (most / sizes.sum()) ** (1 / min(array.rank, 2)))
        advice = (
            f"Lower oversampling to {fewer}."
            if fewer
            else "Leave out oversampling, and raise min_distance."
        )
        if count < most:
            enough = math.ceil(100 * first_ring.sum() / (most - count)) / 100
            advice = f"Raise min_distance from {min_distance:.3g} m to {enough} m."
        raise too_large(sizes.sum(), array.num_ant, advice)
    angles = np.repeat(np.arange(count), sizes.astype(int))
    rings = np.arange(len(angles)) - np.searchsorted(angles, angles)
    return np.vstack([directions[:, angles], rings / first_ring[angles]])


def sensed_atoms(
    sensing: np.ndarray, atoms_of: Any, columns: np.ndarray, dtype: Any
) -> tuple[np.ndarray, np.ndarray]:
    """``sensing @ atoms_of(columns)`` with unit-norm columns, and the norms removed."""
    count = columns.shape[1]
    sensed, norms = np.empty((len(sensing), count), dtype), np.empty(count)
    sensing = sensing.astype(dtype)
    for start in range(0, count, 1024):
        part = slice(start, start + 1024)
        seen = sensing @ atoms_of(columns[:, part]).astype(dtype)
        norms[part] = np.linalg.norm(seen, axis=0)
        # A combiner may be blind to an atom, which then must not be picked.
        norms[part][norms[part] < 1e-4] = np.inf
        sensed[:, part] = seen / norms[part]
    return sensed, norms


def _dictionary(array: Array, places: np.ndarray) -> Any:
    fields = array.atoms(places), *array.coordinates(places)
    return Dictionary(*fields[:3]) if array.positions is None else Dictionary3D(*fields)


def polar_dictionary(
    num_ant: int,
    carrier_frequency: float,
    min_distance: float | None = None,
    oversampling: int = 2,
    *,
    positions: Any = None,
) -> Dictionary | Dictionary3D:
    """Returns array responses on a grid of angles and distances, for `PolarSOMP` to pick from.

    The directions are uniform in their cosine with each axis of the array, with ``oversampling``
    of them in a beam's width. Each has one plane wave and rings of spherical ones. Rings lie at
    ``Z / s`` for s = 1, 2, ... down to ``min_distance``, by default 2.19 apertures (3 m for a line
    of 256 antennas at 28 GHz). Z gives neighbouring rings the same coherence on any array; on a
    line it is ``aperture^2 cos^2(angle) / (2.88 wavelength)``. There are at most 2^27 entries.
    With ``positions``, as for `NearFieldChannel`, the result is a `Dictionary3D`.

    Examples
    --------
    >>> sd.nearfield.polar_dictionary(64, 28e9).atoms.shape
    (64, 498)
    """
    array = Array(num_ant, carrier_frequency, positions)
    return _dictionary(array, grid(array, True, oversampling, min_distance))


def angular_dictionary(num_ant: int, oversampling: int = 1) -> Dictionary:
    """Returns a line's plane-wave responses at ``oversampling * num_ant`` angles, uniform in sine.

    Without oversampling, which is the default, they form a unitary matrix.
    """
    array = Array(num_ant, speed_of_light)
    return _dictionary(array, grid(array, False, oversampling, None))
