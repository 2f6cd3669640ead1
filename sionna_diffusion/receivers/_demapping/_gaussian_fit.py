"""A link as Gaussian clouds: where each point arrives, and how widely it scatters."""

import dataclasses

import numpy as np
from scipy import optimize

_MAX_SAMPLES_FOR_VARIANCE = 100_000
_NUM_REWEIGHTINGS = 10


@dataclasses.dataclass
class GaussianFit:
    """Point k arrives as CN(``centroids[k]``, ``distortion + noise_gain * no``)."""

    centroids: np.ndarray
    distortion: float
    noise_gain: float


def fit_gaussians(
    points: np.ndarray, indices: np.ndarray, y: np.ndarray, no: np.ndarray, linear: bool = False
) -> GaussianFit:
    """Fits the clouds to ``y``, received for ``points[indices]`` at noise variance ``no``.

    With ``linear``, the centroids are the points times one complex gain.
    """
    x, y, no = points[indices], y.astype(np.complex128), no.astype(np.float64)
    variance = no + np.median(no)
    for _ in range(3):
        weights = 1 / variance
        gain = np.vdot(x, weights * y) / np.vdot(x, weights * x)
        centroids = gain * points
        if not linear:
            centroids += _offsets(indices, y - gain * x, weights, len(points))
        floor = 1e-8 * np.median(np.abs(y) ** 2) + 1e-30
        distortion, noise_gain = fit_variance_law(np.abs(y - centroids[indices]) ** 2 + floor, no)
        variance = distortion + noise_gain * no
    return GaussianFit(centroids, distortion, noise_gain)


def _offsets(
    indices: np.ndarray, residuals: np.ndarray, weights: np.ndarray, num_points: int
) -> np.ndarray:
    """Each point's mean residual, shrunk toward 0 as far as chance could explain it."""
    precisions = np.bincount(indices, weights, num_points)
    sums = [np.bincount(indices, weights * p, num_points) for p in (residuals.real, residuals.imag)]
    totals, seen = sums[0] + 1j * sums[1], precisions > 0
    excess = np.sum(np.abs(totals[seen]) ** 2 / precisions[seen] - 1)
    spread = max(excess, 0.0) / precisions.sum()
    return totals * spread / (1 + spread * precisions)


def fit_variance_law(errors: np.ndarray, no: np.ndarray) -> tuple[float, float]:
    """The most likely a and b for squared ``errors`` of mean ``a + b * no``."""
    typical = float(np.median(no))
    if no.max() < 1.1 * no.min():
        # One noise level cannot tell a from b, so take the noise at face value.
        noise_gain = min(1.0, float(errors.mean()) / typical)
        return max(float(errors.mean()) - noise_gain * typical, 0.0), noise_gain
    stride = 1 + len(errors) // _MAX_SAMPLES_FOR_VARIANCE
    errors, terms = errors[::stride], np.stack([np.ones_like(no), no / typical], 1)[::stride]
    law = np.full(2, np.median(errors))
    # Reweighted least squares, whose fixed point has the greatest likelihood.
    for _ in range(_NUM_REWEIGHTINGS):
        variance = terms @ law
        law = (law + 3 * optimize.nnls(terms / variance[:, None], errors / variance)[0]) / 4
    return float(law[0]), float(law[1]) / typical
