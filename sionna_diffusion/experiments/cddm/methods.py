"""The shipped links, their rivals, and the paper's three stages of training on photographs."""

import functools
from typing import Any

import keras
import numpy as np

import sionna_diffusion as sd
from sionna_diffusion.baselines import DnCNN
from sionna_diffusion.experiments.common import Size, Tensor, as_array, draw_seed
from sionna_diffusion.experiments.common.images import Images

from .system import PHOTO_RATIO, make_channel

OURS, ALONE, DIGITAL = "CDDM", "JSCC alone", "JPEG 2000 + LDPC"
INFORMED, PUBLISHED = "JSCC, same training and gains", "CDDM, as published"
LINEAR = "Full-covariance LMMSE"
THUMBNAILS = {OURS: "cifar10-cddm", INFORMED: "cifar10-informed", ALONE: "cifar10-fading"}
_LARGE_UNET = {"num_channels": 128, "multipliers": (1, 2, 4), "num_blocks": 2, "num_groups": 32}


def for_thumbnails() -> dict[str, Any]:
    """The shipped link with CDDM, and its baselines without."""
    return {curve: sd.ImageLink.from_pretrained(name) for curve, name in THUMBNAILS.items()}


def for_photographs(channel: Any) -> dict[str, sd.ImageLink]:
    """The shipped link with each number of denoising rounds. With none it is linear."""
    options = {"Three rounds": {}, "One round": {"denoise": False}, "LMMSE": {"use_gains": False}}
    return {
        curve: sd.ImageLink.from_pretrained("photo-cddm", channel=channel, **changes)
        for curve, changes in options.items()
    }


class LinearDenoiser(keras.Layer):
    """An equalizer's LMMSE estimate alone: the strongest denoiser that has no network."""

    def __init__(self, equalizer: sd.CDDMEqualizer) -> None:
        super().__init__()
        self.equalizer = equalizer

    def call(self, y: Tensor, no: Tensor) -> Tensor:
        return self.equalizer.linear_estimate(y, no)


