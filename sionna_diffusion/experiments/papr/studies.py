"""The experiments."""

import math
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import (
    Report,
    Size,
    as_text,
    draw_seed,
    images,
    side_by_side,
)
from sionna_diffusion.experiments.common.grids import grid_channel
from sionna_diffusion.experiments.common.images import Images

from . import figures, measures, methods

_BY_RATIO = "Clipping, at the ratios shown"
_ESTIMATORS = ["perfect", "learned", "ls"]
_PSNR_NAMES = {"psnr_db": "mean PSNR", measures.PAPER_PSNR: "PSNR of mean MSE"}


def _trade_off_text(table: pd.DataFrame) -> str:
    names = {"curve": "", "scheme": "scheme", "setting": "setting", **_PSNR_NAMES}
    names |= {"papr_db": "PAPR", "aclr_db": "ACLR"}
    shown = table[list(names)].rename(columns=names)
    title = f"{table['num_images'][0]} images at 10 dB through the passband, in dB:"
    return f"{title}\n{as_text(shown, formatters={'setting': '{:g}'.format})}"


def papr(size: Size, data: Path | None = None) -> Report:
    """PAPR of QAM and of images (--data), with precoding, clipping and filtering."""
    test = images.training_and_test_images(data)[1]
    tiles = list(images.tiles_of(test)[: size.pick(tiny=20, quick=250, full=2000)])
    count = size.pick(tiny=1000, quick=10_000, full=100_000)
    (ccdfs, percentiles), errors = measures.distributions(count), measures.bit_errors(size)
    filtering, spectra = measures.filtering()
    table = measures.trade_off(methods.clipped_variants(methods.PLAIN, size), tiles)
    image_ccdfs = measures.image_distributions(sd.ImageLink.from_pretrained(methods.PLAIN), tiles)

    summary = [
        f"99.9th percentile of the PAPR of {count:,} packets:",
        as_text(percentiles, "{:.1f}"),
        "\nClipping and filtering 16-QAM OFDMA:",
        as_text(filtering, "{:.1f}"),
        f"\n{_trade_off_text(table)}",
    ]
    tables = {"papr_ccdf": ccdfs, "papr_percentiles": percentiles, "papr_ber": errors}
    tables |= {"papr_spectra": filtering, "papr_images": table, "papr_image_ccdf": image_ccdfs}
    title = f"{len(tiles)} tiles at 10 dB, with no retraining"
    drawn = {
        "papr_waveforms": figures.waveforms(ccdfs, errors, spectra, count),
        "papr_images": figures.trade_offs({_BY_RATIO: table}, title, len(tiles)),
        "papr_image_ccdf": figures.image_distributions(image_ccdfs, len(tiles)),
    }
    return Report("\n".join(summary), tables, drawn)


def retraining(size: Size, data: Path | None = None, paper_size: bool = False) -> Report:
    """Image links (--data) that are trained with the PAPR loss, or through a clipper."""
    training, test = images.training_and_test_images(data)
    tiles = list(images.tiles_of(test)[: size.pick(tiny=4, quick=128, full=2000)])
    table = measures.trade_off(methods.retrained_variants(training, size, paper_size), tiles)
    views = {
        "The PAPR loss, at the weights shown": table[table["curve"] == methods.PAPR_LOSS],
        _BY_RATIO: table[table["curve"] == methods.RETRAINED],
    }
    training_text = (
        "trained from scratch" if paper_size else "retrained for far less than 100 epochs"
    )
    figure = figures.trade_offs(views, f"{len(tiles)} tiles at 10 dB, {training_text}", len(tiles))
    return Report(_trade_off_text(table), {"papr_retrained": table}, {"papr_retrained": figure})


