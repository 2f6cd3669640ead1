"""Errors and rates on fresh symbols, beside their limits."""

import time
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Mapper
from tqdm.auto import tqdm

import sionna_diffusion as sd
from sionna_diffusion.evaluation import bit_metric_rate, cosine_similarity, mse, sweep
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Size, Tensor, as_tensor, links

from . import methods
from .system import Chain, Scenario, draw_symbols, source_points


def error_table(
    scenarios: Mapping[str, Scenario], receivers: Mapping[str, methods.Receivers], size: Size
) -> pd.DataFrame:
    """The NMSE and cosine similarity of the ``receivers`` of each source, and the MMSE."""

    def make_link(scenario: str, curve: str) -> Callable[..., dict[str, Tensor]]:
        setup = scenarios[scenario]
        # The published sampler costs 100 calls a symbol, and is far from the other curves.
        length = 8 if curve == methods.PUBLISHED else 256

        def link(batch_size: int, snr_db: float) -> dict[str, Tensor]:
            x, *received = setup.transmit((batch_size, length), 10 ** (-snr_db / 10))
            x_hat = receivers[setup.source][setup.noise][curve](*received)
            # Every source has unit power, so the MSE is the NMSE.
            return {"nmse": mse(x, x_hat, -1), "cosine": cosine_similarity(x, x_hat, -1)}

        return link

    snrs = np.array(size.pick(tiny=[20], quick=[*range(-20, 21, 10)], full=[*range(-30, 31, 5)]))
    curves = [methods.DEFAULT, methods.PUBLISHED, methods.DNN, methods.LMMSE]
    grid = {"scenario": list(scenarios), "curve": curves, "snr_db": snrs}
    tables = [sweep(make_link, grid, 48, size.pick(tiny=1, quick=1, full=10), common.draw_seed())]
    for name, setup in tqdm(scenarios.items(), "Limits", leave=False, disable=None):
        limit = {"curve": methods.LIMIT, "snr_db": snrs, "nmse": setup.mmse(snrs)}
        tables.append(pd.DataFrame({"scenario": name} | limit))
    return common.with_nmse_db(pd.concat(tables, ignore_index=True))


def link_rates(chain: Chain, size: Size) -> pd.DataFrame:
    """Trains our demapper on ``chain``: each demapper's bit-metric rate on the same symbols."""
    start = time.perf_counter()
    ours = links.trained_demapper(chain.channel, 6, (5, 30), size)
    seconds, source, mapper = time.perf_counter() - start, BinarySource(), Mapper("qam", 6)

    def make_link(at_db: float) -> Callable[..., dict[str, Tensor]]:
        demappers = {links.OURS: ours} | methods.rival_demappers(chain, at_db, size)

        def link(batch_size: int) -> dict[str, Tensor]:
            bits, no = source([batch_size, 6 * 1024]), as_tensor(10 ** (-at_db / 10))
            received = chain.channel(mapper(bits), no)
            y, *h = received if isinstance(received, tuple) else (received,)
            llrs = {name: demapper(y, no, *h) for name, demapper in demappers.items()}
            rates = {name: bit_metric_rate(bits, llr, 6, axis=-1) for name, llr in llrs.items()}
            return {"bit_metric_rate": rates}

        return link

    grid = {"at_db": size.pick(tiny=[20], quick=[10, 20, 30], full=[5, 10, 15, 20, 25, 30])}
    table = sweep(make_link, grid, 16, size.pick(tiny=1, quick=1, full=16), common.draw_seed())
    table = common.as_curves(table.rename(columns={"at_db": "snr_db"}))
    return table.assign(training_seconds=seconds)


def source_gaps(source: str, size: Size) -> pd.DataFrame:
    """Trains our receiver on ``source``: its MSE and the exact denoiser's on the same symbols."""
    learned = sd.DiffusionReceiver()
    exact = sd.DiffusionReceiver(constellation=source_points(source))
    samples, start = draw_symbols(source, 10_000), time.perf_counter()
    learned.fit_source(samples, num_steps=size.pick(tiny=2, quick=400, full=3000))
    seconds, awgn = time.perf_counter() - start, AWGN()

    def link(batch_size: int, snr_db: float) -> dict[str, Tensor]:
        x, no = as_tensor(draw_symbols(source, (batch_size, 256))), 10 ** (-snr_db / 10)
        y = awgn(x, no)
        return {"mse": mse(x, learned(y, no), axis=-1), "mmse": mse(x, exact(y, no), axis=-1)}

    batches = size.pick(tiny=(8, 1), quick=(64, 2), full=(64, 16))
    table = sweep(link, {"snr_db": range(-10, 11, 5)}, *batches, common.draw_seed())
    gap_db = 10 * np.log10(table["mse"] / table["mmse"])
    return table.assign(gap_db=gap_db, training_seconds=seconds)
