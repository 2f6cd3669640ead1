"""The ways to lower the PAPR of an image link, and the digital links beside it."""

import functools
import importlib.util
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size
from sionna_diffusion.experiments.common.images import Images

from .system import SCHEMES, passband

PLAIN, CLIPPED = "cifar10-awgn", "cifar10-clipped"
PHOTO, PHOTO_CLIPPED = "photo-awgn", "photo-clipped"
TOLD, DIGITAL = f"{PHOTO}, told the SNR", "AVIF + LDPC"
_CODECS = {"avif": "AVIF", "webp": "WebP", "jpeg2000": "JPEG 2000"}
_CLIPPING_RATIOS = [math.inf, 5, 3, 2, 1.5, 1]
PAPR_LOSS, RETRAINED = "PAPR loss", "clipping, retrained"


class Variant(NamedTuple):
    """A point of a trade-off. ``setting`` is the clipping ratio, or the PAPR loss's weight."""

    method: str
    scheme: str
    setting: float
    link: sd.ImageLink


def clipped_variants(name: str, size: Size) -> Iterator[Variant]:
    """A shipped link as it is, through each scheme and at each clipping ratio."""
    shipped = sd.ImageLink.from_pretrained(name)
    ratios = size.pick(tiny=[math.inf, 1], quick=_CLIPPING_RATIOS, full=_CLIPPING_RATIOS)
    for scheme, ratio in itertools.product(_schemes(size), ratios):
        method = "precoding" if ratio == math.inf else "clipping"
        yield Variant(method, scheme, ratio, shipped.with_channel(passband(scheme, ratio)))


def retrained_variants(training: Images, size: Size, paper_size: bool) -> Iterator[Variant]:
    """Links that are trained on the paper's objective, with its PAPR loss or through a clipper.

    They start from the plain shipped link, or at the paper's size from nothing.
    """
    num_steps, batch_size = size.pick(tiny=(1, 2), quick=(6, 16), full=(200, 32))
    options: dict[str, Any] = {"num_steps": num_steps, "batch_size": batch_size}
    options["learning_rate"] = 5e-4
    if paper_size and size is Size.FULL:  # A hundred epochs of CIFAR-10.
        options = {"num_steps": 19_500, "batch_size": 256, "learning_rate": 1e-3}
    start = sd.ImageLink(1 / 12) if paper_size else sd.ImageLink.from_pretrained(PLAIN)

    def trained(scheme: str, ratio: float, weight: float) -> sd.ImageLink:
        link = start.with_channel(passband(scheme, ratio))
        link.fit_images(training, 10, loss="mse", papr_weight=weight, **options)
        return link

    # A weight of 0 is the control: the same training, with nothing against the peaks.
    weights = size.pick(tiny=[1e-3], quick=[0, 1e-3], full=[0, 1e-5, 1e-4, 1e-3])
    for scheme in _schemes(size):
        for weight in weights:
            yield Variant(PAPR_LOSS, scheme, weight, trained(scheme, math.inf, weight))
        for ratio in size.pick(tiny=[1], quick=[1, 2], full=[1, 2, 3]):
            yield Variant(RETRAINED, scheme, ratio, trained(scheme, ratio, 0))


def _schemes(size: Size) -> tuple[str, ...]:
    return SCHEMES[:1] if size is Size.TINY else SCHEMES


def shipped_variants(name: str, retrained: str) -> Iterator[Variant]:
    """A shipped link and its variant for clipping, through OFDMA with each kind of clipper."""
    plain, clipped = map(sd.ImageLink.from_pretrained, (name, retrained))
    modulator, ratio = sd.PassbandModulator(), clipped.channel.clipper.ratio
    filtered = functools.partial(sd.Clipper, ratio, band=modulator.band)
    for method, link, clipper in [
        (name, plain, sd.Clipper(math.inf)),
        (f"{name}, clipped", plain, sd.Clipper(ratio)),
        (retrained, clipped, sd.Clipper(ratio)),
        (f"{retrained}, then filtered", clipped, filtered()),
        (f"{retrained}, clipped and filtered 8 times", clipped, filtered(num_rounds=8)),
    ]:
        channel = sd.PassbandChannel(modulator, clipper)
        yield Variant(method, "ofdma", clipper.ratio, link.with_channel(channel))


def refined(link: sd.ImageLink, num_steps: int) -> Callable[[Any, float], Any]:
    """The link over AWGN, with a transmitter that refines its symbols for the SNR."""
    awgn = sd.AdditiveNoise("gaussian")

    def send(images: Any, no: float) -> Any:
        x = link.refine_symbols(images, no, num_steps) if num_steps else link.encoder(images)
        return link.decoder(awgn(x, no), no, size=images.shape[-3:-1])

    return send


def analog_and_digital(size: Size) -> dict[str, Any]:
    """The plain shipped link, and codecs with LDPC codes at its bandwidth ratio."""
    compared: dict[str, Any] = {PLAIN: sd.ImageLink.from_pretrained(PLAIN)}
    for codec in ["webp"] if size is Size.TINY else _CODECS:
        compared[f"{_CODECS[codec]} + LDPC"] = sd.baselines.DigitalImageLink(codec)
    return compared | hevc_if_installed(size)


def hevc_if_installed(size: Size) -> dict[str, Any]:
    """The link with BPG's codec, which needs an optional package and is slow."""
    if size is not Size.FULL or importlib.util.find_spec("pillow_heif") is None:
        return {}
    return {"HEVC + LDPC": sd.baselines.DigitalImageLink("hevc")}


def for_photographs(size: Size, ratio: float = 1 / 12, channel: Any = None) -> dict[str, Any]:
    """The shipped link, told the SNR or not, and unless the run is tiny the best digital link."""
    shipped = functools.partial(
        sd.ImageLink.from_pretrained, PHOTO, bandwidth_ratio=ratio, channel=channel
    )
    designed = functools.cache(lambda no: shipped(design_snr_db=round(-10 * math.log10(no), 6)))
    links = {TOLD: lambda images, no: designed(no)(images, no), PHOTO: shipped()}
    digital = {DIGITAL: sd.baselines.DigitalImageLink("avif", ratio, channel)}
    return links if size is Size.TINY else links | digital


def designed_for(snr_db: float, size: Size) -> dict[str, Any]:
    """Links whose transmitter expects this SNR, and the one that needs none."""
    links: dict[str, Any] = {
        f"{PHOTO}, designed for {snr_db} dB": sd.ImageLink.from_pretrained(
            PHOTO, design_snr_db=snr_db
        ),
        PHOTO: sd.ImageLink.from_pretrained(PHOTO),
    }
    digital = sd.baselines.DigitalImageLink("avif", design_snr_db=snr_db)
    return links if size is Size.TINY else links | {f"{DIGITAL}, designed for {snr_db} dB": digital}
