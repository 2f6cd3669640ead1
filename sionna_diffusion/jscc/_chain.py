"""What an `ImageLink` does to a picture, and how it is built and copied."""

import contextlib
import functools
import types
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._fading import check_gains, named_outputs, zero_force
from sionna_diffusion.core._layer import own_classes
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._networks import OwnNetwork
from sionna_diffusion.core._path_loss import behind_path_loss
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import (
    abs2,
    align,
    as_complex,
    from_rows,
    nonzero,
    per_example,
    to_numpy,
    to_pairs,
)
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.hardware import AdditiveNoise
from sionna_diffusion.jscc._codec import ImageDecoder, ImageEncoder
from sionna_diffusion.jscc._despreading import (
    DenoisedChannel,
    Denoiser,
    despread,
)
from sionna_diffusion.jscc._hearing import hear
from sionna_diffusion.jscc._pictures import as_images
from sionna_diffusion.jscc._spreading import Spreading
from sionna_diffusion.receivers import CDDMEqualizer
from sionna_diffusion.waveform import PassbandChannel

#: Packets that tell a path loss from the luck of slow fading.
_PROBES = 64
#: A passband has some twenty samples a symbol, which for a large picture would take gigabytes.
_PACKETS_AT_A_TIME = 1024


def _gains(no: Tensor, received: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """``|h|`` and ``err_var`` for noise of ``no``, which a channel that equalizes has rescaled."""
    unit = nonzero(no) / nonzero(received["no"])
    powers = unit * abs2(received["h"]) if "h" in received else unit
    return ops.sqrt(powers), unit * received["err_var"] if "err_var" in received else 0 * no


def _same_draws_after() -> contextlib.AbstractContextManager[None]:
    """For a trial of the channel, after which links that are compared still share their noise."""
    return preserved_generators() if backend.is_eager() else contextlib.nullcontext()


class ImageChain(LearnedBlock):
    """Encoder, channel, equalizer and decoder. `ImageLink` documents it, and adds the training."""

    _UNTRAINED = "call fit_images, or use from_pretrained."
    _FORMAT_VERSION = 2
    _IF_ABSENT: ClassVar = {"spread": False}

    def __init__(
        self,
        bandwidth_ratio: float = 1 / 12,
        channel: Any = None,
        *,
        equalizer: keras.Layer | None = None,
        tile_size: int = 32,
        num_channels: int | Sequence[int] = 80,
        num_blocks: int | Sequence[int] = 4,
        architecture: str = "cnn",
        design_snr_db: float | None = None,
        use_gains: bool = True,
        denoise: bool = False,
        spread: bool | None = None,
        encoder: keras.Layer | None = None,
        decoder: keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if channel is not None and not callable(channel):
            raise ValueError(f"channel is {channel!r:.60}; use a callable (x, no), or None.")
        sizes: dict[str, Any] = {"num_channels": num_channels, "num_blocks": num_blocks}
        sizes |= {
            "tile_size": tile_size,
            "architecture": architecture,
            "design_snr_db": design_snr_db,
        }
        self.encoder = self._end(ImageEncoder, encoder, bandwidth_ratio, sizes)
        sizes |= {"use_gains": use_gains, "denoise": denoise}
        self.decoder = self._end(ImageDecoder, decoder, bandwidth_ratio, sizes)
        codec = self.encoder._codec
        if codec.spreads != self.decoder._codec.spreads:
            kinds = self.encoder.architecture, self.decoder.architecture
            raise ValueError(f"The ends have the architectures {kinds}; 'adaptive' needs both.")
        self.design_snr_db = self.encoder.design_snr_db
        if not design_snr_db == self.design_snr_db == self.decoder.design_snr_db:
            raise ValueError(
                "The link and its two ends differ in design_snr_db; give all the same."
            )
        self.spread = check_choice("spread", spread, (None, False, True))
        if spread and codec.spreads:
            raise ValueError("An adaptive link always spreads its symbols; leave spread out.")
        self._spreading = Spreading(self._rdtype)
        self.bandwidth_ratio = self.encoder.bandwidth_ratio
        self.equalizer, equalize = self._checked_equalizer(equalizer)
        self._layer = channel if isinstance(channel, keras.Layer) else None
        # A user's own equalizer is there to see the fades.
        is_plain = channel is None or isinstance(channel, AdditiveNoise | PassbandChannel)
        may_spread = not is_plain and not codec.spreads and equalize is None
        # Out of Keras's sight, which would adopt a Sionna block on PyTorch.
        self._held = types.SimpleNamespace(
            channel=channel,
            awgn=AdditiveNoise("gaussian", precision=self.precision),
            equalize=equalize,
            spreads=None if spread is None and may_spread else bool(spread),
            is_checked=False,
            sizes={name: np.asarray(size).tolist() for name, size in sizes.items()},
            given_ends={
                "encoder": None if encoder is None else self.encoder,
                "decoder": None if decoder is None else self.decoder,
            },
        )
        if self.design_snr_db is not None and channel is not None:
            trial = functools.partial(
                hear, self._at_design_snr, codec.symbols_per_tile, self._rdtype
            )
            codec.hear = self.decoder._codec.hear = functools.cache(trial)
        if denoise and isinstance(channel, PassbandChannel) and channel.clipper is not None:
            self.decoder._codec.distortion_of = self._distortion

    @property
    def channel(self) -> Any:
        """The channel that was given, or None for AWGN."""
        return self._held.channel

    def call(self, images: Tensor, no: Tensor) -> Tensor:
        send = self._send if self.encoder._codec.is_traced else self._send_uncompiled
        return send(images, no)

    @backend.untraced
    def _send_uncompiled(self, images: Tensor, no: Tensor) -> Tensor:
        """If PyTorch leaves both ends out of its graph, what lies between them is little."""
        return self._send(images, no)

    def _send(self, images: Tensor, no: Tensor) -> Tensor:
        x, length = self.encoder(images), self.encoder.symbols_per_tile
        packets = ops.reshape(x, (-1, x.shape[-1] // length, length))
        no = per_example("no", no, images, 3)[..., 0]
        self._choose_spreading(packets, no)
        received = self._receive(self._transmitted(packets), no)
        self._warn_outside_training(no, *_gains(no, received))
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
        return self._config(**self._held.sizes, **self._held.given_ends)

    def _references(self) -> dict[str, Any]:
        return {"channel": self.channel, "equalizer": self.equalizer} | self._held.given_ends

    def _config_of_copy(self) -> dict[str, Any]:
        return self._config(**self._held.sizes, **dict.fromkeys(self._references()))

    def _end(self, kind: Any, given: Any, bandwidth_ratio: float, sizes: dict[str, Any]) -> Any:
        """The encoder or the decoder: built here, built around a user's network, or given whole."""
        if not isinstance(given, kind):
            shared = {"precision": self.precision, "trainable": self.trainable}
            return kind(bandwidth_ratio, network=given, **sizes, **shared)
        tile_size = sizes["tile_size"]
        found = given.tile_size, given.symbols_per_tile, given.precision
        if found != (tile_size, round(bandwidth_ratio * 3 * tile_size**2), self.precision):
            raise ValueError(
                f"The {kind.__name__} has bandwidth_ratio={given.bandwidth_ratio:.8g}, tile_size="
                f"{given.tile_size} and precision={given.precision!r}; give the link the same."
            )
        return given

    def _checked_equalizer(self, equalizer: Any) -> tuple[Any, OwnNetwork | None]:
        """The equalizer to keep, and how to call it if it is a user's own."""
        length = self.encoder.symbols_per_tile
        if equalizer is None:
            return None, None
        if not isinstance(equalizer, CDDMEqualizer):
            inputs = dict.fromkeys(("y", "no", "h", "err_var"), (length,))
            return equalizer, OwnNetwork("equalizer", equalizer, inputs, (length,), ("y", "h"))
        if self.encoder._codec.spreads:
            raise ValueError(
                "The packets of an adaptive link are white, so a CDDMEqualizer cannot denoise "
                "them; its decoder has an iterative equalizer of its own. Use architecture='cnn'."
            )
        if equalizer.num_symbols != length:
            raise ValueError(
                f"equalizer takes {equalizer.num_symbols} symbols; use a CDDMEqualizer of {length} "
                "symbols, or None."
            )
        if equalizer.precision != self.precision:
            equalizer = equalizer._copy(precision=self.precision)
        return equalizer, None

    def _equalize(
        self, received: dict[str, Tensor], training: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The decoder's inputs: the estimate of each tile's symbols as pairs, and its error."""
        if self._held.spreads:
            return self.decoder._equalize(**self._despread(received, self._denoiser(training)))
        pairs, error = self.decoder._equalize(**received)
        if self.equalizer is None:
            return pairs, error
        x_hat = self._call_equalizer(received, training)
        return ops.reshape(to_pairs(x_hat), (-1, *pairs.shape[1:])), error

    def _call_equalizer(self, inputs: dict[str, Tensor], training: bool) -> Tensor:
        if self._held.equalize is None:
            return self.equalizer(**inputs)
        x_hat = self._held.equalize(*self._own_equalizers_inputs(**inputs), training=training)
        return ops.reshape(x_hat, ops.shape(inputs["y"]))

    def _denoiser(self, training: bool) -> Denoiser | None:
        if self.equalizer is not None:
            return lambda y, no: self._call_equalizer({"y": y, "no": no}, training)
        return self.channel.denoise if isinstance(self.channel, DenoisedChannel) else None

    def _choose_spreading(self, packets: Tensor, no: Tensor) -> None:
        """Unless the user has, by one trial of the channel."""
        if self._held.spreads is None:
            with _same_draws_after():
                found = named_outputs(self.channel(packets, no))
            self._held.spreads = any(found.get(name) is not None for name in ("h", "no"))

    def _transmitted(self, packets: Tensor) -> Tensor:
        if not self._held.spreads:
            return packets
        return self._spreading.spread(Split.of(self._convert("x", packets))).joined()

    def _despread(self, received: dict[str, Tensor], denoise: Denoiser | None) -> dict[str, Tensor]:
        """``received`` as it is, or for a link that spreads, in terms of the encoder's symbols."""
        if not self._held.spreads:
            return received
        pairs, error = self.decoder._equalize(**received)
        shape = -1, *received["y"].shape[1:]
        packets = Split.from_pairs(ops.reshape(pairs, (*shape, 2)))
        return despread(self._spreading, packets, ops.reshape(error, shape), denoise)

    def _own_equalizers_inputs(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
    ) -> list[Tensor]:
        """A row for each tile, with nothing left out, so that the layer needs no branches."""
        if self._held.equalize.num_inputs in (1, 2):  # It cannot be told the gains.
            y, no = zero_force(y, no, h, err_var, ops.ones((), self._rdtype))
        h = as_complex(ops.ones_like(no) if h is None else h)
        inputs = as_complex(y), no, h, ops.zeros_like(no) if err_var is None else err_var
        return [ops.reshape(x, (-1, self.encoder.symbols_per_tile)) for x in inputs]

    def _convert(self, name: str, value: Any) -> Tensor:
        if name == "images":
            return as_images(name, value, self.precision)
        return super()._convert(name, value)

    def _receive(self, packets: Tensor, no: Tensor) -> dict[str, Tensor]:
        """The decoder's inputs, each shaped like ``packets``."""
        channel = self._held.awgn if self.channel is None else self.channel
        if self._held.spreads and isinstance(channel, DenoisedChannel):
            channel = channel.bare
        if isinstance(channel, PassbandChannel) and packets.shape[1] > _PACKETS_AT_A_TIME:
            starts = range(0, packets.shape[1], _PACKETS_AT_A_TIME)
            pieces = [channel(packets[:, i : i + _PACKETS_AT_A_TIME], no) for i in starts]
            outputs = {"no": no, "y": ops.concatenate(pieces, 1)}
        else:
            outputs = {"no": no} | named_outputs(channel(packets, no))
        outputs = {
            name: self._convert(name, value) for name, value in outputs.items() if value is not None
        }
        if tuple(outputs["y"].shape[1:]) != tuple(packets.shape[1:]):
            raise ValueError(
                f"channel returned y of shape {tuple(outputs['y'].shape)} for x of shape "
                f"{tuple(packets.shape)}; they must be equal."
            )
        outputs = {
            n: ops.broadcast_to(align(n, v, packets), ops.shape(packets))
            for n, v in outputs.items()
        }
        if "h" in outputs and backend.is_eager() and not self._held.is_checked:
            check_gains(*map(to_numpy, (packets, outputs["y"], outputs["h"])))
            self._held.is_checked = True
        return outputs

    def _try_channel(self, snr_db: tuple[float, float], batch_size: int) -> None:
        """Before training, whose compiled steps can neither choose nor check."""
        shape = batch_size, 1, self.encoder.symbols_per_tile
        x = self._convert("x", np.exp(2j * np.pi * np.random.default_rng(0).random(shape)))
        no = self._convert("no", np.full((batch_size, 1, 1), 10 ** (-snr_db[1] / 10)))
        with preserved_generators(), backend.no_gradients():
            self._choose_spreading(x, no)
            self._receive(x, no)

    def _snr_at_receiver(self, snr_db: tuple[float, float], batch_size: int) -> tuple[float, float]:
        """The range ``snr_db``, behind the channel's path loss if it has one."""
        if self.channel is None:
            return snr_db
        x = self._convert("x", np.ones((batch_size, 1, self.encoder.symbols_per_tile), complex))
        no = self._convert("no", np.full((batch_size, 1, 1), 10 ** (-snr_db[1] / 10)))
        with preserved_generators(), backend.no_gradients():
            calls = [_gains(no, self._receive(x, no)) for _ in range(0, _PROBES, batch_size)]
        h, err_var = (np.array(list(map(to_numpy, column))) for column in zip(*calls, strict=True))
        return behind_path_loss(snr_db, h, err_var)

    def _distortion(self, packets: Split) -> Split:
        """What the channel adds to ``packets`` without noise, apart from a gain."""
        with _same_draws_after():
            y = Split.of(self._receive(packets.joined(), 0 * packets.real[:, :1, :1])["y"])
        gain = y.dot(packets, (1, 2)).real / nonzero(packets.dot(packets, (1, 2)).real)
        return y - packets.scaled(gain)

    def _at_design_snr(self, packets: Tensor) -> tuple[Tensor, Tensor]:
        no = self._convert("no", np.full((1, 1, 1), 10 ** (-self.design_snr_db / 10)))
        return self._equalize(self._receive(packets, no))

    def _copy(self, **changes: Any) -> Self:
        """The channel and the equalizer are shared, not copied."""
        ends = self._held.given_ends.items()
        configs = {name: keras.saving.serialize_keras_object(end) for name, end in ends}
        with own_classes(self):
            return self._twin(**configs | changes)

    def _twin(self, **changes: Any) -> Self:
        """A copy that also shares the ends that were given, and so trains them in place."""
        copy = self.from_config(self._config_of_copy() | self._references() | changes)
        copy._take_weights(self)
        return copy

    def _take_weights(self, other: "ImageChain") -> None:
        """Those of both ends, and the trained range."""
        self.encoder.set_weights(other.encoder.get_weights())
        self.decoder.set_weights(other.decoder.get_weights())
        self._record_training(other._record[0], other._record[1:])
