"""Limits that no receiver passes, by numerical integration."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import entr

from sionna_diffusion.core._checks import (
    check_choice,
    check_data,
    check_number,
    check_probabilities,
)
from sionna_diffusion.core._constellation import Alphabet, bit_labels
from sionna_diffusion.evaluation._output_grid import OutputGrid


class _Signalling:
    """A constellation with its probabilities, sent at any SNR."""

    def __init__(self, constellation: Any, probabilities: Any) -> None:
        self.alphabet = Alphabet(constellation)
        self.points, own = self.alphabet.to_numpy()
        self.prior = own if probabilities is None else check_probabilities(probabilities, len(own))
        self.power = float(self.prior @ np.abs(self.points) ** 2)
        if self.power == 0:
            raise ValueError("All probability lies on the point 0, so Es/N0 has no meaning.")

    def at_each(
        self, snr_db: Any, noise: str, measure: Callable[[OutputGrid], float], kappa: float = 0
    ) -> Any:
        levels = check_data("snr_db", snr_db)
        values = []
        for level in levels.ravel().tolist():
            no = self.power * 10 ** (-check_number("snr_db", level, -100, 100) / 10)
            values.append(measure(OutputGrid(self.points, no, noise, kappa * self.power)))
        return np.reshape(values, levels.shape)[()]


def capacity(snr_db: Any, noise: str = "gaussian") -> Any:
    """Returns the capacity of a channel with additive noise, ``log2(1 + SNR)`` bit a symbol.

    Laplacian noise has less entropy than Gaussian noise, so its channel carries more. For it the
    result is the upper bound ``log2(1 + SNR) + log2(pi / e)``, which is tight at high SNR.

    Examples
    --------
    >>> float(sd.evaluation.capacity(0.0))
    1.0
    """
    is_laplace = check_choice("noise", noise, ("gaussian", "laplace")) == "laplace"
    snr = 10 ** (check_data("snr_db", snr_db).astype(np.float64) / 10)
    return np.log1p(snr) / math.log(2) + is_laplace * math.log2(math.pi / math.e)


def exact_mutual_information(
    constellation: Any, snr_db: Any, probabilities: Any = None, noise: str = "gaussian"
) -> Any:
    """Computes the mutual information of a constellation in additive noise, in bit a symbol.

    ``constellation`` is a Sionna ``Constellation`` or an array of points, and ``probabilities``
    defaults to its own, or to uniform. ``snr_db`` is Es/N0 under those probabilities, and may be an
    array, whose shape the result has. ``noise`` is ``"gaussian"`` or ``"laplace"``.

    Examples
    --------
    >>> from sionna.phy.mapping import Constellation
    >>> round(float(sd.evaluation.exact_mutual_information(Constellation("qam", 6), 10.0)), 3)
    3.269
    """
    source = _Signalling(constellation, probabilities)

    def measure(grid: OutputGrid) -> float:
        return max(source.prior @ grid.divergences(source.prior), 0) / math.log(2)

    return source.at_each(snr_db, noise, measure)


def exact_bit_metric_rate(
    constellation: Any, snr_db: Any, probabilities: Any = None, noise: str = "gaussian"
) -> Any:
    """Computes the rate that a binary decoder achieves with exact LLRs, in bit a symbol.

    It is ``H(X) - sum of H(bit | Y)``, or 0 if that is negative. The arguments are those of
    `exact_mutual_information`.
    """
    source = _Signalling(constellation, probabilities)
    labels = bit_labels(source.alphabet.num_bits_per_symbol).T
    subsets = [source.prior * (bits == value) for bits in labels for value in (0, 1)]

    def measure(grid: OutputGrid) -> float:
        equivocation = 0.0
        for cells, *joint in grid.mixtures(source.prior, *subsets):
            equivocation += sum(entr(j).sum() for j in joint) - len(labels) * entr(cells).sum()
        return max(entr(source.prior).sum() - equivocation, 0) / math.log(2)

    return source.at_each(snr_db, noise, measure)


def mmse(
    constellation: Any,
    snr_db: Any,
    probabilities: Any = None,
    noise: str = "gaussian",
    *,
    kappa: float = 0.0,
    targets: Any = None,
) -> Any:
    """Computes the least mean squared error that any estimate of a noisy symbol can have.

    The result is linear, not in dB, and accurate to 1e-13. The first four arguments are those of
    `exact_mutual_information`.

    Parameters
    ----------
    kappa : float
        Further Gaussian noise of ``kappa`` times the signal power, as from `HardwareImpairment`.
    targets : [num_points], complex, optional
        The value to estimate for each point, such as the symbol before a quantizer. Points may
        then repeat.

    Examples
    --------
    >>> from sionna.phy.mapping import Constellation
    >>> round(float(10 * np.log10(sd.evaluation.mmse(Constellation("qam", 6), 0.0))), 2)
    -3.13
    """
    source = _Signalling(constellation, probabilities)
    values = source.points if targets is None else check_data("targets", targets).astype(complex)
    if values.shape != source.points.shape:
        raise ValueError(f"targets has shape {values.shape}; use {source.points.shape}.")
    weighted = source.prior * values

    def measure(grid: OutputGrid) -> float:
        explained = 0.0
        for cells, real, imag in grid.mixtures(source.prior, weighted.real, weighted.imag):
            explained += np.sum((real**2 + imag**2) / np.maximum(cells, 1e-300))
        return max(np.vdot(values, weighted).real - explained, 0.0)

    return source.at_each(snr_db, noise, measure, check_number("kappa", kappa, low=0))