def shipped_links(size: Size, data: Path | None = None) -> Report:
    """The shipped image links on test images (--data): PSNR, PAPR, ACLR, and digital codecs."""
    test = images.evaluation_images(data)
    sizes = np.cumsum([image.size // 3 for image in test])

    def first(pixels: float) -> Images:
        return test[: max(int(np.searchsorted(sizes, pixels, "right")), 1)]

    sent = first(size.pick(tiny=2**11, quick=2**20, full=math.inf))
    passband = measures.trade_off(methods.shipped_variants(methods.PLAIN, methods.CLIPPED), sent)
    compared = first(size.pick(tiny=2**11, quick=2**15, full=2**17))
    snrs = size.pick(tiny=[10], quick=[5, 10, 20], full=[0, 5, 10, 15, 20])
    by_snr = images.quality_table(methods.analog_and_digital(size), compared, snrs)

    summary = [
        _trade_off_text(passband),
        f"\nMean PSNR in dB of the first {len(compared)}, over AWGN:",
        side_by_side(by_snr, "snr_db", "curve", "psnr_db", "{:.2f}"),
    ]
    tables = {"images_passband": passband, "images": by_snr}
    return Report("\n".join(summary), tables, {"images": figures.quality(by_snr, len(compared))})


def _beside_codecs(rivals: dict[str, Any], test: Images, size: Size) -> pd.DataFrame:
    """The ``rivals`` against the SNR, and at 10 dB other ratios and fading."""
    snrs = size.pick(tiny=[10], quick=[0, 10, 20], full=[0, 5, 10, 15, 20])
    tables = [images.quality_table(rivals, test, snrs).assign(channel="AWGN", ratio=1 / 12)]
    if hevc := methods.hevc_if_installed(size):
        tables.append(images.quality_table(hevc, test, 10).assign(channel="AWGN", ratio=1 / 12))
    for ratio in size.pick(tiny=[1 / 24], quick=[1 / 48, 1 / 6], full=[1 / 48, 1 / 24, 1 / 6]):
        table = images.quality_table(methods.for_photographs(size, ratio), test, 10)
        tables.append(table.assign(channel="AWGN", ratio=ratio))
    for ratio in size.pick(tiny=[1 / 24], quick=[3 / 128], full=[3 / 128, 1 / 12]):
        links = methods.for_photographs(size, ratio, sd.RayleighFading())
        tables.append(images.quality_table(links, test, 10).assign(channel="Rayleigh", ratio=ratio))
    return pd.concat(tables, ignore_index=True)


def photos(size: Size, data: Path | None = None) -> Report:
    """The link for photographs (--data) beside AVIF with LDPC: SNRs, ratios, fading, clipping."""
    test, rivals = images.photographs(data, size), methods.for_photographs(size)
    rivals[methods.PLAIN] = sd.ImageLink.from_pretrained(methods.PLAIN)
    quality = _beside_codecs(rivals, test, size)
    variants = methods.shipped_variants(methods.PHOTO, methods.PHOTO_CLIPPED)
    passband = measures.trade_off(variants, test)
    title = "Bandwidth ratio 1/12, 10 dB: a detail, and the PSNR of the whole picture"
    drawn = {"photos_pictures": images.pictures(rivals, test, title, crop=96)}
    clipped = measures.trade_off(methods.clipped_variants(methods.PHOTO, size), test)

    ratios = [str(Fraction(ratio).limit_denominator()) for ratio in quality["ratio"]]
    index = ["channel", "ratio", "snr_db"]
    summary = [
        f"Mean PSNR in dB of {len(test)} images:",
        side_by_side(quality.assign(ratio=ratios), index, "curve", "psnr_db", "{:.2f}"),
        "\nMS-SSIM:",
        side_by_side(quality.assign(ratio=ratios), index, "curve", "ms_ssim", "{:.4f}"),
        f"\n{_trade_off_text(pd.concat([passband, clipped], ignore_index=True))}",
    ]
    title, num_packets = f"{len(test)} photographs at 10 dB", len(images.tiles_of(test))
    drawn["papr_photos"] = figures.trade_offs({_BY_RATIO: clipped}, title, num_packets)
    drawn["photos"] = figures.photographs(quality, len(test))
    tables = {"photos": quality, "photos_passband": passband, "papr_photos": clipped}
    return Report("\n".join(summary), tables, drawn)


def photo_channels(size: Size, data: Path | None = None) -> Report:
    """Photographs (--data) at another SNR than the transmitter expects, and over CDL-C."""
    test = images.photographs(data, size)
    snrs = size.pick(tiny=[5, 10], quick=[5, 10, 15], full=[0, 4, 7, 8.5, 9, 9.5, 10, 12, 15, 20])
    few = images.spread_out(test, 4)
    mismatch = images.quality_table(methods.designed_for(10, size), few, snrs)
    tables, seed = [], draw_seed()
    for estimator in size.pick(tiny=["perfect", "ls"], quick=_ESTIMATORS[:2], full=_ESTIMATORS):
        channel = grid_channel("cdl-c", estimator=estimator)
        links = methods.for_photographs(size, channel.data_share / 12, channel)
        table = images.quality_table(links, images.spread_out(test, 12), 10, seed)
        tables.append(table.assign(estimator=estimator))
    on_grid = pd.concat(tables, ignore_index=True)
    summary = [
        f"Mean PSNR in dB of {len(few)} images over AWGN:",
        side_by_side(mismatch, "snr_db", "curve", "psnr_db", "{:.2f}"),
        f"\nOf {on_grid['num_images'][0]} over CDL-C at 10 dB, at ratio 1/12 with the pilots:",
        side_by_side(on_grid, "estimator", "curve", "psnr_db", "{:.2f}"),
    ]
    drawn = {
        "photos_mismatch": figures.quality(
            mismatch[["curve", "snr_db", "psnr_db", "ms_ssim"]], len(few)
        )
    }
    return Report("\n".join(summary), {"photos_mismatch": mismatch, "photos_cdl": on_grid}, drawn)


def refinement(size: Size, data: Path | None = None) -> Report:
    """What an image link gains on test images (--data) if it refines its symbols for the SNR."""
    test = sd.jscc.sample_images("test") if data is None else images.evaluation_images(data)
    if max(image.size for image in test) <= 3 * 64**2:
        name, test = methods.PLAIN, test[: size.pick(tiny=2, quick=64, full=2000)]
    else:
        name, test = methods.PHOTO, images.photographs(data, size)
    link, steps = sd.ImageLink.from_pretrained(name), size.pick(tiny=[2], quick=[10], full=[5, 20])
    links = {f"{count} steps": methods.refined(link, count) for count in [0, *steps]}
    table = images.quality_table(links, test, size.pick(tiny=[10], quick=[0, 10, 20], full=[10]))
    columns = {"curve": "", "snr_db": "Es/N0", **_PSNR_NAMES}
    summary = f"{name} on {len(test)} images over AWGN, in dB:\n"
    summary += as_text(table[list(columns)].rename(columns=columns))
    return Report(summary, {"refinement": table}, {})


EXPERIMENTS = {
    "papr": papr,
    "papr-retraining": retraining,
    "images": shipped_links,
    "photos": photos,
    "photo-channels": photo_channels,
    "refinement": refinement,
}
