"""How the shipped links for photographs are trained."""

from pathlib import Path
from typing import Any

from sionna_diffusion.hardware import RayleighFading
from sionna_diffusion.jscc import ImageLink, read_images
from sionna_diffusion.readers import has_splits
from sionna_diffusion.recipes._images import FADING_SHARE, kept, take_what_fits
from sionna_diffusion.waveform import Clipper, PassbandChannel, PassbandModulator

CLIPPING_RATIO = 2.2
DATA = (
    "66 photographs: 41 of the CLIC 2025 sets (Unsplash License) at half their size, and the 25 of "
    "Gianni Rosato's GB82 set (CC0)"
)


def _fitted(link: ImageLink, checkpoint: Path, data: Path, options: dict[str, Any]) -> ImageLink:
    images = read_images(data, "train" if has_splits(data) else None)
    usual: dict[str, Any] = {"typical_snr_db": 10, "batch_size": 108}
    fit = link.fit_images if link.equalizer is None else link.fit_stages
    fit(images, (0, 20), checkpoint=checkpoint, **usual | options)
    # Without fading the gains change nothing, so training saves the time that they take.
    return link._copy(use_gains=True)


def train_awgn(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """From scratch, and then on from there at half the learning rate."""

    def first() -> ImageLink:
        sizes: dict[str, Any] = {"num_channels": (48, 80, 112), "num_blocks": (4, 4, 2)}
        link = ImageLink(1 / 12, architecture="adaptive", use_gains=False, **sizes)
        return _fitted(link, checkpoint, data, {"num_steps": 7500} | changes)

    link = kept(checkpoint, "first", first)._copy(use_gains=False)
    return _fitted(link, checkpoint, data, {"num_steps": 10_000, "learning_rate": 1.5e-3} | changes)


def train_clipped(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """From the shipped link, through the clipped passband."""
    channel = PassbandChannel(PassbandModulator("ofdma"), Clipper(CLIPPING_RATIO))
    link = ImageLink.from_pretrained("photo-awgn", channel=channel, use_gains=False)
    return _fitted(link, checkpoint, data, {"num_steps": 300, "learning_rate": 2e-4} | changes)


def train_fading(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """The first stage of CDDM's training, from the shipped link for thumbnails."""
    link = ImageLink(3 / 128, RayleighFading(), spread=True)
    take_what_fits(link, ImageLink.from_pretrained("cifar10-fading"))
    # A picture's PSNR is that of the mean error over its tiles.
    options = {"loss": "mse", "num_steps": 2500, "batch_size": 96, "learning_rate": 2e-3}
    return _fitted(link, checkpoint, data, options | changes)


def train_cddm(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """The second stage alone, so that both ends stay those of the baseline."""
    link = ImageLink.from_pretrained("photo-fading").with_equalizer()
    options = {"num_steps": (0, 2000, 0), "batch_size": 96, "fading_share": FADING_SHARE}
    return _fitted(link, checkpoint, data, options | changes)
