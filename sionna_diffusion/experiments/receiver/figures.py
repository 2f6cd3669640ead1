"""Errors against the SNR, the sampler's path, and rates."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sionna_diffusion as sd
from sionna_diffusion.evaluation import mse, plot_curves
from sionna_diffusion.experiments.common import as_array, panels, with_legend
from sionna_diffusion.experiments.common.report import wrapped_panels

from .methods import EXACT, LIMIT
from .system import Scenario

_TITLES = {
    "channels": "Sources and channels; kappa 0.05 at the transmitter and 0.15 at the receiver",
    "impairments": "Swiss roll in Rayleigh fading; kappa at the transmitter and the receiver",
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


def _cloud(ax: Axes, cloud: np.ndarray, symbols: np.ndarray | None = None) -> None:
    """Colour is the place on the roll that was sent, so a wrong place shows."""
    colours = {} if symbols is None else {"c": np.abs(symbols), "cmap": "viridis"}
    ax.scatter(cloud.real, cloud.imag, 2, **colours)
    ax.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal", xticks=[], yticks=[])


def _name_error(ax: Axes, cloud: np.ndarray, symbols: np.ndarray) -> None:
    ax.set_xlabel(f"NMSE {10 * np.log10(float(mse(symbols, cloud))):.1f} dB")


def snapshots(
    ours: sd.DiffusionReceiver, published: sd.DiffusionReceiver, snrs: Sequence[int]
) -> Figure:
    """The published chain on the swiss roll, beside the default; each end has its NMSE."""
    steps = 0, 25, 50, 75, 100
    figure, axes = panels(len(snrs), len(steps) + 1, (1.9, 1.95), sharex=True, sharey=True)
    for row, snr_db in zip(axes, snrs, strict=True):
        symbols, *received = Scenario().transmit((1, 800), 10 ** (-snr_db / 10))
        states = as_array(published.trajectory(*received))
        clouds = [(f"published, t = {100 - step}", states[step]) for step in steps]
        clouds.append(("ours", as_array(ours(*received))))
        for index, (ax, (title, cloud)) in enumerate(zip(row, clouds, strict=True)):
            _cloud(ax, cloud, symbols)
            ax.set_title(title if snr_db == snrs[0] else "", fontsize=10)
            if index >= len(steps) - 1:
                _name_error(ax, cloud, symbols)
        row[0].set_ylabel(f"{snr_db} dB")
    figure.suptitle("Denoising in Rayleigh fading, coloured by the place on the roll that was sent")
    return figure


def training(stages: Mapping[int, sd.DiffusionReceiver]) -> Figure:
    """The published chain from pure noise, with a row for each length of training."""
    steps = 0, 30, 50, 70, 85, 100
    figure, axes = panels(len(stages), len(steps), (1.9, 1.95), sharex=True, sharey=True)
    noise = sd.AdditiveNoise("gaussian")(np.zeros(1500, complex), 1.0)
    for row, (length, receiver) in zip(axes, stages.items(), strict=True):
        states = as_array(receiver.trajectory(noise, 1.0))
        for ax, step in zip(row, steps, strict=True):
            _cloud(ax, states[step])
        row[0].set_ylabel(f"{length} training steps")
    for ax, step in zip(axes[0], steps, strict=True):
        ax.set_title(f"t = {100 - step}", fontsize=10)
    figure.suptitle("Reverse diffusion from pure noise, as training goes on")
    return figure


def quantized(
    ours: sd.DiffusionReceiver, published: sd.DiffusionReceiver, cases: Sequence[tuple[int, int]]
) -> Figure:
    """For each number of bits and SNR: the roll, quantized, received, and from each receiver."""
    titles = "source", "quantized", "received and equalized", "published", "ours"
    figure, axes = panels(len(cases), len(titles), (1.9, 1.95), sharex=True, sharey=True)
    for row, (num_bits, snr_db) in zip(axes, cases, strict=True):
        scenario = Scenario(num_bits=num_bits)
        symbols, y, no, h = scenario.transmit((1, 800), 10 ** (-snr_db / 10))
        estimates = [as_array(receiver(y, no, h)) for receiver in (published, ours)]
        clouds = symbols, scenario.quantize(symbols), y / h, *estimates
        for ax, cloud in zip(row, clouds, strict=True):
            _cloud(ax, cloud, symbols)
        for ax, cloud in zip(row[-2:], estimates, strict=True):
            _name_error(ax, cloud, symbols)
        row[0].set_ylabel(f"{num_bits} bit, {snr_db} dB")
    for ax, title in zip(axes[0], titles, strict=True):
        ax.set_title(title, fontsize=10)
    figure.suptitle("Quantized symbols in Rayleigh fading, coloured by the place on the roll")
    return figure


def rates(table: pd.DataFrame) -> Figure:
    """A panel for each chain."""
    chains = table.groupby("chain", sort=False)
    figure, axes = wrapped_panels(len(chains), 4, (3.3, 3.1), sharey=True)
    for ax, (name, rows) in zip(axes, chains, strict=True):
        plot_curves(rows, "bit_metric_rate", "curve", limits=[EXACT], ax=ax)
        ax.set(title=name, ylabel="Bit-metric rate (bit)", ylim=(1, 6.1))
    return with_legend(figure, columns=5)
