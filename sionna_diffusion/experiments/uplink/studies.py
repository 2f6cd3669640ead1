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
from .measures import TARGET_BLER, run_of
from .methods import CANCELLING, DETECTOR, LIMIT, OURS, RIVAL, SIONNA, SIONNA_IDEAL


def demo(size: Size) -> Report:
    """5G PUSCH behind an amplifier: the joint receiver against Sionna's, with no training."""
    table = _behind_amplifier(6, size, size.pick(tiny=2, quick=64, full=1024), False)
    drawn = {"demo": figures.blers({system.PUSCH_TITLES[6]: table}, width=7.5)}
    return Report(_summary(table), {"demo": table}, drawn)


def pusch(size: Size) -> Report:
    """5G PUSCH at 256-QAM, with the detector too; in full also 64-QAM, and what each part adds."""
    num_slots, is_full = size.pick(tiny=2, quick=64, full=256), size is Size.FULL
    tables = {n: _behind_amplifier(n, size, num_slots, True) for n in ([6, 8] if is_full else [8])}
    summary = [f"{system.PUSCH_TITLES[n]}\n{_summary(table)}" for n, table in tables.items()]
    named = {f"pusch_{2**num_bits}qam": table for num_bits, table in tables.items()}
    figure = figures.blers({system.PUSCH_TITLES[n]: table for n, table in tables.items()}, 6.5)
    return Report("\n\n".join(summary), named, {"pusch": figure})


def _behind_amplifier(num_bits: int, size: Size, num_slots: int, in_detail: bool) -> pd.DataFrame:
    link = system.pusch(num_bits, size, num_resource_blocks=2 if size is Size.TINY else 12)
    ideal, joint, start = (
        link.with_hardware(),
        sd.JointReceiver(link.transmitter),
        {6: 9.5, 8: 14.5}[num_bits],
    )
    sionnas = link.receiver(link.sionna_detector)
    runs = {
        OURS: (run_of(link, joint), start),
        CANCELLING: (run_of(link, methods.cancelling_rival(link, size)), start),
        SIONNA: (run_of(link, sionnas), start + 4),
        SIONNA_IDEAL: (run_of(ideal, sionnas), start + 0.5),
        LIMIT: (run_of(ideal, joint), start - 0.5),
    }
    if in_detail:
        detector = sd.DiffusionDetector(link.resource_grid, link.stream_management, "qam", num_bits)
        runs[DETECTOR] = run_of(link, link.receiver(detector)), start + 1
    if in_detail and size is Size.FULL and num_bits == 6:
        for name, (options, offset) in methods.PARTS.items():
            runs[name] = run_of(link, sd.JointReceiver(link.transmitter, **options)), start + offset
    return measures.bler_curves(link, runs, size.pick(tiny=4.0, quick=0.5, full=0.25), num_slots)


def _summary(table: pd.DataFrame) -> str:
    others = SIONNA, CANCELLING, SIONNA_IDEAL
    return error_rates.summary(table.drop(columns="ebno_db"), OURS, *others, target=TARGET_BLER)


def neural_receiver(size: Size) -> Report:
    """The two-user test of NVIDIA's neural receiver; in full, on all its 132 resource blocks."""
    seed, tables, summary = common.draw_seed(2**31), [], []
    for mcs in system.MODULATIONS if size is Size.FULL else [14]:
        test = system.NeuralReceiverTest(mcs, size.pick(tiny=2, quick=12, full=132))
        table = measures.neural_receiver_curves(test, size, seed)
        tables.append(table.assign(mcs_index=mcs))
        published = system.PUBLISHED.loc[mcs].rename(lambda name: f"  Published: {name}")
        summary += [
            f"{system.MODULATIONS[mcs]} on {test.configs[0].num_resource_blocks} resource blocks",
            error_rates.summary(table, OURS, RIVAL, SIONNA, target=TARGET_BLER),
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
