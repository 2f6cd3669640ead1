"""Rates at unit power, and block error rates of the coded links."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Demapper

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size, as_array, bits_of, error_rates, links

from . import methods
from .system import INFORMATION_BITS_PER_SYMBOL, Channel, ShapedLink

SHAPED, UNIFORM = "Shaped, code rate 5/6", "Uniform, code rate 2/3"


def rates(size: Size, num_bits: int, channel: str, curve: str) -> Callable[..., dict[str, Any]]:
    """A link for `sweep`. The rates are exact for each method that leaves the points in place."""
    medium = Channel(channel)
    if curve == methods.DNN:
        dnn = methods.trained_dnn(num_bits, medium, size)
        return functools.partial(_simulated_rates, dnn, medium, num_bits)
    shape = methods.shaper(curve, num_bits, medium, size)

    def link(batch_size: int, snr_db: float) -> dict[str, Any]:
        prior = shape(snr_db)
        sent = as_array(medium.distort(sd.ShapedConstellation("qam", num_bits, prior).points))
        power = prior @ np.abs(sent) ** 2
        arguments = sent, snr_db + 10 * np.log10(power), prior, medium.noise
        return {
            "mi": sd.evaluation.exact_mutual_information(*arguments),
            "bit_metric_rate": sd.evaluation.exact_bit_metric_rate(*arguments),
            "radiated_power": power,
        }

    return link


def _simulated_rates(
    dnn: sd.baselines.DNNShaper, channel: Channel, num_bits: int, batch_size: int, snr_db: float
) -> dict[str, Any]:
    """The DNN's rates are those of its own demapper."""
    no = 10 ** (-snr_db / 10)
    points, prior = dnn.constellation(no)
    indices = config.np_rng.choice(len(prior), (batch_size, 256), p=prior)
    y, bits = channel(points[indices], no), bits_of(indices, num_bits)
    mi = sd.evaluation.monte_carlo_mutual_information(indices, dnn.logits(y, no), prior, axis=-1)
    entropy = stats.entropy(prior, base=2)
    rate = sd.evaluation.bit_metric_rate(bits, dnn(y, no), num_bits, entropy, -1)
    return {"mi": mi, "bit_metric_rate": rate}


def imitation(num_bits: int, snrs: list[int], size: Size) -> dict[int, Any]:
    """For each SNR, the shares of the points from Algorithm 2, and from Algorithm 3 on those."""
    count, shares = size.pick(tiny=2**6, quick=2**11, full=2**14), {}
    demapper = sd.DiffusionDemapper("qam", num_bits)
    shaper = sd.DiffusionShaper(demapper, "published", num_samples=count)
    for snr_db in snrs:
        no = 10 ** (-snr_db / 10)
        generated = shaper(no)
        x = sd.ShapedSymbolSource(sd.ShapedConstellation("qam", num_bits, generated))([count])
        indices = shaper.reconstruct(Channel("gaussian")(x, no))
        shares[snr_db] = generated, np.bincount(indices, minlength=len(generated)) / count
    return shares


def coded_curves(num_symbols: int, size: Size) -> tuple[pd.DataFrame, list[float]]:
    """The error rates of the shaped and the uniform link, and the power that each really sends."""
    shaped, k = ShapedLink(num_symbols), INFORMATION_BITS_PER_SYMBOL * num_symbols
    uniform = links.CodedLink(AWGN(), Demapper("app", "qam", 6), 6, k, 6 * num_symbols)
    # The matcher does not run under XLA, and the other link's graph takes a minute to optimise.
    full, graph_mode = size is Size.FULL, size.graph_mode and "graph"
    compiled = {
        SHAPED: sd.evaluation.compile_function(shaped, graph_mode),
        UNIFORM: sd.evaluation.compile_function(uniform, graph_mode if full else size.graph_mode),
    }
    ebno_dbs = np.arange(6.5, 10.01, 0.125) if full else np.arange(7, 11.01, 0.25)
    count = size.pick(tiny=4, quick=500, full=5000)
    table = error_rates.curves(compiled, ebno_dbs, size, count, compiles=False)
    bits = BinarySource()([500, k])
    sent = shaped.transmitter(bits), uniform.transmit(bits)
    return table, [float(np.mean(np.abs(as_array(x)) ** 2)) for x in sent]
