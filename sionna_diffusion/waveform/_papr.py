"""The peak-to-average power ratio of packets, and its distribution."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_data, check_integer, check_number, check_positive
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._tensors import abs2, nonzero, precision_of, to_tensor
from sionna_diffusion.core._types import Tensor

_MAX_PACKETS = 10**8


def _papr(samples: Tensor) -> Tensor:
    samples = to_tensor("samples", samples, precision_of(samples))
    if not len(samples.shape) or samples.shape[-1] == 0:
        raise ValueError(f"samples has shape {tuple(samples.shape)}; a packet is the last axis.")
    power = abs2(samples) if backend.is_complex(samples) else samples * samples
    return ops.maximum(backend.maximum(power, -1) / nonzero(ops.mean(power, axis=-1)), 1.0)


@isolated
def papr_db(samples: Tensor) -> Tensor:
    """Returns the peak-to-average power ratio (PAPR) of each packet, in dB.

    ``samples`` is ``[..., num_samples]``, real or complex. A real signal peaks up to 3 dB above its
    envelope. With the carrier at a quarter of the sampling rate each sample sees only I or only Q,
    which can hide those 3 dB, so measure the envelope too. Silence has 0 dB.

    Examples
    --------
    >>> round(float(sd.papr_db([1.0, 0.0, -1.0, 0.0])), 2)
    3.01
    """
    return 10 / math.log(10) * ops.log(_papr(samples))


@isolated
def papr_loss(samples: Tensor) -> Tensor:
    """Returns the packets' mean PAPR, not in dB, as a differentiable term for a training loss."""
    return ops.mean(_papr(samples))


@isolated
def measure_papr(
    transmit: Callable[[int], Tensor], num_packets: int, batch_size: int = 250, verbose: bool = True
) -> np.ndarray:
    """Draws ``num_packets`` packets, at most 1e8, and returns the PAPR of each in dB.

    ``transmit(batch_size)`` must return the samples of a batch of packets. Only one batch of
    samples is held at a time.
    """
    values = np.empty(check_integer("num_packets", num_packets, 1, _MAX_PACKETS), np.float32)
    batch_size, filled = check_integer("batch_size", batch_size), 0
    progress = progress_bar(total=len(values), desc="PAPR", unit="packet", verbose=verbose)
    with progress, backend.no_gradients():
        while filled < len(values):
            batch = check_data("The PAPR of transmit's samples", papr_db(transmit(batch_size)))
            batch = batch.ravel()[: len(values) - filled]
            values[filled : filled + len(batch)] = batch
            filled += len(batch)
            progress.update(len(batch))
    return values


def ccdf(papr_db: Any, thresholds_db: Any = None) -> pd.DataFrame:
    """Returns a table of the share of packets whose PAPR exceeds each threshold.

    The columns are ``papr_db``, ``ccdf``, and the 95% Clopper-Pearson interval ``ccdf_low`` and
    ``ccdf_high``. By default there are 100 thresholds, from the least value to just below the
    greatest.

    Examples
    --------
    >>> sd.waveform.ccdf([3.0, 5.0, 6.0, 9.0], [4.0, 8.0])["ccdf"].tolist()
    [0.75, 0.25]
    """
    values = np.sort(check_data("papr_db", papr_db).ravel())
    if thresholds_db is None:
        thresholds_db = np.unique(np.linspace(values[0], values[-1], 100, endpoint=False))
    thresholds = check_data("thresholds_db", thresholds_db).ravel()
    below = np.searchsorted(values, thresholds, "right")
    above = len(values) - below
    low = np.nan_to_num(stats.beta.ppf(0.025, above, below + 1), nan=0.0)
    high = np.nan_to_num(stats.beta.isf(0.025, above + 1, below), nan=1.0)
    columns = {"ccdf": above / len(values), "ccdf_low": low, "ccdf_high": high}
    return pd.DataFrame({"papr_db": thresholds} | columns)


def papr_percentile(papr_db: Any, percent: float = 99.9) -> float:
    """Returns the PAPR in dB that ``percent`` of the packets stay under.

    It raises an error if there are too few packets to measure that percentile.
    """
    values, percent = check_data("papr_db", papr_db), check_number("percent", percent, 0, 100)
    needed = 1 if percent == 100 else round(100 / (100 - percent))
    if values.size < needed:
        raise ValueError(
            f"papr_db has {values.size} values, and the {percent:g}th percentile needs at least "
            f"{needed}; ten times as many settle it."
        )
    return float(np.percentile(values, percent))


def ccdf_model(
    papr_db: Any, fft_size: int, kappa_1: float = 1.0, kappa_2: float = 1.0
) -> np.ndarray:
    """Returns the share of packets above ``papr_db`` that a closed-form model predicts.

    The model is ``1 - (1 - exp(-papr / kappa_1))^(kappa_2 * fft_size)``, equation (10) of "Semantic
    Communications with Discrete-time Analog Transmission: A PAPR Perspective".
    """
    level = 10 ** (check_data("papr_db", papr_db) / 10) / check_positive("kappa_1", kappa_1)
    count = check_positive("kappa_2", kappa_2) * check_integer("fft_size", fft_size)
    return -np.expm1(count * np.log1p(-np.exp(-level)))


def fit_ccdf_model(papr_db: Any, fft_size: int) -> tuple[float, float]:
    """Fits ``kappa_1`` and ``kappa_2`` of `ccdf_model` to measured PAPRs, by maximum likelihood.

    The model is that of a Gaussian signal, and does not fit a clipped or single-carrier one.
    """
    values = 10 ** (check_data("papr_db", papr_db).astype(float).ravel() / 10)
    if np.ptp(values) == 0:
        raise ValueError("All of papr_db is equal; a fit needs values that vary.")

    def best_count(scale: float) -> tuple[float, float]:
        """The likeliest exponent at this scale, and minus the mean log-likelihood there."""
        logs = np.mean(np.log1p(-np.exp(-values / scale)))
        return -1 / logs, math.log(-logs * scale) + logs + values.mean() / scale

    bounds = values.min() / 500, values.max() * 10
    found = optimize.minimize_scalar(lambda x: best_count(math.exp(x))[1], bounds=np.log(bounds))
    scale = math.exp(found.x)
    return scale, float(best_count(scale)[0]) / check_integer("fft_size", fft_size)
