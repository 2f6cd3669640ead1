"""The codec that codes each tile alone: by the CNN, the Swin Transformer, or a user's network."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._fading import error_feature
from sionna_diffusion.core._networks import OwnNetwork
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._planes import from_planes, to_planes
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._cnn import ResidualCNN
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._interface import Codec, at_unit_power, check_stages
from sionna_diffusion.jscc._pictures import from_blocks, from_tiles, to_blocks, to_tiles
from sionna_diffusion.jscc._swin import SwinDecoder, SwinEncoder

_PATCH = 4
_MAX_SWIN_STAGES = 8
#: Brings the pixels of natural images to about unit variance.
_CONTRAST = 4.0
_TILES_AT_A_TIME = 256


class TileCodec(Codec):
    """Sends each tile as a packet of unit power. Its examples are single tiles."""

    _network: Callable[..., Tensor]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.crop_size, self._tile = self.tile_size, (self.tile_size, self.tile_size, 3)
        #: Symbols at each position; the last is sent for only some positions if they do not divide.
        self._depth = -(-self.symbols_per_tile // self.side**2)

    def _checked_sizes(self, num_channels: Any, num_blocks: Any) -> tuple[Any, Any, int]:
        if self._architecture == "swin":
            return check_stages(num_channels, num_blocks, _MAX_SWIN_STAGES)
        channels = check_integer("num_channels", num_channels)
        return channels, check_integer("num_blocks", num_blocks, low=0), _PATCH

    def add_encoder(self, owner: keras.Layer) -> None:
        sizes, outputs = (self.num_channels, self.num_blocks), 2 * self._depth
        if self._own_layer is not None:
            pairs = self.symbols_per_tile, 2
            self._network = OwnNetwork("encoder", self._own_layer, {"tiles": self._tile}, pairs)
        elif self._architecture == "swin":
            self._network = SwinEncoder(Weights(owner), outputs, self.tile_size, *sizes)
        else:
            cnn = ResidualCNN(Weights(owner), 3 * _PATCH**2, outputs, self.side, *sizes)
            self._network = lambda tiles: cnn(to_blocks(tiles, _PATCH))

    def add_decoder(self, owner: keras.Layer) -> None:
        sizes, inputs = (self.num_channels, self.num_blocks), 3 * self._depth
        if self._own_layer is not None:
            shapes = {"x": (self.symbols_per_tile, 2), "error": (self.symbols_per_tile, 1)}
            self._network = OwnNetwork("decoder", self._own_layer, shapes, self._tile)
        elif self._architecture == "swin":
            self._network = SwinDecoder(Weights(owner), inputs, self.tile_size, *sizes)
        else:
            cnn = ResidualCNN(Weights(owner), inputs, 3 * _PATCH**2, self.side, *sizes)
            self._network = lambda planes: from_blocks(cnn(planes), _PATCH)

    def encode(self, images: Tensor) -> Tensor:
        return _in_chunks(self.encode_examples, to_tiles(images, self.tile_size))

    def decode(self, pairs: Tensor, error: Tensor, size: Sequence[int], use_gains: bool) -> Tensor:
        decode = functools.partial(self.decode_examples, use_gains=use_gains)
        return from_tiles(ops.clip(_in_chunks(decode, pairs, error), 0, 1), *size)

    def draw_examples(self, crops: Crops, rng: np.random.Generator, num_tiles: int) -> np.ndarray:
        return crops.draw(rng, num_tiles)

    def encode_examples(
        self, examples: Tensor, dtype: str = "float32", training: bool = False
    ) -> Tensor:
        if self._own_layer is None:
            planes = self._network(ops.cast(_CONTRAST * (examples - 0.5), dtype))
            pairs = from_planes(ops.cast(planes, examples.dtype), self.symbols_per_tile)
        else:
            pairs = self._network(examples, training=training)
        return at_unit_power(pairs, (1, 2))

    def decode_examples(
        self,
        pairs: Tensor,
        error: Tensor,
        use_gains: bool,
        dtype: str = "float32",
        training: bool = False,
    ) -> Tensor:
        if not use_gains:
            error = ops.broadcast_to(ops.mean(error, 1, keepdims=True), ops.shape(error))
        if self._own_layer is not None:
            return self._network(pairs, error, training=training)
        features = ops.concatenate([1.5 * pairs, error_feature(error)], -1)
        planes = ops.cast(to_planes(features, self.side, self.side), dtype)
        return ops.cast(self._network(planes), pairs.dtype) / _CONTRAST + 0.5

    def start_training(self, decoder: Self, crops: Crops, num_tiles: int, verbose: bool) -> None:
        """Gradients teach it everything."""

    def adjuster(self, images: Tensor, pairs: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda change: at_unit_power(pairs + change, (2, 3))


def _in_chunks(function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
    return backend.map_chunks(backend.recomputed(function), arrays, _TILES_AT_A_TIME)
