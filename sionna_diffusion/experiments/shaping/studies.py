"""The experiment."""

import functools
from typing import Any

import pandas as pd

from sionna_diffusion.evaluation import sweep
from sionna_diffusion.experiments.common import Report, Size, draw_seed, error_rates, side_by_side

from . import figures, measures, system
from .methods import BA, DNN, MB, OURS, PUBLISHED, UNIFORM


def shaping(size: Size) -> Report:
    """The shaping paper's study: rates beside capacity, distributions, and coded BLER."""
    # Bits a symbol for each noise. The Laplacian integrals are slow for large constellations.
    num_bits: dict[str, list[int]] = {
        "gaussian": size.pick(tiny=[4], quick=[4, 6], full=[4, 6, 8]),
        "laplace": size.pick(tiny=[4], quick=[4], full=[4, 6, 8]),
    }
    usual_bits, few_snrs = (4, [10]) if size is Size.TINY else (6, [-10, 0, 10, 20])
    snrs = list(range(-25, 26, 5)) if size is Size.FULL else few_snrs
    curves = [OURS, MB, BA, UNIFORM, PUBLISHED, DNN]
    make_link = functools.partial(measures.rates, size)

    def measure(bits: Any, channel: str, curves: Any, snrs: Any, seed: int) -> pd.DataFrame:
        grid = {"num_bits": bits, "channel": channel, "curve": curves, "snr_db": snrs}
        return sweep(make_link, grid, size.pick(tiny=8, quick=64, full=512), 1, seed)

    seed = draw_seed()
    rates = pd.concat(measure(bits, noise, curves, snrs, seed) for noise, bits in num_bits.items())
    amplified = measure(usual_bits, system.AMPLIFIER, curves[:4], few_snrs, draw_seed())
    num_symbols = size.pick(tiny=250, quick=250, full=1000)
    coded, powers = measures.coded_curves(num_symbols, size)

    k = system.INFORMATION_BITS_PER_SYMBOL * num_symbols
    drawn = {f"shaping_{noise}": figures.rates(rates, noise) for noise in system.NOISES}
    shares = measures.imitation(usual_bits, [10] if size is Size.TINY else [-25, -10, 10], size)
    drawn["shaping_imitation"] = figures.imitation(shares, usual_bits)
    title = f"64-QAM in AWGN: {k} information bits in {num_symbols} symbols"
    drawn["shaping_coded"] = error_rates.figure(coded, title)
    shown = rates[(rates["channel"] == "gaussian") & rates["snr_db"].isin([0, 10, 20])]
    summary = [
        "Mutual information in bit, in Gaussian noise:",
        side_by_side(shown, ["num_bits", "snr_db"], "curve", "mi", "{:.3f}"),
        f"\n{2**usual_bits}-QAM at unit power into a Rapp amplifier at "
        f"{system.BACKOFF_DB:g} dB back-off:",
        side_by_side(amplified, "snr_db", "curve", "mi", "{:.3f}"),
        "\n" + error_rates.summary(coded, measures.SHAPED, measures.UNIFORM),
        f"Measured transmit powers: {powers[0]:.3f} and {powers[1]:.3f}",
    ]
    tables = {"shaping_rates": rates, "shaping_amplifier": amplified, "shaping_coded": coded}
    return Report("\n".join(summary), tables, drawn)


EXPERIMENTS = {"shaping": shaping}
