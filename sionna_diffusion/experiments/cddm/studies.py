"""The experiments."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Report, Size, as_text, images, side_by_side
from sionna_diffusion.experiments.common.images import Images

from . import figures, measures, methods
from .measures import BASELINE
from .methods import ALONE, DIGITAL, LINEAR, OURS, PUBLISHED, Stages
from .system import AWGN, CHANNELS, FADING, OFDM, PHOTO_RATIO, PHOTO_RATIOS, make_channel

_OF_IMAGES = {"psnr_db": "Mean PSNR (dB)", "ms_ssim": "MS-SSIM"}


def _quality(links: Mapping[str, Any], channel: str, test: Images, snr_db: Any) -> pd.DataFrame:
    return images.quality_table(links, test, snr_db).assign(channel=channel)


def _through(channel: str, shipped: Mapping[str, sd.ImageLink]) -> dict[str, Any]:
    """The shipped links on a channel, and CDDM's link with the linear denoiser in its place."""
    links = {curve: link.with_channel(make_channel(channel)) for curve, link in shipped.items()}
    linear = methods.LinearDenoiser(shipped[OURS].equalizer)
    return links | {LINEAR: links[OURS].with_equalizer(linear)}


def _gains(equalizer: Any, latents: np.ndarray, snrs: list[int], **rivals: Any) -> pd.DataFrame:
    receivers = {OURS: equalizer, LINEAR: equalizer.linear_estimate, **rivals}
    return measures.gain_table(receivers | {"Wiener": sd.baselines.wiener}, latents, CHANNELS, snrs)


def _summary(gains: pd.DataFrame, quality: pd.DataFrame) -> str:
    index, is_baseline = ["channel", "snr_db"], gains["curve"] == BASELINE
    summary = [
        "MSE gain in dB over the MMSE equalizer (on AWGN, over y), with no spreading:",
        side_by_side(gains[~is_baseline], index, "curve", "gain_db", "{:.2f}"),
        "\nMean PSNR in dB:",
        side_by_side(quality, index, "curve", "psnr_db", "{:.2f}"),
    ]
    return "\n".join(summary)


def cddm(size: Size, data: Path | None = None) -> Report:
    """The CDDM equalizer on thumbnails (--data): their symbols, and the images that arrive."""
    training, test = images.training_and_test_images(data)
    many = images.spread_out(images.tiles_of(test), size.pick(tiny=2, quick=32, full=2000))
    tiles, full = images.spread_out(many, 250), size is Size.FULL
    snrs = size.pick(tiny=[10], quick=[5, 10, 20], full=[5, 10, 15, 20])
    shipped = methods.for_thumbnails()
    equalizer, latents = shipped[OURS].equalizer, images.packets_of(shipped[OURS], tiles)
    name, dncnn = methods.trained_dncnn(shipped[OURS], training, size)
    gains = _gains(equalizer, latents, snrs, **{name: dncnn})
    # The paper's sampler calls the network up to 93 times, so it gets few tiles.
    both = {"one call": equalizer, "the paper's sampler": equalizer.with_sampler("ddim")}
    samplers = measures.gain_table(both, latents[: 16 if full else 4], (AWGN, FADING), snrs)

    tables, without = [], shipped[OURS].with_equalizer(None)
    for label in (*CHANNELS[1:], OFDM) if full else (FADING, OFDM):
        links = _through(label, shipped)
        links[name] = without.with_channel(dncnn.after(make_channel(label)))
        tables.append(_quality(links, label, many if label == FADING else tiles, snrs))
    digital = {DIGITAL: sd.baselines.DigitalImageLink("jpeg2000", 1 / 8, make_channel(FADING))}
    tables.append(_quality(digital, FADING, images.spread_out(many, 100), snrs if full else 10))

    title, quality = "Thumbnails at bandwidth ratio 1/8", pd.concat(tables, ignore_index=True)
    drawn = {
        "cddm_latents": figures.gains(gains, title),
        "cddm_images": figures.by_channel(quality, _OF_IMAGES, title),
    }
    results = {"cddm_latents": gains, "cddm_images": quality, "cddm_samplers": samplers}
    return Report(_summary(gains, quality), results, drawn)


