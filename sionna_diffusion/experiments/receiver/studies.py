"""The experiments."""

import itertools

import numpy as np
import pandas as pd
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
    snrs = [20] if size is Size.TINY else [-20, -10, 0, 10, 20]
    with sd.evaluation.no_gradients():
        drawn["receiver_snapshots"] = figures.snapshots(*_both(receivers["swiss roll"]), snrs)
    return Report(_at_20_db(table), {"receiver": table}, drawn)


def clouds(size: Size) -> Report:
    """The receiver paper's swiss roll: while it trains, quantized, and with unequal impairments."""
    receivers = methods.receivers("swiss roll", size)
    scenarios = dict([*system.UNEQUAL.items()][: 1 if size is Size.TINY else None])
    table = measures.error_table(scenarios, {"swiss roll": receivers}, size)
    lengths = size.pick(tiny=[1], quick=[10, 100, 3000], full=[10, 100, 1000, 10_000])
    stages = {count: methods.as_published("swiss roll", count) for count in lengths}
    drawn = {"receiver_unequal": figures.errors(table, "impairments", scenarios)}
    cases = [(4, 0)] if size is Size.TINY else list(itertools.product((4, 6), (-20, -10, 0)))
    ours, published = _both(receivers)[0], stages[lengths[-1]]
    with sd.evaluation.no_gradients():
        drawn["receiver_training"] = figures.training(stages)
        drawn["receiver_quantized"] = figures.quantized(ours, published, cases)
    return Report(_at_20_db(table), {"receiver_unequal": table}, drawn)


def _both(receivers: methods.Receivers) -> tuple[sd.DiffusionReceiver, sd.DiffusionReceiver]:
    """The default receiver and the published one."""
    return receivers["gaussian"][methods.DEFAULT], receivers["gaussian"][methods.PUBLISHED].receiver


def _at_20_db(table: pd.DataFrame) -> str:
    text = side_by_side(table[table["snr_db"] == 20], "scenario", "curve", "nmse_db", "{:.2f}")
    return f"NMSE in dB at an SNR of 20 dB:\n{text}"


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
    table = error_rates.curves(coded, np.arange(9.5, 17.01, 0.25), size)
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


EXPERIMENTS = {
    "receiver": receiver,
    "receiver-clouds": clouds,
    "impaired": impaired,
    "fitting": fitting,
}
