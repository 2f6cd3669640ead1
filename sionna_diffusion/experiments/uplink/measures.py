"""Block errors, rates behind hardware, and the SNR that each slot of a random set-up needs."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sionna.phy import config, nr
from sionna.phy.mapping import BinarySource, Mapper
from tqdm.auto import tqdm

import sionna_diffusion as sd
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Size, Tensor, as_array, as_tensor
from sionna_diffusion.experiments.common.links import IDEAL

from . import methods, system
from .methods import DETECTOR, DETECTORS, FITTED, OURS, RIVAL, SIONNA, TOLD, Receiver

TARGET_BLER = 0.1
SNR_DBS = [5.0, 7.5, 10.0, 12.5, 15.0, 20.0, 25.0]
#: In bit a symbol: that of the link's code, at MCS 24.
RATE = 4.5
_LLR_SCALES = 1.2 ** np.arange(-28, 3)
#: The range of the search for a slot's SNR, in dB, and how often it is halved.
_SEARCH_DB, _NUM_HALVINGS = 32.0, 5

#: ``(batch_size, snr) -> (bits, y, no, ...)``
Send = Callable[[int, float], tuple[Tensor, ...]]
#: Receivers that are close enough to share their slots, what sends those, and where to look first.
Group = tuple[Mapping[str, Callable[..., Any]], Send, float]


def crossings(groups: list[Group], axis: str, size: Size, **search: Any) -> pd.DataFrame:
    """Each group's curves, around the SNRs at which they fall through the target."""
    seed, tables = common.draw_seed(2**31), []
    for receivers, send, start in tqdm(groups, "Curves", disable=None):

        def link(batch_size: int, own: Any = (receivers, send), **snr: Any) -> tuple[Any, Any]:
            bits, *received = own[1](batch_size, float(as_array(snr[axis])))
            return bits, {name: receiver(*received) for name, receiver in own[0].items()}

        snrs = [start, start + 0.5]
        options: dict[str, Any] = search | {"search_bler": TARGET_BLER}
        if size is Size.TINY:
            snrs = [start + step for step in range(-4, 13, 4)]
            options = {"batch_size": 2, "max_batches": 1, "early_stop": True}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The search for")  # The summary shows that.
            table = sd.evaluation.sweep(link, {axis: snrs}, seed=seed, verbose=False, **options)
        tables.append(table.query("status != 'skipped'"))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(curve=table["method"])


def with_ebno(table: pd.DataFrame, link: sd.ofdm.PUSCHLink) -> pd.DataFrame:
    """All that is sent counts, the pilots and the cyclic prefix too."""
    overhead = link.resource_grid.num_time_samples / int(link.configs[0].tb_size)
    first = table[["curve"]].assign(ebno_db=table["snr_db"] + 10 * math.log10(overhead))
    order = dict.fromkeys([*first, *table.loc[:, "ber":"num_bits"], *table])
    return table.assign(**first)[list(order)]


def neural_receiver_curves(test: system.NeuralReceiverTest, size: Size) -> pd.DataFrame:
    """Ours, its limit and the rival on the same slots, and Sionna's."""
    joint = sd.JointReceiver(test.transmitter)
    sionnas = sd.evaluation.compile_function(nr.PUSCHReceiver(test.transmitter), size.graph_mode)
    rival = methods.iterative_rival(test, size)
    close: dict[str, Any] = {OURS: lambda y, no, h: joint(y, no), TOLD: joint}
    close[RIVAL] = lambda y, no, h: rival(y, no)
    published = system.PUBLISHED.loc[int(test.configs[0].tb.mcs_index)]
    groups: list[Group] = [
        (close, test.send, round(2 * published["Known channel and K-best"] - 2.8) / 2),
        (
            {SIONNA: lambda y, no, h: sionnas(y, no)},
            test.send,
            published["LS and LMMSE"] // 0.5 / 2,
        ),
    ]
    batch_size, width = size.pick(tiny=(2, 0), quick=(16, 1.0), full=(8, 0.4))
    return crossings(groups, "ebno_db", size, batch_size=batch_size, search_width_db=width)


def rate_curves(
    link: sd.ofdm.PUSCHLink, detectors: Mapping[str, Any], num_slots: int, seed: int
) -> pd.DataFrame:
    """Bit-metric rates on the same slots. Sionna's LLRs are scaled at their best."""
    count, grid = link.num_bits_per_symbol, link.resource_grid
    source, mapper = BinarySource(), Mapper("qam", count)

    def measure(batch_size: int, snr_db: float) -> dict[str, Any]:
        bits = source([batch_size, grid.num_tx, 1, int(grid.num_data_symbols) * count])
        no = as_tensor(10 ** (-snr_db / 10))
        received, rates = link(mapper(bits), no), {}
        for name, detector in detectors.items():
            llrs = detector(*received, no)
            scaled = (
                sd.evaluation.bit_metric_rate(bits, llrs * float(scale), count, axis=(1, 2, 3))
                for scale in (_LLR_SCALES if name in (SIONNA, IDEAL) else [1])
            )
            rates[name] = max(map(as_array, scaled), key=np.mean)
        return {"rate": rates}

    table = sd.evaluation.sweep(measure, {"snr_db": SNR_DBS}, num_slots, 1, seed)
    return common.as_curves(table)


