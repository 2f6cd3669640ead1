"""The least-squares fit of the widely linear equalizer."""

import dataclasses

import numpy as np

from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.receivers._demapping._gaussian_fit import (
    GaussianFit,
    fit_gaussians,
    fit_variance_law,
)
from sionna_diffusion.receivers._demapping._linear_equalizer import (
    NUM_LEVELS,
    LinearEqualizer,
    tap_gains,
)
from sionna_diffusion.receivers._demapping._windows import Examples

#: With as many symbols for each one in the window, chance adds 1% to a level's error.
_SYMBOLS_PER_TAP_AND_LEVEL = 200
_MAX_SYMBOLS_PER_LEVEL = 2**16
_MIN_LEVEL_SPACING_DB = 1.5
#: A symbol with this many times the median noise is an erasure, and teaches nothing.
_ERASED = 1e7


@dataclasses.dataclass
class _Level:
    """The filters of one noise level, and what the middle one makes of its training symbols."""

    log_no: float
    #: ``[width, 2, 2 * width + 1]``: a filter for each symbol of the window.
    taps: np.ndarray
    #: ``[width]``: how much each one's error says of the middle one's.
    relevance: np.ndarray
    indices: np.ndarray
    estimates: np.ndarray
    noise: np.ndarray
    lost: np.ndarray


def fit_equalizer(
    equalizer: LinearEqualizer,
    examples: Examples,
    positions: np.ndarray,
    points: np.ndarray,
    per_point: bool = True,
) -> GaussianFit:
    """Fits ``equalizer`` to the examples at ``positions``, and returns the clouds behind it.

    The equalizer's variance is that around the clouds' centroids, which are the points times a
    gain, or with ``per_point`` where each arrives.
    """
    positions = examples.with_whole_window(positions)
    no = examples.observations[positions, 2].astype(np.float64)
    is_heard = no <= _ERASED * np.median(no)
    positions, no = positions[is_heard], no[is_heard]
    equalizer.set_signal(*_signal(examples.observations[positions, :2] @ [1, 1j], no))
    levels = [
        _fit_level(equalizer, examples, positions[_thinned(group)], points)
        for group in _groups(no, _SYMBOLS_PER_TAP_AND_LEVEL * equalizer.width)
    ]

    columns = zip(*((level.indices, level.estimates, level.noise) for level in levels), strict=True)
    indices, estimates, noise = map(np.concatenate, columns)
    centroids = fit_gaussians(points, indices, estimates, noise, not per_point).centroids
    laws = np.array([_variance_law(level, centroids) for level in levels])
    pairs = np.stack([points.real, points.imag], -1)
    if np.linalg.matrix_rank(pairs - pairs.mean(0), 1e-6 * np.abs(points).max()) == 1:
        # All the error of PAM lies along its line, where a complex variance counts only half.
        laws *= 2

    # The middle symbol comes first, since its error says most of itself.
    ranking = np.argsort(-sum(level.relevance for level in levels), kind="stable")
    taps = np.stack([level.taps[ranking[: equalizer.num_outputs]] for level in levels])
    equalizer.set_filters(np.array([level.log_no for level in levels]), taps, laws)
    return GaussianFit(centroids, 0.0, 1.0)


def _signal(y: np.ndarray, no: np.ndarray) -> tuple[complex, float, float]:
    """The mean and power of ``y``, and the ``no`` that doubles it, whatever units each is in."""
    typical = float(np.median(no))
    quiet = y[no <= typical]
    mean, power = complex(quiet.mean()), float(quiet.var())
    if not power:
        raise ValueError("y is constant; the link passes no signal.")
    signal, noise_gain = fit_variance_law(np.abs(y - mean) ** 2 + 1e-8 * power, no)
    drowning_no = signal / noise_gain if noise_gain else np.inf
    return mean, power, float(np.clip(drowning_no, typical, _ERASED * typical))


def _groups(no: np.ndarray, min_size: int) -> list[np.ndarray]:
    """Indices into ``no`` of groups of about one size and noise level, the quietest first."""
    order = np.argsort(no, kind="stable")
    decibels = 10 * np.log10(no[order])
    size, cuts = max(min_size, len(no) // NUM_LEVELS), [0]
    while len(cuts) < NUM_LEVELS and cuts[-1] + size < len(no):
        top = max(decibels[cuts[-1] + size - 1], decibels[cuts[-1]] + _MIN_LEVEL_SPACING_DB)
        cut = int(np.searchsorted(decibels, top, side="right"))
        if len(no) - cut < min_size:
            break
        cuts.append(cut)
    return np.split(order, cuts[1:])


def _thinned(group: np.ndarray) -> np.ndarray:
    count = min(len(group), _MAX_SYMBOLS_PER_LEVEL)
    return group[np.arange(count) * len(group) // count]


def _fit_level(
    equalizer: LinearEqualizer, examples: Examples, positions: np.ndarray, points: np.ndarray
) -> _Level:
    inputs = equalizer.inputs(to_tensor("windows", examples.windows(positions), "double"))
    samples, noise, lost = (to_numpy(part).T for part in inputs)
    samples = np.concatenate([samples, np.ones((len(samples), 1))], axis=1)
    sent = points[examples.indices[examples.neighbours(positions)]]
    no = examples.observations[positions, 2].astype(np.float64)
    # Without weights, the few symbols in the deepest fades would set the taps.
    weights = 1 / np.maximum(no / np.median(no), 1)
    weighted = samples.T * weights

    # One complex target has two real filters, which makes the fit widely linear.
    solution = np.linalg.lstsq(weighted @ samples, weighted @ sent, rcond=1e-12)[0]
    estimates, mean = samples @ solution, np.average(sent, 0, weights)
    errors, centred = estimates - sent, sent - mean
    overlap = np.abs(weights @ (errors * errors[:, [equalizer.memory]].conj())) ** 2
    powers = weights @ np.abs(errors) ** 2 + 1e-30
    relevance = overlap / (powers * powers[equalizer.memory])
    relevance[equalizer.memory] = 2

    # Least squares shrinks toward the mean, which would displace the outer points.
    spread = weights @ np.abs(centred) ** 2 + 1e-30
    bias = np.maximum((weights @ (centred.conj() * (estimates - mean))).real / spread, 1e-6)
    solution = solution / bias
    solution[-1] += mean * (1 - 1 / bias)
    taps = np.stack([solution.real.T, solution.imag.T], axis=1)
    gains = tap_gains(taps[equalizer.memory])
    return _Level(
        float(np.average(np.log(no), weights=weights)),
        taps,
        relevance,
        examples.indices[positions],
        samples @ solution[:, equalizer.memory],
        noise @ gains,
        lost @ gains,
    )


def _variance_law(level: _Level, centroids: np.ndarray) -> tuple[float, float]:
    """a and b of the variance ``a + b * noise`` on symbols that the fit has not seen."""
    errors = np.abs(level.estimates - centroids[level.indices]) ** 2
    floor = 1e-8 * np.mean(np.abs(centroids) ** 2)
    errors = np.maximum(errors - level.lost, 0) + floor
    distortion, noise_gain = fit_variance_law(errors, level.noise)
    # Some share of the noise always counts, so that an erased symbol says nothing.
    noise_gain = max(noise_gain, 1e-3 * distortion / float(np.median(level.noise)))
    count, num_taps = len(errors), level.taps.shape[-1]
    optimism = (count + num_taps) / max(count - num_taps, 1)
    return distortion * optimism, noise_gain * optimism
