"""Precoding and clipping of QAM: PAPR, bit errors and spectra."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import erfc
from sionna.phy.mapping import BinarySource, Demapper, Mapper

from sionna_diffusion import waveform
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.evaluation import plot_curves, sweep
from sionna_diffusion.experiments._report import Report, as_text, panels

PACKET = 256
_RATIOS = (5, 3, 2, 1)
_THEORY, _FIT = "theory, unclipped", "equation (10), fitted"


def qam_packets(num_bits: int) -> Callable[[int], Tensor]:
    """Draws packets of QAM symbols."""
    source, mapper = BinarySource(), Mapper("qam", num_bits)
    return lambda count: mapper(source([count, PACKET * num_bits]))


def _papr(num_bits: int, transmit: Callable[[Tensor], Tensor], count: int) -> np.ndarray:
    draw = qam_packets(num_bits)
    return waveform.measure_papr(lambda size: transmit(draw(size)), count)


def _distributions(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The CCDFs of the real signals, and the percentiles of those and of their envelopes."""
    curves, rows = [], []

    def add(name: str, panel: str, values: np.ndarray, envelope: float = math.nan) -> None:
        curves.append(waveform.ccdf(values).assign(curve=name, panel=panel))
        rows.append(
            {
                "signal": name,
                "passband_db": waveform.papr_percentile(values),
                "envelope_db": envelope,
            }
        )

    for num_bits, scheme in ((4, "ofdma"), (4, "lfdma"), (4, "ifdma"), (2, "ifdma")):
        modulator = waveform.PassbandModulator(scheme)
        values, envelope = (_papr(num_bits, f, count) for f in (modulator, modulator.envelope))
        name = f"{'16-QAM' if num_bits == 4 else 'QPSK'} {scheme.upper()}"
        add(name, "Precoding", values, waveform.papr_percentile(envelope))
        if scheme == "ofdma":
            thresholds = curves[0]["papr_db"]
            kappas = waveform.fit_ccdf_model(values, modulator.fft_size)
            fitted = waveform.ccdf_model(thresholds, modulator.fft_size, *kappas)
            curves.append(
                pd.DataFrame(
                    {"papr_db": thresholds, "ccdf": fitted, "curve": _FIT, "panel": "Precoding"}
                )
            )
    for ratio in _RATIOS:
        channel = waveform.PassbandChannel(waveform.PassbandModulator(), waveform.Clipper(ratio))
        add(f"clipped at {ratio}", "Clipping 16-QAM OFDMA", _papr(4, channel.transmit, count))
    return pd.concat(curves, ignore_index=True), pd.DataFrame(rows)


def _clipped_link(curve: str) -> Callable[..., Any]:
    """Uncoded 16-QAM. The receiver knows the mean gain that clipping leaves."""
    ratio = math.inf if curve == "unclipped" else float(curve.split()[-1])
    channel = waveform.PassbandChannel(waveform.PassbandModulator(), waveform.Clipper(ratio))
    source = BinarySource()
    mapper = Mapper("qam", 4)
    demapper = Demapper("maxlog", "qam", 4, hard_out=True)
    x = to_numpy(qam_packets(4)(100))
    gain = float(np.vdot(x, to_numpy(channel(x, 0.0))).real / np.vdot(x, x).real)

    def link(batch_size: int, snr_db: float) -> tuple[Tensor, Tensor]:
        bits, no = source([batch_size, 4 * PACKET]), to_tensor("no", 10 ** (-snr_db / 10), "single")
        return bits, demapper(channel(mapper(bits), no) / gain, no)

    return link


def _bit_errors(full: bool) -> pd.DataFrame:
    snr_db = np.arange(8, 25, 2)
    grid = {"curve": ["unclipped", *(f"clipped at {r}" for r in _RATIOS)], "snr_db": snr_db}
    table = sweep(_clipped_link, grid, 100, 20 if full else 2, draw_seed(), target_block_errors=200)
    tails = erfc(np.outer(np.sqrt(10 ** (snr_db / 10) / 10), [1, 3, 5])) / 2
    theory = pd.DataFrame({"curve": _THEORY, "snr_db": snr_db, "ber": tails @ [3, 2, -1] / 4})
    return pd.concat([table, theory], ignore_index=True)


def _spectra(ax: Axes) -> pd.DataFrame:
    modulator, x, rows = waveform.PassbandModulator(), qam_packets(4)(1000), []
    filtered = functools.partial(waveform.Clipper, 2, band=modulator.band)
    clippers = {"unclipped": None, "clipped at 2": waveform.Clipper(2), "and filtered": filtered()}
    for name, clipper in (clippers | {"in 4 rounds": filtered(num_rounds=4)}).items():
        channel = waveform.PassbandChannel(modulator, clipper)
        with backend.no_gradients():
            samples = channel.transmit(x)
        frequencies, density = waveform.spectrum(samples[:200], modulator.sampling_rate, 512)
        ax.plot(frequencies / 1e6, 10 * np.log10(density / density.max()), label=name, linewidth=1)
        papr_db = waveform.papr_percentile(waveform.papr_db(samples))
        rows.append(
            {
                "signal": name,
                "papr_db": papr_db,
                "aclr_db": waveform.aclr_db(samples, modulator.band),
            }
        )
        rows[-1]["evm_percent"] = 100 * waveform.evm(
            x, waveform.PassbandDemodulator(modulator)(samples)
        )
    ax.set(
        xlabel="Frequency (MHz)",
        ylabel="Power density (dB)",
        ylim=(-80, 3),
        title="Spectra of 16-QAM OFDMA",
    )
    ax.legend(loc="lower center", fontsize=9)
    return pd.DataFrame(rows)


def run(full: bool) -> Report:
    """The digital half of the study."""
    count = 100_000 if full else 10_000
    (ccdfs, percentiles), errors = _distributions(count), _bit_errors(full)
    figure, axes = panels(2, 2, (4.8, 3.5))
    for ax, (title, curves) in zip(axes[0], ccdfs.groupby("panel", sort=False), strict=True):
        plot_curves(curves, "ccdf", "curve", x="papr_db", limits=[_FIT], ax=ax)
        ax.set(title=title, ylim=(1 / count, 1.5), xlim=(0, 25))
        ax.legend(loc="upper right", fontsize=8)
    plot_curves(errors.dropna(subset="ber"), "ber", "curve", limits=[_THEORY], ax=axes[1, 0])
    axes[1, 0].set(ylim=(1e-6, 0.3), title="Uncoded 16-QAM OFDMA")
    spectra = _spectra(axes[1, 1])

    summary = [
        f"99.9th percentile of the PAPR of {count:,} packets:",
        as_text(percentiles, "{:.1f}"),
        "\nClipping and filtering 16-QAM OFDMA:",
        as_text(spectra, "{:.1f}"),
    ]
    tables = {
        "papr_ccdf": ccdfs,
        "papr_percentiles": percentiles,
        "papr_ber": errors,
        "papr_spectra": spectra,
    }
    return Report("\n".join(summary), tables, {"papr_waveforms": figure})