def rate_summary(table: pd.DataFrame) -> dict[str, Any]:
    """The SNRs needed for `RATE`, and the most that our detector loses to Sionna's."""
    rates = table.pivot_table("rate", "snr_db", "curve")
    needed = {
        name: np.interp(RATE, np.maximum.accumulate(rates[name]), rates.index, np.nan, np.inf)
        for name in rates
    }
    best = min((name for name in DETECTORS.values() if name in rates), key=lambda n: needed[n])
    row = {"ours": needed[DETECTOR], "fitted": needed[FITTED], "best rival": needed[best]}
    row |= {"which is": best, "Sionna's": needed[SIONNA], "Sionna's, ideal": needed[IDEAL]}
    return row | {
        "worst loss in bit": (rates[SIONNA] - rates[[DETECTOR, FITTED]].min(axis=1)).max()
    }


def needed_snrs(setup: system.Setup, num_slots: int) -> pd.DataFrame:
    """For each slot, the SNR from which each receiver decodes all users, by halving a range.

    Both get the same bits, channels and noise. Infinity means that the top of the range was not
    enough. The last columns say who decodes the slot 10 dB above that.
    """
    link = system.RandomLink(setup)
    bits, signal, noise = link.draw(num_slots)
    joint, sionnas = sd.JointReceiver(link.configs), methods.sionnas_stages(link)
    # Sionna's receiver cannot find the interference, so it is told the mean power.
    power = float(np.mean(np.abs(noise) ** 2)) if setup.interference_db is not None else 1.0
    receivers = {
        "ours": lambda y, no: joint(y, no if setup.tells_no else None),
        "sionna": lambda y, no: sionnas(y, no * power),
    }

    def decodes(receiver: Receiver, snr_db: np.ndarray) -> np.ndarray:
        no = 10 ** (-snr_db / 10)
        y = as_tensor(signal + np.sqrt(no).reshape(-1, 1, 1, 1, 1) * noise)
        pairs = zip(receiver(y, as_tensor(no)), bits, strict=True)
        return np.all([(as_array(found) == sent).all(1) for found, sent in pairs], 0)

    # The range starts just below what the capacity allows, and a little apart for each slot.
    rate = max(math.prod(system.order_and_rate(user)) for user in link.configs)
    least = 10 * math.log10((2**rate - 1) * setup.num_layers / setup.num_antennas) - 2
    least += config.np_rng.uniform(0, 1, num_slots)
    columns = {}
    for name, receiver in receivers.items():
        # A receiver that is too sure of itself may fail higher up, so a low SNR is tried first.
        is_low = decodes(receiver, least + _SEARCH_DB / 4)
        low = least + _SEARCH_DB / 4 * ~is_low
        width, ever = np.where(is_low, _SEARCH_DB / 4, 3 * _SEARCH_DB / 4), is_low
        for _ in range(_NUM_HALVINGS):
            width = width / 2
            works = decodes(receiver, low + width)
            low, ever = low + width * ~works, ever | works
        columns[f"{name}_snr_db"] = np.where(ever, low + width / 2, np.inf)
    for name, receiver in receivers.items():
        columns[f"{name}_at_top"] = decodes(receiver, least + _SEARCH_DB + 10)
    return pd.DataFrame(columns)


def compare(setup: system.Setup, slots: pd.DataFrame) -> dict[str, Any]:
    """The set-up, our median gain over its slots, and the chance of being this far behind."""
    gains = (slots["sionna_snr_db"] - slots["ours_snr_db"]).dropna()
    ahead, behind = int((gains > 0).sum()), int((gains < 0).sum())
    row = {
        name: str(v) if isinstance(v, list | tuple) else v
        for name, v in dataclasses.asdict(setup).items()
    }
    is_disturbed = setup.interference_db is not None or any(setup.delays) or any(setup.offsets)
    row["is_plain"] = not is_disturbed and set(setup.hardware) == {"ideal"}
    row |= {"num_slots": len(slots), "ahead": ahead, "behind": behind}
    row["gain_db"] = np.sort(gains)[(len(gains) - 1) // 2] if len(gains) else math.nan
    row |= {
        f"{name}_never": int(np.isinf(slots[f"{name}_snr_db"]).sum()) for name in ("ours", "sionna")
    }
    row["p_behind"] = stats.binom.sf(behind - 1, ahead + behind, 0.5)
    return row | {"lost_at_top": int((slots["sionna_at_top"] & ~slots["ours_at_top"]).sum())}


def random_setup(seed: int, index: int, max_blocks: int = 273) -> dict[str, Any]:
    """`compare` for one draw, on 8 slots, or on 5 if they are large."""
    rng = np.random.default_rng([seed, index])
    config.seed = int(rng.integers(2**31))
    setup = system.Setup.draw(rng, max_blocks)
    work = setup.num_blocks * len(setup.schemes) * setup.num_layers * max(setup.num_antennas, 4)
    return compare(setup, needed_snrs(setup, 8 if work < 200 else 5))


def setup_summary(table: pd.DataFrame) -> str:
    """The median and the worst gain, and how many set-ups look as if ours were behind."""
    gains, plain = table["gain_db"].dropna(), table.query("is_plain")["gain_db"].dropna()
    slots = table.select_dtypes("integer").sum()
    return (
        f"{len(table)} set-ups: {len(table) - len(gains)} decode with neither receiver, and "
        f"{np.isposinf(gains).sum()} mostly with ours alone.\n"
        f"Gain over Sionna's receiver: median {gains.median():.1f} dB, "
        f"worst {gains.min():.1f} dB.\n"
        f"On the {len(plain)} with noise alone: median {plain.median():.1f} dB.\n"
        f"Behind by more than chance (a sign test at 5%): {(table['p_behind'] < 0.05).sum()}.\n"
        f"Of {slots['num_slots']} slots, ours needs less SNR for {slots['ahead']} and more for "
        f"{slots['behind']}. It never decodes {slots['ours_never']}, and Sionna's receiver "
        f"{slots['sionna_never']}.\n"
        f"Far above the range, Sionna's alone decodes {slots['lost_at_top']}."
    )