def photos(size: Size, data: Path | None = None) -> Report:
    """What denoising the symbols of photographs (--data) gains, in fading and behind a clipper."""
    test, snrs = images.photographs(data, size), [10] if size is Size.TINY else [5, 10, 20]
    channels = {name: make_channel(name) for name in (FADING, CHANNELS[-1])}
    channels["Clipped passband"] = sd.ImageLink.from_pretrained("photo-clipped").channel
    tables = [
        _quality(
            methods.for_photographs(channel),
            name,
            images.spread_out(test, 24 if name == FADING else 6),
            snrs,
        )
        for name, channel in channels.items()
    ]
    table, title = pd.concat(tables, ignore_index=True), "Photographs at bandwidth ratio 3/128"
    drawn = {"cddm_photo_images": figures.by_channel(table, _OF_IMAGES, title)}
    shown: dict[str, Any] = methods.for_photographs(channels[FADING])
    if size is not Size.TINY:
        shown[DIGITAL] = sd.baselines.DigitalImageLink("jpeg2000", PHOTO_RATIO, channels[FADING])
    title = "Ratio 3/128, Rayleigh fading, 10 dB: a detail, and the PSNR of the whole picture"
    drawn["cddm_photo_pictures"] = images.pictures(shown, test, title, crop=128)
    summary = side_by_side(table, ["channel", "snr_db"], "curve", "psnr_db", "{:.2f}")
    return Report(f"Mean PSNR in dB:\n{summary}", {"cddm_photo_images": table}, drawn)


def theory(size: Size, data: Path | None = None) -> Report:
    """The CDDM paper's entropy condition on thumbnails (--data), its schedules, and the cost."""
    link = sd.ImageLink.from_pretrained(methods.THUMBNAILS[OURS])
    count = size.pick(tiny=16, quick=128, full=1024)
    tiles = images.spread_out(images.tiles_of(images.evaluation_images(data)), count)
    steps = [5, 93] if size is Size.TINY else [2, 3, 5, 8, 12, *range(20, 401, 20)]
    table = measures.entropy_table(link.equalizer, images.packets_of(link, tiles), steps)
    costs = measures.operations(PHOTO_RATIOS[2:3] if size is Size.TINY else PHOTO_RATIOS)
    summary = [
        as_text(table, "{:.4f}"),
        "\nBillions of multiplications for a picture of 256 by 256:",
        as_text(costs, "{:.3f}"),
    ]
    drawn = {"cddm_theory": figures.theory(table, sd.diffusion.cddm_schedules())}
    return Report("\n".join(summary), {"cddm_entropy": table, "cddm_operations": costs}, drawn)


def _published(size: Size, data: Path | None, paper_size: bool) -> tuple[Stages, Images, str]:
    """How the published system is trained, the crops that it is tested on, and a title."""
    training, test = images.training_and_test_images(data)
    count, side = size.pick(tiny=(1, 32), quick=(1, 64), full=(12, 128))
    crops = [
        images.central_crop(x, 256 if paper_size else side) for x in images.spread_out(test, count)
    ]
    networks = "the paper's networks" if paper_size else "smaller networks than the paper's"
    return Stages(training, size, paper_size), crops, f"Crops of photographs, with {networks}"


def settings(size: Size, data: Path | None = None, paper_size: bool = False) -> Report:
    """The published CDDM on photographs (--data), under each schedule, step cap and loss."""
    stages, test, title = _published(size, data, paper_size)
    snrs = size.pick(tiny=[20], quick=[10, 20], full=[5, 10, 15, 20])
    ends, schedules = stages.ends(), sd.diffusion.cddm_schedules()
    names = list(schedules)[:: size.pick(tiny=7, quick=3, full=1)]
    equalizers = {name: stages.equalizer(ends, schedules[name]) for name in names}
    usual = equalizers["linear"]
    awgn, fading = (stages.decoder(ends, channel, usual) for channel in (AWGN, FADING))
    caps = size.pick(tiny=[3], quick=[27, 93, 162], full=[27, 52, 93, 117, 131, 162])
    capped = {str(cap): awgn.with_equalizer(usual.with_sampler("ddim", cap)) for cap in caps}
    by_cap = _quality(capped, AWGN, test, 5)
    losses = {
        "Reweighted, equation (25)": fading,
        "Equation (22)": fading.with_equalizer(stages.equalizer(ends, loss="coloured")),
    }
    scheduled = {name: awgn.with_equalizer(equalizer) for name, equalizer in equalizers.items()}
    tables = {
        "schedules": _quality(scheduled, AWGN, test, snrs),
        "caps": by_cap.assign(max_step=by_cap["curve"].astype(int), curve=PUBLISHED),
        "losses": _quality(losses, FADING, test, snrs),
    }
    summary = [
        f"Mean PSNR in dB for the {name}:\n"
        + side_by_side(
            table, "curve", "max_step" if name == "caps" else "snr_db", "psnr_db", "{:.2f}"
        )
        for name, table in tables.items()
    ]
    drawn = {"cddm_settings": figures.settings(tables, title)}
    return Report("\n\n".join(summary), {f"cddm_{n}": t for n, t in tables.items()}, drawn)


