"""The error of a fit of paths: the noise that it caught, and what its residual says it missed."""

import math

import numpy as np

from sionna_diffusion.nearfield._path_model import TILT, Fit

#: Found paths worth up to this many prices tell how many more lie just under the price.
_WEAK = 10.0
#: A direction with less than this share of the paths' strongest one is not searched apart.
_MIN_SHARE = 1e-2


def expected_error(fit: Fit, no: float, path_price: float) -> float:
    """The squared error of the fitted measurements, summed over all of them.

    The residual as a whole holds so much noise that its chance swing hides ten times the error
    of a good fit. What a fit misses lies mostly at the delays or the angles of its paths, so those
    parts of the residual are each checked against their own, much smaller noise.
    """
    fitted = (
        len(fit.gains) * fit.model.array.parameters_per_path + np.count_nonzero(fit.values[TILT])
    ) / 2
    energies, counts = _parts(fit)
    counts[0] -= fitted
    excess, swings = energies - no * counts, no * np.sqrt(np.maximum(counts, 1))
    is_clear = excess > 3 * swings
    seen = np.sum(excess[is_clear] - (3 * swings[is_clear]) ** 2 / excess[is_clear])
    if is_clear[0]:
        # A misfit at the paths spreads along their angles and delays, clearly or not.
        seen = max(seen, excess[:3].sum())
    # Paths spread evenly in dB, so those too weak to find add up to their density times the price.
    unfound = path_price * np.sum(fit.worth() < _WEAK * path_price) / math.log(_WEAK)
    room = max(excess.sum() + 2 * np.linalg.norm(swings), 0)
    return no * fitted + max(seen, min(unfound, room))


def _parts(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Energy and size of the residual at the paths' angles and delays, at either, and elsewhere."""
    if not len(fit.gains):
        return np.array([fit.cost]), np.array([fit.residual.size], float)
    model, (num_rows, num_columns) = fit.model, fit.residual.shape
    angles = _neighbourhood(model.mean_atoms(fit.atoms), model.array.offsets, model.sensing)
    delays = _neighbourhood(fit.spectra.sum(1), model.subcarriers[None])
    at_angles, at_delays = angles.conj().T @ fit.residual, fit.residual @ delays.conj()
    both, by_angle, by_delay = (
        np.vdot(part, part).real for part in (at_angles @ delays.conj(), at_angles, at_delays)
    )
    energies = [both, by_angle - both, by_delay - both, fit.cost - by_angle - by_delay + both]
    rows, columns = angles.shape[1], delays.shape[1]
    counts = np.outer([columns, num_columns - columns], [rows, num_rows - rows])
    return np.array(energies), counts.T.ravel().astype(float)


def _neighbourhood(
    vectors: np.ndarray, places: np.ndarray, sensing: np.ndarray | None = None
) -> np.ndarray:
    """An orthonormal basis of the columns of ``vectors``, also tapered along each axis."""
    ramps = [(axis - axis.mean())[:, None] / (axis.std() or 1) for axis in places]
    tapered = np.hstack([vectors, *(vectors * taper for r in ramps for taper in (r, r**2 - 1))])
    basis, values, _ = np.linalg.svd(tapered if sensing is None else sensing @ tapered, False)
    return basis[:, values**2 > _MIN_SHARE * values[0] ** 2]
