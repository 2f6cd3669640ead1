"""The ways to lower the PAPR of an image link, and the digital links beside it."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size
from sionna_diffusion.experiments.common.images import Images

from .system import passband

PLAIN, CLIPPED = "cifar10-awgn", "cifar10-clipped"
PHOTO, PHOTO_CLIPPED = "photo-awgn", "photo-clipped"
_CODECS = {"avif": "AVIF", "webp": "WebP", "jpeg2000": "JPEG 2000"}


def papers_variants(training: Images, size: Size) -> Iterator[tuple[str, str, sd.ImageLink]]:
    """The curve, the setting, and the link of each point; all start from the plain shipped link."""
    shipped = sd.ImageLink.from_pretrained(PLAIN)
    num_steps, batch_size = size.pick(tiny=(1, 2), quick=(10, 16), full=(300, 32))

    def retrained(channel: sd.PassbandChannel, **options: Any) -> sd.ImageLink:
        link = shipped.with_channel(channel)
        options |= {"num_steps": num_steps, "batch_size": batch_size}
        link.fit_images(training, 10, learning_rate=3e-4, **options)
        return link

    for scheme in ("ofdma", "lfdma", "ifdma"):
        yield "precoding", scheme.upper(), shipped.with_channel(passband(scheme))
    for ratio in [1] if size is Size.TINY else [1, 1.5, 2, 3, 5]:
        yield "clipping", f"ratio {ratio}", shipped.with_channel(passband(ratio=ratio))
    # Infinity is the control: more training on these images, and no clipping.
    ratios: list[float] = size.pick(tiny=[1], quick=[1, math.inf], full=[1, 2, math.inf])
    for ratio in ratios:
        yield "clipping, retrained", f"ratio {ratio}", retrained(passband(ratio=ratio))
    for weight in size.pick(tiny=[0.1], quick=[0.1], full=[0.02, 0.2]):
        link = retrained(passband("ifdma"), papr_weight=weight)
        yield "PAPR loss, IFDMA", f"weight {weight}", link


def shipped_variants(
    name: str = PLAIN, retrained: str = CLIPPED
) -> dict[str, tuple[sd.ImageLink, sd.PassbandChannel]]:
    """A shipped link and its variant for clipping, each with the passbands that it is tried on."""
    plain, clipped = map(sd.ImageLink.from_pretrained, (name, retrained))
    modulator, clipper = sd.PassbandModulator(), clipped.channel.clipper
    filtered = functools.partial(sd.Clipper, clipper.ratio, band=modulator.band)
    variants = {
        name: (plain, None),
        f"{name}, clipped": (plain, clipper),
        retrained: (clipped, clipper),
        f"{retrained}, filtered": (clipped, filtered()),
        f"{retrained}, filtered, 8 rounds": (clipped, filtered(num_rounds=8)),
    }
    return {key: (link, sd.PassbandChannel(modulator, c)) for key, (link, c) in variants.items()}


def analog_and_digital(size: Size) -> dict[str, Any]:
    """The plain shipped link, and codecs with LDPC codes at its bandwidth ratio."""
    compared: dict[str, Any] = {PLAIN: sd.ImageLink.from_pretrained(PLAIN)}
    for codec in ["webp"] if size is Size.TINY else _CODECS:
        compared[f"{_CODECS[codec]} + LDPC"] = sd.baselines.DigitalImageLink(codec)
    return compared


def for_photographs(size: Size, ratio: float = 1 / 12, channel: Any = None) -> dict[str, Any]:
    """The shipped link for photographs, and unless the run is tiny the best digital link."""
    links = {PHOTO: sd.ImageLink.from_pretrained(PHOTO, bandwidth_ratio=ratio, channel=channel)}
    digital = {"AVIF + LDPC": sd.baselines.DigitalImageLink("avif", ratio, channel)}
    return links if size is Size.TINY else links | digital