def denoisers(size: Size, data: Path | None = None, paper_size: bool = False) -> Report:
    """The published CDDM, a DnCNN and a GAN on photographs (--data), all trained alike."""
    stages, test, title = _published(size, data, paper_size)
    snrs, ends = size.pick(tiny=[20], quick=[5, 10, 20], full=[5, 10, 15, 20]), stages.ends()
    compared = {
        PUBLISHED: stages.equalizer(ends),
        "CDDM, our default": stages.default_equalizer(ends),
        "DnCNN": stages.rival(sd.baselines.DnCNN, ends),
        "GAN": stages.rival(sd.baselines.GANDenoiser, ends),
    }
    linear = {LINEAR: compared[PUBLISHED].linear_estimate, "Wiener": sd.baselines.wiener}
    channels = size.pick(tiny=(AWGN,), quick=(AWGN, FADING), full=CHANNELS)
    gains = measures.gain_table(compared | linear, images.packets_of(ends, test), channels, snrs)
    tables, compared = [], compared | {ALONE: None}
    for channel in channels[:2]:
        links: dict[str, Any] = {n: stages.decoder(ends, channel, d) for n, d in compared.items()}
        if size is not Size.TINY:
            fading = sd.RayleighFading() if channel == FADING else None
            links[DIGITAL] = sd.baselines.DigitalImageLink("jpeg2000", stages.ratio, fading)
        tables.append(_quality(links, channel, test, snrs))
    table = pd.concat(tables, ignore_index=True)
    drawn = {
        "cddm_denoisers": figures.by_channel(table, _OF_IMAGES, title),
        "cddm_denoiser_latents": figures.gains(gains, title),
    }
    results = {"cddm_denoisers": table, "cddm_denoiser_latents": gains}
    return Report(_summary(gains, table), results, drawn)


def ratios(size: Size, data: Path | None = None, paper_size: bool = False) -> Report:
    """CDDM on photographs (--data) at other bandwidth ratios, and when trained at 20 dB alone."""
    stages, test, title = _published(size, data, paper_size)
    channels = (FADING,) if size is Size.TINY else (AWGN, FADING)

    def measured(ratio: float, trained_db: int, snr_db: Any) -> pd.DataFrame:
        ends, tables = stages.ends(ratio, trained_db), []
        equalizer = stages.equalizer(ends)
        for channel in channels:
            compared = {PUBLISHED: equalizer, ALONE: None}
            links = {n: stages.decoder(ends, channel, d, trained_db) for n, d in compared.items()}
            with warnings.catch_warnings():  # Leaving the trained SNR is the point here.
                warnings.filterwarnings("ignore", ".* outside its trained range")
                tables.append(_quality(links, channel, test, snr_db))
        return pd.concat(tables).assign(ratio=ratio)

    chosen = PHOTO_RATIOS[size.pick(tiny=3, quick=2, full=0) :]
    by_ratio = pd.concat([measured(ratio, 10, 10) for ratio in chosen], ignore_index=True)
    by_snr = measured(stages.ratio, 20, size.pick(tiny=[20], quick=[5, 20], full=[5, 10, 15, 20]))
    summary = [
        "Mean PSNR in dB, trained and tested at 10 dB:",
        side_by_side(by_ratio, ["channel", "ratio"], "curve", "psnr_db", "{:.2f}"),
        f"\nAt ratio {128 * stages.ratio:g}/128, trained at 20 dB alone:",
        side_by_side(by_snr, ["channel", "snr_db"], "curve", "psnr_db", "{:.2f}"),
    ]
    drawn = {
        "cddm_ratios": figures.by_channel(by_ratio, _OF_IMAGES, f"{title}; 10 dB", "ratio"),
        "cddm_one_snr": figures.by_channel(by_snr, _OF_IMAGES, f"{title}; trained at 20 dB"),
    }
    return Report("\n".join(summary), {"cddm_ratios": by_ratio, "cddm_one_snr": by_snr}, drawn)


EXPERIMENTS = {
    "cddm": cddm,
    "cddm-photos": photos,
    "cddm-theory": theory,
    "cddm-settings": settings,
    "cddm-denoisers": denoisers,
    "cddm-ratios": ratios,
}
