"""Errors against the SNR, the sampler's path, and rates."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sionna_diffusion as sd
from sionna_diffusion.evaluation import mse, plot_curves
from sionna_diffusion.experiments.common import as_array, panels, with_legend
from sionna_diffusion.experiments.common.report import wrapped_panels

from .methods import EXACT, LIMIT
from .system import Scenario

_COLOURS = "coloured by the place on the roll that was sent"
_TITLES = {
    "channels": "Sources and channels; kappa 0.05 at the transmitter and 0.15 at the receiver",
    "unequal": "Swiss roll in Rayleigh fading; kappa at the transmitter and the receiver",
    "quantization": "Swiss roll in Rayleigh fading, quantized before sending; kappa 0.05 and 0.15",
    "antennas": "Swiss roll in Rayleigh fading; kappa 0.05 and 0.15",
}


def errors(table: pd.DataFrame, study: str, scenarios: Iterable[str]) -> Figure:
    """The NMSE of each scenario, with the cosine similarity below it where there is room."""
    names = [name for name in scenarios if name in set(table["scenario"])]
    metrics = ["nmse_db"] if study == "channels" else ["nmse_db", "cosine"]
    cells = [(metric, name) for metric in metrics for name in names]
    columns = len({name.split(",")[0] for name in names}) if study == "channels" else len(names)
    figure, axes = panels(len(cells) // columns, columns, (3.4, 2.8), sharex=True, sharey="row")
    for ax, (metric, name) in zip(axes.flat, cells, strict=True):
        rows = table[table["scenario"] == name].dropna(subset=metric)
        plot_curves(rows, metric, "curve", limits=[LIMIT], ax=ax)
        ax.set(title=name, ylabel="NMSE (dB)" if metric == "nmse_db" else "Cosine similarity")
        ax.label_outer()
    return with_legend(figure, _TITLES[study], 5)


def _clouds(rows: Mapping[str, tuple[Any, Any]], columns: Sequence[str], title: str) -> Figure:
    """Each row has a cloud for each column, and the symbols that were sent, if any.

    Colour is the place on the roll that was sent, so a wrong place shows. The last two clouds are
    estimates, and get their NMSE.
    """
    figure, axes = panels(len(rows), len(columns), (1.9, 1.95), sharex=True, sharey=True)
    for row, (name, (clouds, sent)) in zip(axes, rows.items(), strict=True):
        for ax, cloud in zip(row, clouds, strict=True):
            ax.scatter(cloud.real, cloud.imag, 2, None if sent is None else np.abs(sent))
            ax.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal", xticks=[], yticks=[])
            if sent is not None and ax in row[-2:]:
                ax.set_xlabel(f"NMSE {10 * np.log10(float(mse(sent, cloud))):.1f} dB")
        row[0].set_ylabel(name)
    for ax, name in zip(axes[0], columns, strict=True):
        ax.set_title(name, fontsize=10)
    figure.suptitle(title)
    return figure


def snapshots(
    ours: sd.DiffusionReceiver, published: sd.DiffusionReceiver, snrs: Sequence[int]
) -> Figure:
    """The published chain on the swiss roll, beside the default."""
    steps, rows = [0, 25, 50, 75, 100], {}
    for snr_db in snrs:
        sent, *received = Scenario().transmit((1, 800), 10 ** (-snr_db / 10))
        states = as_array(published.trajectory(*received))[steps]
        rows[f"{snr_db} dB"] = [*states, as_array(ours(*received))], sent
    columns = [*(f"published, t = {100 - step}" for step in steps), "ours"]
    return _clouds(rows, columns, f"Denoising in Rayleigh fading, {_COLOURS}")


def training(stages: Mapping[int, sd.DiffusionReceiver]) -> Figure:
    """The published chain from pure noise, with a row for each length of training."""
    steps = [0, 30, 50, 70, 85, 100]
    noise = sd.AdditiveNoise("gaussian")(np.zeros(1500, complex), 1.0)
    rows = {
        f"{length} training steps": (as_array(receiver.trajectory(noise, 1.0))[steps], None)
        for length, receiver in stages.items()
    }
    columns = [f"t = {100 - step}" for step in steps]
    return _clouds(rows, columns, "Reverse diffusion from pure noise, as training goes on")


def quantized(
    ours: sd.DiffusionReceiver, published: sd.DiffusionReceiver, cases: Iterable[tuple[int, int]]
) -> Figure:
    """For each number of bits and SNR: the roll, quantized, received, and from each receiver."""
    rows = {}
    for num_bits, snr_db in cases:
        scenario = Scenario(num_bits=num_bits)
        sent, y, no, h = scenario.transmit((1, 800), 10 ** (-snr_db / 10))
        estimates = [as_array(receiver(y, no, h)) for receiver in (published, ours)]
        clouds = sent, scenario.quantize(sent), y / h, *estimates
        rows[f"{num_bits} bit, {snr_db} dB"] = clouds, sent
    columns = "source", "quantized", "received and equalized", "published", "ours"
    return _clouds(rows, columns, f"Quantized symbols in Rayleigh fading, {_COLOURS}")


def rates(table: pd.DataFrame) -> Figure:
    """A panel for each chain."""
    chains = table.groupby("chain", sort=False)
    figure, axes = wrapped_panels(len(chains), 4, (3.3, 3.1), sharey=True)
    for ax, (name, rows) in zip(axes, chains, strict=True):
        plot_curves(rows, "bit_metric_rate", "curve", limits=[EXACT], ax=ax)
        ax.set(title=name, ylabel="Bit-metric rate (bit)", ylim=(1, 6.1))
    return with_legend(figure, columns=5)
