"""The experiments."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sionna.phy.channel import AWGN
from sionna.phy.mapping import Demapper

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Report, Size, error_rates, links, side_by_side
from sionna_diffusion.experiments.common.links import FITTED, IDEAL, OURS, SIONNA

from . import figures, measures, methods, system


def receiver(size: Size) -> Report:
    """The receiver paper's study: sources, noises, fading, impairments, quantization, antennas."""
    count = 1 if size is Size.TINY else None
    scenarios = dict(item for some in system.STUDIES.values() for item in [*some.items()][:count])
    if size is Size.QUICK:
        scenarios = {name: s for name, s in scenarios.items() if s.source != "256-QAM"}
    sources = dict.fromkeys(scenario.source for scenario in scenarios.values())
    receivers = {source: methods.receivers(source, size) for source in sources}
    table = measures.error_table(scenarios, receivers, size)

    drawn = {
        f"receiver_{study}": figures.errors(table, study, names)
        for study, names in system.STUDIES.items()
    }
    drawn |= _clouds(receivers["swiss roll"]["gaussian"], size)
    text = side_by_side(table[table["snr_db"] == 20], "scenario", "curve", "nmse_db", "{:.2f}")
    return Report(f"NMSE in dB at an SNR of 20 dB:\n{text}", {"receiver": table}, drawn)


def _clouds(receivers: dict[str, Any], size: Size) -> dict[str, Figure]:
    """The swiss roll while it is sampled, while the published model trains, and quantized."""
    ours, published = receivers[methods.DEFAULT], receivers[methods.PUBLISHED].receiver
    snrs = [20] if size is Size.TINY else [-20, -10, 0, 10, 20]
    cases = [(4, 0)] if size is Size.TINY else itertools.product((4, 6), (-20, -10, 0))
    lengths = size.pick(tiny=[1], quick=[10, 100, 3000], full=[10, 100, 1000, 10_000])
    with sd.evaluation.no_gradients():
        snapshots = figures.snapshots(ours, published, snrs)
        stages = {count: methods.as_published("swiss roll", count) for count in lengths}
        return {
            "receiver_snapshots": snapshots,
            "receiver_training": figures.training(stages),
            "receiver_quantized": figures.quantized(ours, stages[lengths[-1]], cases),
        }


def impaired(size: Size) -> Report:
    """Coded 64-QAM on impaired hardware: our demapper against Sionna's."""
    channel, sionna = system.impaired_chain().channel, Demapper("app", "qam", 6)
    moved = "Sionna's, each point moved"
    setups = {
        OURS: (channel, sd.DiffusionDemapper.from_pretrained("impaired-64qam")),
        moved: (channel, links.fitted_demapper(channel, 6, (16, 24), size, per_point=True)),
        FITTED: (channel, links.fitted_demapper(channel, 6, (16, 24), size)),
        SIONNA: (channel, sionna),
        IDEAL: (AWGN(), sionna),
    }
    coded = links.coded_links(setups, 6, k=2500, n=3000)
    count = size.pick(tiny=4, quick=1500, full=15_000)
    table = error_rates.curves(coded, np.arange(9.5, 17.01, 0.25), size, count)
    title = "64-QAM, 5G LDPC rate 5/6; IQ imbalance, amplifier and phase noise"
    summary = error_rates.summary(table, OURS, moved, FITTED, SIONNA)
    figure = error_rates.figure(table, title, limits=(IDEAL,))
    return Report(summary, {"impaired": table}, {"impaired": figure})


def fitting(size: Size) -> Report:
    """fit_link on several chains and fit_source on two sources, against their limits."""
    chains = list(system.chains().items())[: size.pick(tiny=4, quick=4, full=None)]
    rates = pd.concat(measures.link_rates(chain, size).assign(chain=n) for n, chain in chains)
    sources = "swiss roll", "16-QAM"
    gaps = pd.concat(measures.source_gaps(name, size).assign(source=name) for name in sources)

    short = {OURS: "ours", FITTED: "fitted", methods.CENTROIDS: "per point", SIONNA: "Sionna"}
    at_20_db = rates[rates["snr_db"] == 20].replace(short | {methods.EXACT: "exact"})
    summary = [
        "Bit-metric rate of 64-QAM at 20 dB:",
        side_by_side(at_20_db, "chain", "curve", "bit_metric_rate", "{:.3f}"),
        "\nMSE above the exact MMSE in dB, learned from 10,000 samples, by SNR in dB:",
        side_by_side(gaps, "source", "snr_db", "gap_db", "{:.3f}"),
        f"\nLongest training: fit_link {rates['training_seconds'].max():.0f} s, "
        f"fit_source {gaps['training_seconds'].max():.0f} s "
        + ("(default settings)" if size is Size.FULL else "(shortened; --full uses the defaults)"),
    ]
    tables = {"fitting_links": rates, "fitting_sources": gaps}
    return Report("\n".join(summary), tables, {"fitting": figures.rates(rates)})


EXPERIMENTS = {"receiver": receiver, "impaired": impaired, "fitting": fitting}
