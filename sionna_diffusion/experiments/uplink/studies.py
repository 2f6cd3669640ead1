"""The experiments."""

from pathlib import Path
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

import sionna_diffusion as sd
from sionna_diffusion.experiments import common
from sionna_diffusion.experiments.common import Report, Size, error_rates
from sionna_diffusion.experiments.common.links import IDEAL

from . import figures, measures, methods, system
from .measures import TARGET_BLER
from .methods import CANCELLING, DETECTOR, LIMIT, OURS, RIVAL, SIONNA, SIONNA_IDEAL, TOLD


def demo(size: Size) -> Report:
    """5G PUSCH behind an amplifier: the joint receiver against Sionna's, with no training."""
    table = _behind_amplifier(6, size, size.pick(tiny=0, quick=0.5, full=0.1), False)
    drawn = {"demo": figures.blers({system.PUSCH_TITLES[6]: table}, width=7.5)}
    return Report(_summary(table), {"demo": table}, drawn)


def pusch(size: Size) -> Report:
    """5G PUSCH at 256-QAM, with the detector too; in full also 64-QAM, and what each part adds."""
    width_db, is_full = size.pick(tiny=0, quick=0.6, full=0.2), size is Size.FULL
    tables = {n: _behind_amplifier(n, size, width_db, True) for n in ([6, 8] if is_full else [8])}
    summary = [f"{system.PUSCH_TITLES[n]}\n{_summary(table)}" for n, table in tables.items()]
    named = {f"pusch_{2**num_bits}qam": table for num_bits, table in tables.items()}
    figure = figures.blers({system.PUSCH_TITLES[n]: table for n, table in tables.items()}, 6.5)
    return Report("\n\n".join(summary), named, {"pusch": figure})


def _behind_amplifier(num_bits: int, size: Size, width_db: float, in_detail: bool) -> pd.DataFrame:
    link = system.pusch(num_bits, size, num_resource_blocks=2 if size is Size.TINY else 12)
    ideal, start = link.with_hardware(), {6: 9.5, 8: 14.0}[num_bits]
    joint, sionnas = sd.JointReceiver(link.transmitter), link.receiver(link.sionna_detector)
    close: dict[str, Any] = {OURS: joint}
    if num_bits == 6:  # Sionna's MMSE-PIC takes too long on 256-QAM.
        close[CANCELLING] = methods.cancelling_rival(link, size)
    groups: list[measures.Group] = [
        (close, link.send, start),
        ({SIONNA: sionnas}, link.send, start + 4),
        ({SIONNA_IDEAL: sionnas}, ideal.send, start + 0.5),
        ({LIMIT: joint}, ideal.send, start - 0.5),
    ]
    if in_detail:
        detector = sd.DiffusionDetector(link.resource_grid, link.stream_management, "qam", num_bits)
        groups.append(({DETECTOR: link.receiver(detector)}, link.send, start + 0.5))
    if in_detail and size is Size.FULL and num_bits == 6:
        close[methods.PLAIN] = sd.JointReceiver(link.transmitter, channel_prior="plain")
        for name, (options, offset) in methods.PARTS.items():
            part = sd.JointReceiver(link.transmitter, **options)
            groups.append(({name: part}, link.send, start + offset))
    sizes = {"batch_size": 32, "max_batches": 48 if size is Size.FULL else 3}
    table = measures.crossings(groups, "snr_db", size, **sizes, search_width_db=width_db)
    return measures.with_ebno(table, link)


def _summary(table: pd.DataFrame) -> str:
    others = SIONNA, CANCELLING, SIONNA_IDEAL, methods.PLAIN
    return error_rates.summary(table.drop(columns="ebno_db"), OURS, *others, target=TARGET_BLER)


def neural_receiver(size: Size) -> Report:
    """The two-user test of NVIDIA's neural receiver; in full, on all its 132 resource blocks."""
    tables, summary = [], []
    for mcs in system.MODULATIONS if size is Size.FULL else [14]:
        test = system.NeuralReceiverTest(mcs, size.pick(tiny=2, quick=12, full=132))
        table = measures.neural_receiver_curves(test, size)
        tables.append(table.assign(mcs_index=mcs))
        published = system.PUBLISHED.loc[mcs].rename(lambda name: f"  Published: {name}")
        summary += [
            f"{system.MODULATIONS[mcs]} on {test.configs[0].num_resource_blocks} resource blocks",
            error_rates.summary(table, OURS, TOLD, RIVAL, SIONNA, target=TARGET_BLER),
            published.to_string(float_format="{:.2f} dB".format) + "\n",
        ]
    table = pd.concat(tables, ignore_index=True)
    drawn = {"neural_receiver": figures.neural_receiver(table)}
    return Report("\n".join(summary), {"neural_receiver": table}, drawn)


def setups(size: Size) -> Report:
    """Uplinks drawn at random: the SNR that each slot needs with our receiver, and Sionna's."""
    seed, (count, most) = common.draw_seed(), size.pick(tiny=(1, 1), quick=(8, 12), full=(200, 273))
    draws = tqdm(range(count), "Set-ups", disable=None)
    table = pd.DataFrame([measures.random_setup(seed, index, most) for index in draws])
    return Report(
        measures.setup_summary(table), {"setups": table}, {"setups": figures.setups(table)}
    )


def hardware(size: Size, data: Path | None = None, **reading: Any) -> Report:
    """Rates of PUSCH behind each kind of hardware, and behind --data's measured amplifiers."""
    kinds, simulated, full = {}, system.hardware(), size is Size.FULL
    for path in [] if data is None else sorted(data.glob("*.npz")) or [data]:
        x, y = common.read_measurements(path, reading)[:2]
        amplifier = sd.MemoryPolynomialAmplifier.from_measurements(x, y, normalize=True)
        kinds[f"Measured amplifier {path.stem}"] = {"hardware": amplifier}
    kinds = kinds | simulated if full else kinds or {system.CHAIN: simulated[system.CHAIN]}
    seed, num_slots = common.draw_seed(2**31), size.pick(tiny=2, quick=8, full=32)
    tables, rows = [], {}
    for name, options in kinds.items():
        link = sd.ofdm.PUSCHLink(**options, num_resource_blocks=2 if size is Size.TINY else 12)
        cases = (
            (link, methods.detectors(link, size)),
            (link.with_hardware(), {IDEAL: link.sionna_detector}),
        )
        pieces = [measures.rate_curves(*case, num_slots, seed) for case in cases]
        tables.append(pd.concat(pieces).assign(hardware=name))
        rows[name] = measures.rate_summary(tables[-1])

    results = pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.2f}".format)
    table = pd.concat(tables, ignore_index=True)
    figure = figures.hardware(table, (4.2, 3.2) if full else (6.4, 4.0))
    summary = f"SNR in dB for {measures.RATE} bit a symbol:\n{results}"
    return Report(summary, {"hardware": table}, {"hardware": figure})


EXPERIMENTS: dict[str, Any] = {"demo": demo, "pusch": pusch, "neural-receiver": neural_receiver}
EXPERIMENTS |= {"setups": setups, "hardware": hardware}
