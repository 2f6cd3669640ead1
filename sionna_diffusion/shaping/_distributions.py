"""The classical distributions for a channel with a formula."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from sionna_diffusion.core._checks import check_data, check_number
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.evaluation._output_grid import OutputGrid
from sionna_diffusion.shaping._ascent import ascend, best_over_scales, tilt

_MAX_ROUNDS = 40
_RING_WIDTH = 1e-5


def _unit_power_points(constellation_type: str, num_bits: Any, constellation: Any) -> np.ndarray:
    if constellation is None and constellation_type == "custom":
        raise ValueError("constellation_type is 'custom'; give the points as constellation=.")
    if constellation is not None and num_bits is None:
        points = Alphabet(constellation).to_numpy()[0]
    else:
        alphabet = Alphabet.from_arguments(constellation_type, num_bits, constellation, "double")
        points = alphabet.to_numpy()[0]
    if constellation is None:
        return points
    # Points of one ring get one amplitude, or their rounding errors would be shaped.
    ordered = np.sort(np.abs(points))
    rings = ordered[np.diff(ordered, prepend=-np.inf) > _RING_WIDTH * ordered[-1]]
    amplitudes = rings[np.searchsorted(rings, np.abs(points), side="right") - 1]
    factors = np.divide(amplitudes, np.abs(points), out=np.ones(len(points)), where=points != 0)
    # Points that share a level of I or Q must still do so, which keeps the integration fast.
    factors[np.abs(factors - 1) < 1e-14] = 1
    return points * factors / np.sqrt(np.mean(np.abs(points * factors) ** 2))


def _optimize(
    points: np.ndarray,
    snr_db: Any,
    noise: str,
    distort: Callable[[Any], Tensor] | None,
    rounds: int,
) -> np.ndarray:
    no = 10 ** (-check_number("snr_db", snr_db, -100, 100) / 10)

    def solve(scale: float) -> tuple[float, np.ndarray]:
        sent = scale * points
        arriving = sent if distort is None else check_data("distort's output", distort(sent))
        grid, energies = OutputGrid(arriving.astype(complex), no, noise), np.abs(sent) ** 2

        def rate(probabilities: np.ndarray) -> tuple[float, np.ndarray]:
            divergences = grid.divergences(probabilities)
            return probabilities @ divergences, divergences

        if rounds:
            return ascend(rate, energies, rounds)
        probabilities = tilt(np.zeros(len(points)), energies)
        return rate(probabilities)[0], probabilities

    return best_over_scales(solve, points)


def maxwell_boltzmann(
    num_bits_per_symbol: int | None,
    snr_db: float | None = None,
    entropy: float | None = None,
    *,
    constellation_type: str = "qam",
    noise: str = "gaussian",
    distort: Callable[[Any], Tensor] | None = None,
    constellation: Any = None,
) -> np.ndarray:
    """Returns the Maxwell-Boltzmann distribution over a constellation's points.

    The probabilities are proportional to ``exp(-nu * |x|^2)``. ``nu`` is chosen to maximise the
    mutual information at ``snr_db``, or to give the ``entropy`` that you ask for.

    Parameters
    ----------
    num_bits_per_symbol : int
        With ``constellation`` it may be None, which allows any number of points.
    snr_db : float
        Es/N0 at which the mutual information is to be greatest, at unit power.
    entropy : float
        In bit a symbol, in place of ``snr_db``; at least 2 for QAM and 1 for PAM.
    constellation_type : "qam" or "pam"
    noise : "gaussian" or "laplace"
    distort : callable, optional
        A fixed memoryless map before the noise, such as `RappAmplifier`. Es is the power at its
        input. If it rewards a low peak power, ``nu`` comes out negative.
    constellation : Sionna ``Constellation`` or [num_points] complex points, optional
        Your own points, at any scale, in place of QAM or PAM.

    Returns
    -------
    probabilities : [num_points]

    Examples
    --------
    >>> constellation = sd.ShapedConstellation("qam", 6, sd.maxwell_boltzmann(6, snr_db=10))
    >>> round(float(sd.evaluation.exact_mutual_information(constellation, 10)), 2)
    3.45
    """
    points = _unit_power_points(constellation_type, num_bits_per_symbol, constellation)
    if (snr_db is None) == (entropy is None):
        raise ValueError(f"snr_db is {snr_db} and entropy is {entropy}; give exactly one of them.")
    if entropy is None:
        return _optimize(points, snr_db, noise, distort, rounds=0)

    excess = np.abs(points) ** 2 - np.min(np.abs(points) ** 2)
    is_innermost = excess < 1e-9
    least, most = math.log2(is_innermost.sum()), math.log2(len(points))
    entropy = check_number("entropy", entropy, least, most)
    if entropy < least + 1e-9:
        return is_innermost / is_innermost.sum()
    if entropy > most - 1e-9:
        return np.full(len(points), 1 / len(points))

    def miss(nu: float) -> float:
        return stats.entropy(special.softmax(-nu * excess), base=2) - entropy

    return special.softmax(-optimize.brentq(miss, 0, 50 / excess[~is_innermost].min()) * excess)


def blahut_arimoto(
    num_bits_per_symbol: int | None,
    snr_db: float,
    *,
    constellation_type: str = "qam",
    noise: str = "gaussian",
    distort: Callable[[Any], Tensor] | None = None,
    constellation: Any = None,
) -> np.ndarray:
    """Finds the probabilities that maximise the mutual information at unit power.

    Unlike `maxwell_boltzmann`, it imposes no form on the distribution. The arguments and the result
    are the same as there, except that it takes no ``entropy``.
    """
    points = _unit_power_points(constellation_type, num_bits_per_symbol, constellation)
    return _optimize(points, snr_db, noise, distort, _MAX_ROUNDS)
