"""The study of "Near-Field Channel Estimation for XL-MIMO: A Deep Generative Model Guided by Side
Information", beside an off-grid fit and the limit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

from sionna_diffusion import nearfield
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.experiments import _near_field_setup as setup
from sionna_diffusion.experiments._near_field_setup import (
    CARRIER_FREQUENCY,
    LMMSE,
    OFF_GRID,
    REFINER,
    SOMP,
    SUBCARRIER_SPACING,
)
from sionna_diffusion.experiments._report import Report, panels, share_legend, side_by_side

_GENIE, _LIMIT = "genie-aided LS", "parameter-count limit"
_MAIN = (REFINER, SOMP, _GENIE, _LIMIT)
_OTHERS = (OFF_GRID, "polar SIGW", "angular SIGW", "angular SOMP", LMMSE, "LS")
_USUAL: dict[str, Any] = {"num_pilots": 32, "num_ant": 256, "distance": 20.0, "snr_db": 5}
_RANGES = {20.0: setup.NEAR, 375.0: setup.FAR}

Estimator = Callable[[Any, float], Any]


class _Case:
    """One combiner and range of distances, with every estimator built when it is first used."""

    def __init__(self, num_pilots: int, num_ant: int, distance: float, full: bool) -> None:
        distances = _RANGES.get(distance, (0.75 * distance, 1.25 * distance))
        self.model = setup.channel_model(distances, num_ant)
        self.somp, self._num_training = setup.first_stage(num_pilots, num_ant), 512 if full else 160
        self.combiner = self.somp.combiner
        self.estimator = functools.cache(self._estimator)

    def _estimator(self, curve: str) -> Estimator:
        if curve == REFINER:
            return nearfield.DiffusionRefiner.from_pretrained(setup.SHIPPED, estimator=self.somp)
        if curve == OFF_GRID:
            return nearfield.OffGridEstimator(self.combiner, CARRIER_FREQUENCY, SUBCARRIER_SPACING)
        if curve == LMMSE:
            training = setup.generator(self.model)(self._num_training)
            return nearfield.SampleLMMSE(self.combiner, training)
        if curve == "LS":
            return lambda y, no: nearfield.least_squares(self.combiner, y)
        somp = self.somp
        if curve.startswith("angular"):
            somp = nearfield.PolarSOMP(self.combiner, CARRIER_FREQUENCY, dictionary="angular")
        return functools.partial(nearfield.sigw, somp) if curve.endswith("SIGW") else somp

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray, nearfield.Paths]:
        """Channels of unit power, their steering vectors and their paths."""
        paths = self.model.sample_paths(count)
        frequencies = subcarrier_frequencies(setup.NUM_SUBCARRIERS, SUBCARRIER_SPACING)
        h = cir_to_ofdm_channel(frequencies, *self.model.impulse_response(paths), normalize=True)
        paths = nearfield.Paths(*(to_numpy(field)[:, 0] for field in paths))
        steering = nearfield.steering_vectors(
            self.model.num_ant, CARRIER_FREQUENCY, paths.angle_deg, paths.distance
        )
        return to_numpy(nearfield.from_sionna(h))[:, 0, 0, 0, 0], steering, paths

    def link(self, curves: Sequence[str], batch_size: int, snr_db: float) -> dict[str, Any]:
        """The NMSE of each estimator on the same channels and noise."""
        (h, steering, _), no = self.draw(batch_size), 10 ** (-snr_db / 10)
        y, metrics = self.combiner(h, no), {}
        for curve in curves:
            if curve == _LIMIT:
                limit = nearfield.parameter_limit(self.combiner, no, setup.NUM_PATHS, h.shape[-1])
                metrics[curve] = np.full(batch_size, limit)
            elif curve == _GENIE:
                estimate = nearfield.genie_least_squares(self.combiner, y, steering)
                metrics |= setup.errors(curve, h, estimate)
            else:
                metrics |= setup.errors(curve, h, self.estimator(curve)(y, no))
        return metrics


def _measure(curves: Sequence[str], count: int, full: bool, **grid: Any) -> pd.DataFrame:
    def make_link(**case: Any) -> Callable[..., dict[str, Any]]:
        return functools.partial(_Case(**case, full=full).link, curves)

    return setup.nmse_table(make_link, _USUAL | grid, count)


def _tables(full: bool) -> dict[str, pd.DataFrame]:
    many, few = (200, 12) if full else (4, 3)
    snrs = [-5, 0, 5, 15] if full else [-5, 5, 15]
    both_ranges: dict[str, Any] = {"distance": list(_RANGES), "snr_db": snrs}
    by_snr = [
        _measure(_MAIN, many, full, **both_ranges),
        _measure(_OTHERS, few, full, **both_ranges),
    ]
    grids: dict[str, dict[str, Any]] = {
        "few_pilots": {"num_pilots": 8, "snr_db": [-5, 5, 15]},
        "pilots": {"num_pilots": [8, 16, 32]},
        "antennas": {"num_ant": [128, 256, 384]},
        "distance": {"distance": [5.0, 30.0, 180.0]},
    }
    if not full:  # One more point each; the usual one is measured once.
        grids |= {"pilots": {"num_pilots": 16}, "antennas": {"num_ant": 128}}
        grids["distance"] = {"distance": [5.0, 180.0]}
    tables = {name: _measure(_MAIN + _OTHERS, few, full, **grid) for name, grid in grids.items()}
    usual = _measure(_MAIN + _OTHERS, many if full else 8, full)
    if not full:
        tables["pilots"] = pd.concat([tables["few_pilots"].query("snr_db == 5"), tables["pilots"]])
        for name in ("pilots", "antennas", "distance"):
            tables[name] = pd.concat([tables[name], usual], ignore_index=True)
    return {"usual": usual, "snr": pd.concat(by_snr, ignore_index=True)} | tables


def _curve_figure(tables: dict[str, pd.DataFrame]) -> Figure:
    by_snr = tables["snr"]
    views = [
        (by_snr[by_snr["distance"] == 20], "snr_db", "SNR (dB)", "15 to 25 m, 32 pilots"),
        (by_snr[by_snr["distance"] == 375], "snr_db", "SNR (dB)", "350 to 400 m, 32 pilots"),
        (tables["few_pilots"], "snr_db", "SNR (dB)", "15 to 25 m, 8 pilots"),
        (tables["pilots"], "num_pilots", "Pilots", "15 to 25 m, 5 dB"),
        (tables["antennas"], "num_ant", "Antennas", "15 to 25 m, 32 pilots, 5 dB"),
        (tables["distance"], "distance", "Mean distance (m)", "32 pilots, 5 dB"),
    ]
    figure, axes = panels(2, 3, (4.0, 3.6), sharey=True)
    for ax, (table, x, label, title) in zip(axes.flat, views, strict=True):
        setup.plot_nmse(table, x, ax, limits=[_LIMIT]).set(xlabel=label, title=title)
    axes[1, 2].set_xscale("log")
    figure.suptitle("Channel estimation with 16 RF chains and 256 subcarriers; six paths")
    share_legend(figure, 5)
    return figure


def _picture(full: bool) -> Figure:
    """Where a channel's power lies in angle and distance, and where each estimate errs."""
    case, no = _Case(32, 256, 20.0, full), 10**-0.5
    h, _, paths = case.draw(1)
    y = case.combiner(h, no)
    views = {"The channel": h}
    for curve in (SOMP, REFINER):
        views[f"Error of {curve}"] = h - to_numpy(case.estimator(curve)(y, no)[0])
    angles, distances = np.linspace(-65, 65, 521), 1 / np.linspace(1 / 60, 1 / 8, 24)
    atoms = nearfield.steering_vectors(256, CARRIER_FREQUENCY, angles, distances[:, None])
    found = case.estimator(OFF_GRID).paths(y, no)  # type: ignore[attr-defined]

    figure, axes = panels(3, 1, (9.0, 2.0), sharex=True)
    for ax, (title, channel) in zip(axes.flat, views.items(), strict=True):
        power = np.sum(np.abs(channel[0].conj().T @ atoms) ** 2, axis=1) / h.size
        mesh = ax.pcolormesh(
            angles, distances, 10 * np.log10(power), vmin=-50, vmax=0, cmap="magma"
        )
        ax.set(title=title, ylabel="Distance (m)", yscale="log", ylim=(8, 60))
        ax.set_yticks([10, 20, 40], ["10", "20", "40"])
        ax.minorticks_off()
        ax.grid(False)
    top = axes[0, 0]
    top.plot(paths.angle_deg[0], paths.distance[0], "o", c="c", mfc="none", ms=11, label="paths")
    top.plot(found.angle_deg[0], found.distance[0], "+", c="g", ms=8, label=f"found by {OFF_GRID}")
    axes[-1, 0].set_xlabel("Angle (degrees)")
    figure.colorbar(mesh, ax=axes, label="Share of the channel's power (dB)")
    share_legend(figure)
    return figure


def run(full: bool) -> Report:
    """Near-field channel estimation against SNR, pilots, antennas and distance."""
    tables = _tables(full)
    summary = [
        "256 antennas, 32 pilots, 5 dB, 15 to 25 m:",
        setup.nmse_summary(tables["usual"]),
        "\nNMSE in dB against the SNR, at a mean distance of 20 and 375 m:",
        side_by_side(tables["snr"], ["distance", "curve"], "snr_db", "nmse_db", "{:.1f}"),
    ]
    figures = {"near_field": _curve_figure(tables), "near_field_picture": _picture(full)}
    return Report("\n".join(summary), {f"near_field_{n}": t for n, t in tables.items()}, figures)
