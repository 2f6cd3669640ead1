"""An image encoder and decoder, joined through any channel."""

import types
from collections.abc import Sequence
from typing import Any, Self

import keras
from keras import ops

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._fading import named_outputs
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._tensors import (
    align,
    from_rows,
    per_example,
    to_pairs,
)
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.hardware import AdditiveNoise
from sionna_diffusion.jscc._codec import ImageDecoder, ImageEncoder
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._fitting import fit_ends, fit_in_stages
from sionna_diffusion.jscc._objective import Objective
from sionna_diffusion.jscc._pictures import as_images
from sionna_diffusion.receivers import CDDMEqualizer


@register
class ImageLink(LearnedBlock):
    """Sends images of any size by deep joint source-channel coding.

    The system of "Semantic Communications with Discrete-time Analog Transmission: A PAPR
    Perspective". Its ends are the attributes ``encoder`` and ``decoder``.

    Parameters
    ----------
    bandwidth_ratio : float
        See `jscc.ImageEncoder`. The attribute of this name is the ratio reached.
    channel : callable ``(x, no)``, optional
        Takes packets ``[batch, tiles, symbols_per_tile]`` and ``no`` ``[batch, 1, 1]``, and
        returns what a link of `DiffusionDemapper.fit_link` may. The default is AWGN, and
        `PassbandChannel` is the real passband. Only a Keras layer can be saved with the link.
    equalizer : CDDMEqualizer, optional
        Denoises each tile's symbols before the decoder; see `with_equalizer` and `fit_stages`.
    tile_size, num_channels, num_blocks, architecture, use_gains : as for `jscc.ImageDecoder`

    Input
    -----
    images : [..., height, width, 3], floats from 0 to 1, or uint8
    no : float, or one for each image

    Output
    ------
    received : [..., height, width, 3], from 0 to 1

    Examples
    --------
    >>> link = sd.ImageLink.from_pretrained("cifar10-awgn")
    >>> image = sd.jscc.sample_images("test")[0][100:150, 100:190]
    >>> bool(sd.jscc.psnr(image, link(image, 0.1)) > 25)
    True
    """

    _UNTRAINED = "call fit_images, or use from_pretrained."

    def __init__(
        self,
        bandwidth_ratio: float = 1 / 12,
        channel: Any = None,
        *,
        equalizer: CDDMEqualizer | None = None,
        tile_size: int = 32,
        num_channels: int | Sequence[int] = 80,
        num_blocks: int | Sequence[int] = 4,
        architecture: str = "cnn",
        use_gains: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if channel is not None and not callable(channel):
            raise ValueError(f"channel is {channel!r:.60}; use a callable (x, no), or None.")
        shared = {"precision": self.precision, "trainable": self.trainable}
        sizes: dict[str, Any] = {"num_channels": num_channels, "num_blocks": num_blocks}
        sizes |= {"tile_size": tile_size, "architecture": architecture}
        self.encoder = ImageEncoder(bandwidth_ratio, **sizes, **shared)
        self.decoder = ImageDecoder(bandwidth_ratio, use_gains=use_gains, **sizes, **shared)
        self.bandwidth_ratio = self.encoder.bandwidth_ratio
        length = self.encoder.symbols_per_tile
        fits = isinstance(equalizer, CDDMEqualizer) and equalizer.num_symbols == length
        if equalizer is not None and not fits:
            raise ValueError(
                f"equalizer is {equalizer!r:.60}; use a CDDMEqualizer of {length} symbols, or None."
            )
        if equalizer is not None and equalizer.precision != self.precision:
            equalizer = equalizer._copy(precision=self.precision)
        self.equalizer = equalizer
        self._layer = channel if isinstance(channel, keras.Layer) else None
        # Out of Keras's sight, which would adopt a Sionna block on PyTorch.
        self._held = types.SimpleNamespace(
            channel=channel, awgn=AdditiveNoise("gaussian", precision=self.precision)
        )

    @property
    def channel(self) -> Any:
        """The channel that was given, or None for AWGN."""
        return self._held.channel

    def with_channel(self, channel: Any) -> Self:
        """A copy with the same weights and another channel."""
        equalizer = None if self.equalizer is None else self.equalizer._copy()
        return self._copy(channel=channel, equalizer=equalizer, name=None)

    def with_equalizer(self, equalizer: Any = "new") -> Self:
        """A copy with the same ends and another equalizer: one given, None, or an untrained one."""
        if isinstance(equalizer, str):
            check_choice("equalizer", equalizer, ["new"])
            equalizer = CDDMEqualizer(self.encoder.symbols_per_tile, self.encoder.latent_shape)
        return self._copy(equalizer=equalizer, name=None)

    def call(self, images: Tensor, no: Tensor) -> Tensor:
        self._warn_outside_training(no)
        x, length = self.encoder(images), self.encoder.symbols_per_tile
        packets = ops.reshape(x, (-1, x.shape[-1] // length, length))
        received = self._receive(packets, per_example("no", no, images, 3)[..., 0])
        rows = self.decoder._images(*self._equalize(received), *images.shape[-3:-1])
        return from_rows(rows, images, 3)

    def compute_output_spec(self, images: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real and shaped like ``images``."""
        return keras.KerasTensor(images.shape, self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments."""
        if self.channel is not self._layer:
            raise ValueError(
                f"channel is a {type(self.channel).__name__}, which cannot be saved. Save "
                "link.with_channel(None), and give the loaded link its channel the same way."
            )
        return self._config(**self._sizes())

    def fit_images(
        self,
        images: Any,
        snr_db: Any = 10.0,
        *,
        typical_snr_db: float | None = None,
        loss: str = "psnr",
        papr_weight: float = 0.0,
        train_encoder: bool = True,
        num_steps: int = 2000,
        batch_size: int = 32,
        learning_rate: float = 3e-3,
        mixed_precision: bool = False,
        **options: Any,
    ) -> History:
        """Trains both ends through the channel.

        Unlike other layers it goes on from its weights. To adapt a trained link to another
        channel, a tenth of the default ``learning_rate`` is right.

        Parameters
        ----------
        images : [count, height, width, 3], or a list of images of any sizes
            Random tiles are cut from them.
        snr_db : float or (float, float)
        typical_snr_db : float, optional
            Three quarters of the tiles get this SNR, and the rest one from the range.
        loss : "psnr", "mse" or "ms-ssim"
            The logarithm of each tile's squared error, that error, or 1 - MS-SSIM.
        papr_weight : float
            Adds this times `waveform.papr_loss` of a `PassbandChannel`; with ``loss="mse"`` it is
            the paper's lambda.
        train_encoder : bool
            Without, only the decoder learns, and the channel need not be differentiable. An
            equalizer never learns here.
        mixed_precision : bool
            Train in bfloat16, which is faster where the processor has it and slower elsewhere.
        num_steps, batch_size, learning_rate, options
            As for `DiffusionReceiver.fit_source`, which has the same result. The optimizer is Muon.
        """
        crops = Crops(images, self.encoder.tile_size)
        objective = Objective(crops, snr_db, typical_snr_db, loss, batch_size)
        options |= {"papr_weight": papr_weight, "mixed_precision": mixed_precision}
        return fit_ends(self, objective, num_steps, learning_rate, train_encoder, **options)

    def fit_stages(
        self,
        images: Any,
        snr_db: Any = 10.0,
        *,
        typical_snr_db: float | None = None,
        loss: str = "psnr",
        num_steps: Sequence[int] = (2000, 1000, 1000),
        batch_size: int = 32,
        learning_rate: float = 3e-3,
        checkpoint: PathLike | None = None,
        **options: Any,
    ) -> History:
        """Algorithm 3 of the CDDM paper: trains both ends, the equalizer, and the decoder again.

        ``num_steps`` has the steps of each stage, and 0 skips one. The last stage takes a quarter
        of ``learning_rate``. The equalizer learns AWGN and fading from ``snr_db``'s lowest to 40
        dB. A stage keeps a file of its own beside ``checkpoint``. ``fading_share`` and
        ``weighting`` go to `CDDMEqualizer.fit_source`, and all else is as for `fit_images`.
        """
        crops = Crops(images, self.encoder.tile_size)
        objective = Objective(crops, snr_db, typical_snr_db, loss, batch_size)
        return fit_in_stages(self, objective, num_steps, learning_rate, checkpoint, **options)

    def _equalize(self, received: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The estimate of each tile's symbols as pairs, and the MMSE equalizer's error."""
        pairs, error = self.decoder._equalize(**received)
        if self.equalizer is not None:
            pairs = ops.reshape(to_pairs(self.equalizer(**received)), (-1, *pairs.shape[1:]))
        return pairs, error

    def _convert(self, name: str, value: Any) -> Tensor:
        if name == "images":
            return as_images(name, value, self.precision)
        return super()._convert(name, value)

    def _receive(self, packets: Tensor, no: Tensor) -> dict[str, Tensor]:
        """The decoder's inputs, each shaped like ``packets``."""
        channel = self._held.awgn if self.channel is None else self.channel
        outputs = {"no": no} | named_outputs(channel(packets, no))
        outputs = {
            name: self._convert(name, value) for name, value in outputs.items() if value is not None
        }
        if tuple(outputs["y"].shape[1:]) != tuple(packets.shape[1:]):
            raise ValueError(
                f"channel returned y of shape {tuple(outputs['y'].shape)} for x of shape "
                f"{tuple(packets.shape)}; they must be equal."
            )
        return {
            n: ops.broadcast_to(align(n, v, packets), ops.shape(packets))
            for n, v in outputs.items()
        }

    def _sizes(self) -> dict[str, Any]:
        names = "tile_size", "num_channels", "num_blocks", "architecture", "use_gains"
        return {name: getattr(self.decoder, name) for name in names}

    def _copy(self, **changes: Any) -> Self:
        """The channel and the equalizer are shared, not copied."""
        shared = {"channel": self.channel, "equalizer": self.equalizer}
        config = self._config(**self._sizes(), **dict.fromkeys(shared))
        copy = self.from_config(config | shared | changes)
        copy._take_weights(self)
        copy._record_training(self._record[0], self._record[1:])
        return copy

    def _take_weights(self, other: "ImageLink") -> None:
        self.encoder.set_weights(other.encoder.get_weights())
        self.decoder.set_weights(other.decoder.get_weights())
