"""The fit of an amplifier, and demappers with memory."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Size, as_array, links

from . import methods, system

#: A wider window could learn a pseudorandom bit sequence instead of the link.
_RECORDING_MEMORIES = (15, 30)
ECHO_MEMORY = 8


def fit_quality(
    x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray
) -> pd.DataFrame:
    """The NMSE on the test recording, edges included, of the default model and simpler ones."""
    models = {"one complex gain": (1, 1), "no memory": (7, 1), "linear filter": (1, 12)}
    rows = []
    for name, size in (models | {"default": ()}).items():
        try:
            amplifier = sd.MemoryPolynomialAmplifier.from_measurements(x, y, *size)
        except ValueError:
            if not size:
                raise
            continue  # So simple a model explains too little.
        outputs = (as_array(amplifier(inputs)) for inputs in (x_test, x_test - x.mean()))
        rows.append((name, min(_error_db(output, y_test) for output in outputs)))
    return pd.DataFrame(rows, columns=["model", "test_nmse_db"])


def _error_db(output: np.ndarray, recorded: np.ndarray) -> float:
    """Without the recorder's delay and DC offset, which the fit leaves out too."""
    output, recorded = np.ravel(output), np.ravel(recorded)
    sums = signal.correlate(recorded - recorded.mean(), output)
    lag = signal.correlation_lags(len(recorded), len(output))[np.argmax(np.abs(sums))]
    kept = np.s_[max(lag, 0) : len(output) + min(lag, 0)]
    return 10 * math.log10(np.var((recorded - np.roll(output, lag))[kept]) / np.var(recorded[kept]))


def _score(bits: np.ndarray, llrs: Any, num_bits: int) -> dict[str, Any]:
    errors = int(np.sum((as_array(llrs) > 0) != bits))
    low, high = stats.binomtest(errors, bits.size).proportion_ci()
    rate = float(as_array(sd.evaluation.bit_metric_rate(bits, llrs, num_bits)))
    counts = {"bit_errors": errors, "num_bits": bits.size, "ber": errors / bits.size}
    return counts | {"ber_low": low, "ber_high": high, "bit_metric_rate": rate}


def recording_scores(
    path: Path, num_bits: int, indices: np.ndarray, y: np.ndarray, size: Size
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each demapper trained on the start and tested on the rest, and that rest without its gain."""
    split = system.NUM_TRAINING
    x, y_train = common.qam_points(num_bits)[indices[:split]], y[:split]
    # Sionna's demapper needs the gain taken out, and a variance. The others fit their own, and
    # at one noise level any `no` serves them that is the same in training and in use.
    gain = np.vdot(x, y_train) / np.vdot(x, x)
    if not gain:
        raise ValueError(f"The received symbols in {path} hold nothing of the sent ones.")
    y_train, y_test = y_train / gain, y[split:] / gain
    no, bits = float(np.mean(np.abs(y_train - x) ** 2)), common.bits_of(indices[split:], num_bits)

    sionna = methods.sionna_demapper(num_bits)(y_test, no)
    scores = {(links.SIONNA, 0): _score(bits, sionna, num_bits)}
    for memory in _RECORDING_MEMORIES:
        for name, demapper in reversed(methods.demappers(num_bits, memory).items()):
            if (name, demapper.memory) not in scores:
                is_cut = size is Size.TINY and name == links.OURS
                demapper.fit_measurements(x, y_train, no, **{"num_steps": 2} if is_cut else {})
                scores[name, demapper.memory] = _score(bits, demapper(y_test, no), num_bits)
    table = pd.DataFrame({"demapper": n, "memory": m} | row for (n, m), row in scores.items())
    return table, y_test


def echo_rates(size: Size) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each demapper's rate on the simulated echo, and our gain over the strongest rival."""
    link, num_bits = system.EchoLink(), system.ECHO_BITS
    demappers, seed = methods.demappers(num_bits, ECHO_MEMORY), common.draw_seed(2**31)
    for name, demapper in demappers.items():
        config.seed = seed  # The same symbols and noise for each.
        tiny = links.TINY_TRAINING if name == links.OURS else {"num_symbols": 1}
        demapper.fit_link(link, **tiny | {"shape": (1, 1024)} if size is Size.TINY else {})
    demappers[links.SIONNA] = methods.sionna_demapper(num_bits)

    def measure(batch_size: int, snr_db: float) -> dict[str, Any]:
        indices = config.np_rng.integers(2**num_bits, size=(batch_size, 1024))
        no, bits = 10 ** (-snr_db / 10), common.bits_of(indices, num_bits)
        y = link(common.qam_points(num_bits)[indices], no)
        rates = {
            name: sd.evaluation.bit_metric_rate(bits, demapper(y, no), num_bits, axis=-1)
            for name, demapper in demappers.items()
        }
        return {"bit_metric_rate": rates, "gain": rates[links.OURS] - rates[methods.STRONGEST]}

    grid = {"snr_db": np.arange(5, 30.1, size.pick(tiny=25, quick=5, full=2.5))}
    rates = sd.evaluation.sweep(measure, grid, 16, size.pick(tiny=1, quick=4, full=32), seed + 1)
    gains = rates[["snr_db", "gain", "gain_low", "gain_high"]].drop_duplicates("snr_db")
    return common.as_curves(rates.drop(columns=gains.columns[1:])), gains
