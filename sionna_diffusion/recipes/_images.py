"""How the shipped links for thumbnails and for photographs are trained."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras

from sionna_diffusion.hardware import RayleighFading
from sionna_diffusion.jscc import ImageLink, read_images
from sionna_diffusion.jscc._link import CLIPPING_RATIO
from sionna_diffusion.readers import has_splits
from sionna_diffusion.receivers import CDDMEqualizer
from sionna_diffusion.waveform import Clipper, PassbandChannel, PassbandModulator

_FADING_SHARE = 0.25
_DECODER_STEPS = 300
_PHOTO_SIZES: dict[str, Any] = {"num_channels": (48, 80, 112), "num_blocks": (4, 4, 2)}
#: New blocks start with their weights scaled by this, which leaves the link as good as it was.
_FAINT = 0.3


def _take_what_fits(link: ImageLink, start: ImageLink) -> None:
    """Gives ``link`` the inner layers of a link of another bandwidth ratio."""
    for weight, value in zip(link.trainable_weights, start.trainable_weights, strict=True):
        if weight.shape == value.shape:
            weight.assign(value.numpy())


def _fitted(
    link: ImageLink, checkpoint: Path, data: Path, options: Any, split: str | None = "train"
) -> ImageLink:
    fit = link.fit_images if link.equalizer is None else link.fit_stages
    usual: dict[str, Any] = {"snr_db": (0, 20), "typical_snr_db": 10, "batch_size": 96}
    fit(read_images(data, split), checkpoint=checkpoint, **usual | options)
    return link


def _fitted_to_photos(link: ImageLink, checkpoint: Path, data: Path, options: Any) -> ImageLink:
    split = "train" if has_splits(data) else None
    link = _fitted(link, checkpoint, data, {"batch_size": 108} | options, split)
    # Without fading the gains change nothing, so training saves the time that they take.
    return link._copy(use_gains=True)


def _kept(checkpoint: Path, phase: str, train: Callable[[], ImageLink]) -> ImageLink:
    """An early phase's result, which a resumed run reads instead of training it again."""
    path = checkpoint.with_suffix(f".{phase}.keras")
    if not path.exists():
        train().save(path)
    return keras.saving.load_model(path)


def _clipped_passband() -> PassbandChannel:
    return PassbandChannel(PassbandModulator("ofdma"), Clipper(CLIPPING_RATIO))


def _small_link(checkpoint: Path, data: Path, changes: dict[str, Any]) -> ImageLink:
    """The default network from scratch, over AWGN. All links for thumbnails start from it."""
    options = {"batch_size": 48, "mixed_precision": True, "num_steps": 20_000} | changes
    return _kept(checkpoint, "small", lambda: _fitted(ImageLink(1 / 12), checkpoint, data, options))


def train_cifar_awgn(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """The small link, made twice as deep."""
    small, link = _small_link(checkpoint, data, changes), ImageLink(1 / 12, num_blocks=8)
    for deep, shallow in ((link.encoder, small.encoder), (link.decoder, small.decoder)):
        *inner, kernel, bias = shallow.get_weights()
        added = [_FAINT * weight for weight in deep.get_weights()[len(inner) : -2]]
        deep.set_weights([*inner, *added, kernel, bias])
    return _fitted(link, checkpoint, data, {"num_steps": 6500, "learning_rate": 2e-3} | changes)


def train_cifar_clipped(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """From the shipped link, through the clipped passband."""
    link = ImageLink.from_pretrained("cifar10-awgn", channel=_clipped_passband())
    return _fitted(link, checkpoint, data, {"num_steps": 700, "learning_rate": 5e-4} | changes)


def train_cifar_fading(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """The first stage of CDDM's training: the small link in fading, and then with spreading."""

    def unspread() -> ImageLink:
        link = ImageLink(1 / 8, RayleighFading(), spread=False, use_gains=False)
        _take_what_fits(link, _small_link(checkpoint, data, changes))
        options = {"num_steps": 5000, "batch_size": 32, "learning_rate": 1.5e-3}
        return _fitted(link, checkpoint, data, options | changes)

    link = _kept(checkpoint, "unspread", unspread)._copy(spread=True)
    return _fitted(link, checkpoint, data, {"num_steps": 2500, "learning_rate": 1.5e-3} | changes)


def train_cifar_cddm(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """The second and third stage, from the shipped first."""
    link = ImageLink.from_pretrained("cifar10-fading", use_gains=True)
    block = link.encoder.symbols_per_tile, link.encoder.latent_shape
    link = link.with_equalizer(CDDMEqualizer(*block, network={"num_channels": 64}))
    options = {"num_steps": (0, 4000, _DECODER_STEPS), "learning_rate": 8e-4}
    return _fitted(link, checkpoint, data, options | {"fading_share": _FADING_SHARE} | changes)


def train_cifar_informed(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """The third stage alone, with no equalizer: the baseline with the same extra training."""
    link = ImageLink.from_pretrained("cifar10-fading", use_gains=True)
    options = {"num_steps": _DECODER_STEPS, "learning_rate": 8e-4 / 4, "train_encoder": False}
    return _fitted(link, checkpoint, data, options | changes)


def train_photo_awgn(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """From scratch, and then on from there at half the learning rate."""

    def first() -> ImageLink:
        link = ImageLink(1 / 12, architecture="adaptive", use_gains=False, **_PHOTO_SIZES)
        return _fitted_to_photos(link, checkpoint, data, {"num_steps": 7500} | changes)

    link = _kept(checkpoint, "first", first)._copy(use_gains=False)
    options = {"num_steps": 10_000, "learning_rate": 1.5e-3}
    return _fitted_to_photos(link, checkpoint, data, options | changes)


def train_photo_coded(checkpoint: Path, data: Path, **changes: Any) -> ImageLink:
    """With the classes of the shipped link, and its decoder's network but for the last layer."""
    start = ImageLink.from_pretrained("photo-awgn")
    link = ImageLink(1 / 12, architecture="adaptive", design_snr_db=10, **_PHOTO_SIZES)
    for end in (link.encoder, link.decoder):
        end._codec.classes.table.assign(start.encoder._codec._sender.classes.table)
    inner = zip(link.decoder.trainable_weights, start.decoder.trainable_weights[:-3], strict=False)
    for weight, value in inner:
        weight.assign(value)
    options = {"snr_db": (-3, 25), "typical_snr_db": None, "num_steps": 6000, "learning_rate": 2e-3}
    return _fitted_to_photos(link, checkpoint, data, options | changes)
