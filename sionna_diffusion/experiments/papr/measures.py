"""PAPR, bit errors and spectra of QAM, and what an image link sends."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erfc

import sionna_diffusion as sd
from sionna_diffusion import waveform
from sionna_diffusion.experiments.common import Size, Tensor, draw_seed, images
from sionna_diffusion.experiments.common.images import Images

from .methods import Variant
from .system import CLIPPING_RATIOS, SCHEMES, passband, qam_link, qam_packets

THEORY, FIT = "theory, unclipped", "equation (10), fitted"
#: The column with the paper's equation (15), which averages the errors and not the decibels.
PAPER_PSNR = "psnr_of_mean_mse_db"
_MIN_PACKETS, _SPECTRUM_PACKETS = 1000, 500


def _papr(num_bits: int, transmit: Callable[[Tensor], Tensor], count: int) -> np.ndarray:
    draw = qam_packets(num_bits)
    return waveform.measure_papr(lambda size: transmit(draw(size)), count)


def distributions(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The CCDFs of the real signals, and the percentiles of those and of their envelopes."""
    curves, rows = [], []

    def add(name: str, panel: str, values: np.ndarray, envelope: float = math.nan) -> None:
        curves.append(waveform.ccdf(values).assign(curve=name, panel=panel))
        rows.append((name, waveform.papr_percentile(values), envelope))

    for num_bits, scheme in itertools.product((4, 2), SCHEMES):
        modulator = sd.PassbandModulator(scheme)
        values, envelope = (_papr(num_bits, f, count) for f in (modulator, modulator.envelope))
        name = f"{'16-QAM' if num_bits == 4 else 'QPSK'} {scheme.upper()}"
        add(name, "Precoding", values, waveform.papr_percentile(envelope))
        if len(curves) == 1:
            thresholds = curves[0]["papr_db"]
            kappas = waveform.fit_ccdf_model(values, modulator.fft_size)
            fitted = waveform.ccdf_model(thresholds, modulator.fft_size, *kappas)
            model = pd.DataFrame({"papr_db": thresholds, "ccdf": fitted})
            curves.append(model.assign(curve=FIT, panel="Precoding"))
    panel = "Clipping 16-QAM OFDMA"
    curves.append(curves[0].assign(curve="unclipped", panel=panel))
    for ratio in CLIPPING_RATIOS:
        add(f"clipped at {ratio}", panel, _papr(4, passband(ratio=ratio).transmit, count))
    percentiles = pd.DataFrame(rows, columns=["signal", "passband_db", "envelope_db"])
    return pd.concat(curves, ignore_index=True), percentiles


def bit_errors(size: Size) -> pd.DataFrame:
    """The BER of uncoded 16-QAM at each clipping ratio, and the theory without clipping."""
    ratios = {"unclipped": math.inf} | {f"clipped at {ratio}": ratio for ratio in CLIPPING_RATIOS}
    snr_db = np.arange(8, 11 if size is Size.TINY else 25, 2)
    batches, seed = size.pick(tiny=(20, 1), quick=(100, 2), full=(100, 20)), draw_seed()

    def make_link(curve: str) -> Callable[..., Any]:
        return qam_link(passband(ratio=ratios[curve]))

    grid = {"curve": list(ratios), "snr_db": snr_db}
    table = sd.evaluation.sweep(make_link, grid, *batches, seed, target_block_errors=200)
    tails = erfc(np.outer(np.sqrt(10 ** (snr_db / 10) / 10), [1, 3, 5])) / 2
    theory = pd.DataFrame({"curve": THEORY, "snr_db": snr_db, "ber": tails @ [3, 2, -1] / 4})
    return pd.concat([table, theory], ignore_index=True)


def filtering() -> tuple[pd.DataFrame, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """What filtering after the clipper does to 16-QAM, and each signal's spectrum."""
    modulator, x, rows, spectra = sd.PassbandModulator(), qam_packets(4)(1000), [], {}
    filtered = functools.partial(sd.Clipper, 2, band=modulator.band)
    clippers = {
        "unclipped": None,
        "clipped at 2": sd.Clipper(2),
        "clipped at 2, then filtered": filtered(),
        "clipped and filtered 4 times": filtered(num_rounds=4),
    }
    for name, clipper in clippers.items():
        samples = sd.PassbandChannel(modulator, clipper).transmit(x)
        spectra[name] = waveform.spectrum(samples[:200], modulator.sampling_rate, 512)
        papr_db = waveform.papr_percentile(sd.papr_db(samples))
        evm = waveform.evm(x, sd.PassbandDemodulator(modulator)(samples))
        rows.append((name, papr_db, waveform.aclr_db(samples, modulator.band), 100 * evm))
    return pd.DataFrame(rows, columns=["signal", "papr_db", "aclr_db", "evm_percent"]), spectra


def _papr_of_packets(channel: sd.PassbandChannel, packets: np.ndarray) -> np.ndarray:
    pieces = iter(np.array_split(packets, -(-len(packets) // 250)))
    return waveform.measure_papr(
        lambda _: channel.transmit(next(pieces)), len(packets), verbose=False
    )


def image_distributions(link: sd.ImageLink, tiles: Images) -> pd.DataFrame:
    """The CCDF of an image link's PAPR under each scheme, and equation (10) fitted to it."""
    packets, curves = images.packets_of(link, tiles), []
    for scheme in SCHEMES:
        channel = passband(scheme)
        values = _papr_of_packets(channel, packets)
        curve = waveform.ccdf(values)[["papr_db", "ccdf"]]
        kappas = waveform.fit_ccdf_model(values, channel.modulator.fft_size)
        fitted = waveform.ccdf_model(curve["papr_db"], channel.modulator.fft_size, *kappas)
        curves.append(curve.assign(curve=scheme.upper(), fitted=fitted))
    return pd.concat(curves, ignore_index=True)


def trade_off(variants: Iterable[Variant], pictures: Images) -> pd.DataFrame:
    """Each variant's quality at 10 dB, and the ACLR and the PAPR of what it transmits.

    The PAPR is the 99.9th percentile, or the highest among fewer than 1000 packets.
    """
    rows, seed = [], draw_seed()
    for method, scheme, setting, link in variants:
        channel, packets = link.channel, images.packets_of(link, pictures)
        percent = 99.9 if len(packets) >= _MIN_PACKETS else 100
        papr_db = waveform.papr_percentile(_papr_of_packets(channel, packets), percent)
        samples = channel.transmit(packets[:: -(-len(packets) // _SPECTRUM_PACKETS)])
        sent = {"papr_db": papr_db, "aclr_db": waveform.aclr_db(samples, channel.modulator.band)}
        table = images.quality_table({method: link}, pictures, 10, seed)
        rows.append(table.assign(setting=setting, **sent, scheme=scheme.upper()))
    return pd.concat(rows, ignore_index=True)