def draw_symbols(link: sd.ImageLink, training: Images, count: int) -> np.ndarray:
    """The symbols of ``count`` random tiles."""
    side, rng = link.encoder.tile_size, np.random.default_rng(draw_seed())
    crops, size = sd.jscc.Crops(training, side), min(count, 2**17 // side**2)
    with sd.evaluation.no_gradients():
        batches = [as_array(link.encoder(crops.draw(rng, size))) for _ in range(0, count, size)]
    return np.concatenate(batches)


def trained_dncnn(link: sd.ImageLink, training: Images, size: Size) -> tuple[str, DnCNN]:
    """The DnCNN on the symbols of ``link``, and its label. In full, it has CDDM's training."""
    count, num_steps, batch = size.pick(
        tiny=(32, 1, 2), quick=(1024, 100, 32), full=(2**16, 4000, 96)
    )
    dncnn = DnCNN(link.encoder.symbols_per_tile, link.encoder.latent_shape)
    dncnn.fit_source(draw_symbols(link, training, count), num_steps=num_steps, batch_size=batch)
    return f"DnCNN, {num_steps} steps", dncnn


def unspread_link(ratio: float, paper_size: bool = False) -> sd.ImageLink:
    """The published system, untrained: with our CNN, or with the paper's Swin Transformer."""
    options = sd.jscc.swin_configuration("div2k") if paper_size else {}
    return sd.ImageLink(ratio, sd.RayleighFading(), use_gains=False, spread=False, **options)


class Stages:
    """Trains the published system, which does not spread its symbols, one stage at a time."""

    def __init__(self, training: Images, size: Size, paper_size: bool) -> None:
        self._training, self._size, self._paper_size = training, size, paper_size
        #: A short run cannot train for the paper's, and keeps that of the link it starts from.
        self.ratio = PHOTO_RATIO if size is Size.FULL or paper_size else 1 / 8
        sizes = size.pick(
            tiny=(32, 2, (1, 1, 1)),
            quick=(2048, 16, (20, 10, 10)),
            full=(2**14, 32, (1500, 600, 300)),
        )
        if paper_size and size is Size.FULL:
            sizes = 4096, 16, (200_000, 100_000, 20_000)
        self._num_blocks, self._batch_size, self._num_steps = sizes

    def ends(self, ratio: float | None = None, snr_db: Any = (5, 20)) -> sd.ImageLink:
        """The first stage, in fading. The small network does not start from nothing."""
        link = unspread_link(ratio or self.ratio, self._paper_size)
        if not self._paper_size:
            _take_what_fits(link, self._start)
        self._fit(link, snr_db, self._num_steps[0], 1e-3, train_encoder=True)
        return link

    @functools.cached_property
    def _start(self) -> sd.ImageLink:
        """The shipped link for thumbnails, which a full run first adapts to photographs."""
        shipped = sd.ImageLink.from_pretrained(THUMBNAILS[ALONE])
        if self._size is not Size.FULL:
            return shipped
        link = sd.ImageLink(PHOTO_RATIO, sd.RayleighFading(), spread=True)
        _take_what_fits(link, shipped)
        options: dict[str, Any] = {"num_steps": 2500, "batch_size": 96, "learning_rate": 2e-3}
        link.fit_images(self._training, (0, 20), typical_snr_db=10, loss="mse", **options)
        return link

    def equalizer(self, link: sd.ImageLink, schedule: Any = None, loss: str = "noise") -> Any:
        """The second stage, on the published loss (25), or with "coloured" on (22)."""
        # The paper caps the steps at the one that matches 10 dB.
        cap = sd.CDDMEqualizer(1, schedule=schedule, max_step=None).matched_step(0.1)
        equalizer = self._untrained(link, sampler="ddim", max_step=int(cap), schedule=schedule)
        self._fit_source(equalizer, link, objective="published", weighting=loss)
        return equalizer

    def default_equalizer(self, link: sd.ImageLink) -> sd.CDDMEqualizer:
        """The second stage with the same network, but with our objective and a single call."""
        equalizer = self._untrained(link)
        self._fit_source(equalizer, link)
        return equalizer

    def rival(self, kind: type[DnCNN], link: sd.ImageLink) -> DnCNN:
        """The second stage, with another denoiser in CDDM's place."""
        rival = kind(*self._block(link))
        self._fit_source(rival, link)
        return rival

    def decoder(
        self, link: sd.ImageLink, channel: str, denoiser: Any = None, snr_db: Any = (5, 20)
    ) -> sd.ImageLink:
        """The third stage: a copy whose decoder has learned behind ``denoiser``, or behind none."""
        transmit = make_channel(channel)
        if isinstance(denoiser, DnCNN):
            transmit, denoiser = denoiser.after(transmit), None
        link = link.with_channel(transmit).with_equalizer(_in_long_steps(denoiser))
        self._fit(link, snr_db, self._num_steps[2], 3e-4, train_encoder=False)
        return link.with_equalizer(denoiser)

    def _untrained(self, link: sd.ImageLink, **options: Any) -> sd.CDDMEqualizer:
        network = _LARGE_UNET if self._paper_size else {"num_channels": 32}
        return sd.CDDMEqualizer(*self._block(link), network=network, **options)

    def _fit(self, link: Any, snr_db: Any, num_steps: int, rate: float, **options: Any) -> None:
        options |= {"num_steps": num_steps, "batch_size": self._batch_size, "learning_rate": rate}
        link.fit_images(self._training, snr_db, loss="mse", **options)

    def _fit_source(self, denoiser: Any, link: sd.ImageLink, **options: Any) -> None:
        options |= {"num_steps": self._num_steps[1], "batch_size": self._batch_size}
        denoiser.fit_source(draw_symbols(link, self._training, self._num_blocks), **options)

    @staticmethod
    def _block(link: sd.ImageLink) -> tuple[int, tuple[int, int]]:
        return link.encoder.symbols_per_tile, link.encoder.latent_shape


def _take_what_fits(link: sd.ImageLink, start: sd.ImageLink) -> None:
    for ours, theirs in zip(link.trainable_weights, start.trainable_weights, strict=True):
        if ours.shape == theirs.shape:
            ours.assign(theirs.numpy())


def _in_long_steps(equalizer: Any) -> Any:
    """The published sampler on every tenth step, since a decoder needs thousands of its outputs."""
    if equalizer is None or equalizer.sampler != "ddim":
        return equalizer
    options = equalizer.get_config()
    options |= {"schedule": options["schedule"][2::10], "max_step": options["max_step"] // 10 + 1}
    quick = sd.CDDMEqualizer.from_config(options)
    quick.set_weights(equalizer.get_weights())
    return quick
