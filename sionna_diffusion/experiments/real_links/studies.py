"""The experiments."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.mapping import Demapper

import sionna_diffusion as sd
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Report, Size, error_rates, links
from sionna_diffusion.experiments.common.links import FITTED, IDEAL, OURS, SIONNA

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
    title = f"{2**system.ECHO_BITS}-QAM, an echo before an amplifier at "
    title += f"{system.ECHO_BACKOFF_DB:g} dB back-off"
    summary = [
        f"{title}; memory={measures.ECHO_MEMORY}. Bit-metric rate, by Es/N0 in dB:",
        common.side_by_side(table, "curve", "snr_db", "bit_metric_rate", "{:.3f}"),
        "\nGain in bit over the equalizer with moved points, with its 95% interval:",
        common.as_text(gains, "{:.3f}"),
    ]
    tables = {"recording": table, "recording_gain": gains}
    return Report("\n".join(summary), tables, {"recording": figures.echo(table, title)})


def ofdm(size: Size) -> Report:
    """2x4 MIMO OFDM over CDL-C with LS estimation: the demapper after Sionna's equalizer."""
    uplink, num_bits = system.OFDMUplink(size.graph_mode), system.OFDM_BITS
    batch_size = size.pick(tiny=2, quick=16, full=16)
    training, shape = (uplink.equalized, num_bits, (0, 20), size), (batch_size, *uplink.shape)
    demappers = {
        OURS: links.trained_demapper(*training, shape=shape),
        FITTED: links.fitted_demapper(*training, shape=shape),
        SIONNA: Demapper("app", "qam", num_bits),
    }
    runs = {name: functools.partial(uplink.run, demapper) for name, demapper in demappers.items()}
    snrs, count = (np.arange(0, 21, 2), 512) if size is Size.FULL else (np.arange(2, 15, 1.5), 256)
    table = error_rates.curves(runs, snrs, size, batch_size, count, compiles=False, is_slow=True)
    title = "2x4 MIMO OFDM, CDL-C, LS estimation, LMMSE; 16-QAM, 5G LDPC rate 1/2"
    summary = error_rates.summary(table, OURS, FITTED)
    return Report(summary, {"ofdm": table}, {"ofdm": error_rates.figure(table, title)})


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
    # Small batches, which Sionna's demapper of 256 points runs twice as fast.
    table = error_rates.curves(coded, np.arange(13.5, 24.01, 0.25), size, 10, 1000, is_slow=True)

    title = f"256-QAM, 5G LDPC rate 5/6, through the amplifier fitted to {source}"
    summary = f"Amplifier fitted to {source}:\n{common.as_text(quality)}\n\n"
    summary += error_rates.summary(table, OURS, FITTED)
    tables = {"amplifier_fit": quality, "amplifier": table}
    return Report(summary, tables, {"amplifier": error_rates.figure(table, title, (IDEAL,))})


EXPERIMENTS: dict[str, Any] = {"recording": recording, "ofdm": ofdm, "amplifier": amplifier}
