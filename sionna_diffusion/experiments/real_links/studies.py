"""The experiments."""

from pathlib import Path
from typing import Any

import numpy as np
from sionna.phy.channel import AWGN

import sionna_diffusion as sd
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Report, Size, error_rates, links
from sionna_diffusion.experiments.common.links import FITTED, IDEAL, OURS

from . import figures, measures, system


def recording(size: Size, data: Path | None = None, **reading: Any) -> Report:
    """A link with memory (--data, or a simulated echo): our demapper against equalizers."""
    if data is None:
        return _echo(size)
    num_bits, indices, y, which = system.read_recording(data, **reading)
    table, y_test = measures.recording_scores(data, num_bits, indices, y, size)
    shown = table.drop(columns=["num_bits", "ber_low", "ber_high"])
    summary = (
        f"The {which} signal of {data.name} lies on {2**num_bits}-QAM, so it is the sent one.\n"
        f"Trained on its first {system.NUM_TRAINING:,} symbols, and tested on the other "
        f"{len(y_test):,} ({num_bits * len(y_test):,} bits):\n"
        + common.as_text(shown, "{:.4f}", formatters={"ber": "{:.1e}".format})
    )
    return Report(summary, {"recording": table}, {"recording": figures.recording(table, y_test)})


def _echo(size: Size) -> Report:
    table, gains = measures.echo_rates(size)
    summary = [
        f"{2**system.ECHO_BITS}-QAM, an echo before an amplifier at {system.ECHO_BACKOFF_DB:g} dB "
        f"back-off; memory={measures.ECHO_MEMORY}. Bit-metric rate, by Es/N0 in dB:",
        common.side_by_side(table, "curve", "snr_db", "bit_metric_rate", "{:.3f}"),
        "\nGain in bit over the equalizer with moved points, with its 95% interval:",
        common.as_text(gains, "{:.3f}"),
    ]
    return Report("\n".join(summary), {"recording": table, "recording_gain": gains})


def amplifier(size: Size, data: Path | None = None, **reading: Any) -> Report:
    """An amplifier fitted to measurements (--data, or simulated), and a link through it."""
    if data is None:
        source, (x, y, *test) = "simulated measurements", system.simulated_measurements()
    else:
        source, (x, y, *test) = "the measurements", common.read_measurements(data, reading)
    quality = measures.fit_quality(x, y, *test)
    model = sd.MemoryPolynomialAmplifier.from_measurements(x, y, normalize=True)
    channel = system.SingleCarrierChannel(model, system.samples_per_symbol(x))
    setups = {
        OURS: (channel, links.trained_demapper(channel, 8, (20, 36), size)),
        FITTED: (channel, links.fitted_demapper(channel, 8, (20, 36), size)),
        # The LLRs of Sionna's demapper, sooner.
        IDEAL: (AWGN(), sd.PCSDemapper(sd.ShapedConstellation("qam", 8))),
    }
    coded = links.coded_links(setups, 8, k=2500, n=3000)
    count = size.pick(tiny=4, quick=600, full=10_000)
    table = error_rates.curves(coded, np.arange(13.5, 24.01, 0.25), size, count)

    title = f"256-QAM, 5G LDPC rate 5/6, through the amplifier fitted to {source}"
    summary = f"Amplifier fitted to {source}:\n{common.as_text(quality)}\n\n"
    summary += error_rates.summary(table, OURS, FITTED)
    tables = {"amplifier_fit": quality, "amplifier": table}
    return Report(summary, tables, {"amplifier": error_rates.figure(table, title, (IDEAL,))})


EXPERIMENTS = {"recording": recording, "amplifier": amplifier}
