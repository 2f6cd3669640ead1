"""The experiments."""

import itertools

import pandas as pd
from tqdm.auto import tqdm

from sionna_diffusion.experiments.common import Report, Size, as_text, draw_seed

from . import figures, measures, system
from .methods import JOINT, ONE_PASS, SIONNA
from .system import ACLR, EVM, Handset


def link_budget(size: Size) -> Report:
    """Back-off plus SNR with shaping, SC-FDMA, clipping and the joint receiver."""
    link, seed, full = system.uplink(2 if size is Size.TINY else 12), draw_seed(), size is Size.FULL
    handsets = [Handset(), Handset(True), Handset(True, True)]
    if full:
        handsets = [Handset(*on[::-1]) for on in itertools.product((False, True), repeat=3)]
    tables, cases = [], list(itertools.product((EVM, ACLR) if full else (EVM,), handsets))
    for limit, handset in tqdm(cases, "Transmitters", disable=None):
        names = [JOINT, *[ONE_PASS] * full, *[SIONNA] * (handset == Handset())]
        tables.append(measures.budgets(link, limit, handset, names, size, seed))
    table = pd.concat(tables, ignore_index=True)
    summary = as_text(table.drop(columns=["snr_db_low", "snr_db_high"]))
    return Report(summary, {"link_budget": table}, {"link_budget": figures.budgets(table)})


def trained_points(size: Size) -> Report:
    """What points that are trained through an amplifier gain over Maxwell-Boltzmann shaping."""
    choosing, seed = draw_seed(), draw_seed()
    schemes = {"OFDM": False, "SC-FDMA": True}
    links = {name: measures.fixed_and_trained(on, size, choosing) for name, on in schemes.items()}
    table = pd.DataFrame(
        {"scheme": n} | measures.gain(*pair, size, seed) for n, pair in links.items()
    )
    drawn = {"trained_points": figures.points(links)}
    return Report(as_text(table, "{:.3f}"), {"trained_points": table}, drawn)


EXPERIMENTS = {"link-budget": link_budget, "trained-points": trained_points}
