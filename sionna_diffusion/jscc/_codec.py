"""The encoder and decoder of deep joint source-channel coding."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_integers, check_number
from sionna_diffusion.core._fading import error_feature, zero_force
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._networks import OwnNetwork
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._planes import from_planes, to_planes
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import as_complex, as_rows, from_rows, nonzero, to_pairs
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._end import MAX_SIDE, MIN_SYMBOLS_PER_TILE, MOSAIC
from sionna_diffusion.jscc._adaptive._network import MAX_STAGES
from sionna_diffusion.jscc._adaptive._receiver import Receiver
from sionna_diffusion.jscc._adaptive._sender import Sender
from sionna_diffusion.jscc._adaptive._transform import TILE
from sionna_diffusion.jscc._cnn import ResidualCNN
from sionna_diffusion.jscc._pictures import (
    as_images,
    count_tiles,
    from_blocks,
    from_tiles,
    in_whole_tiles,
    to_blocks,
    to_tiles,
)
from sionna_diffusion.jscc._swin import SwinDecoder, SwinEncoder

_PATCH = 4
#: Brings the pixels of natural images to about unit variance.
_CONTRAST = 4.0
_TILES_AT_A_TIME = 256
_ARCHITECTURES = "cnn", "swin", "adaptive"


class _Coder(Block):
    """What both ends share: the tiles, and how many symbols each has."""

    _ADAPTIVE_END: Any

    def __init__(
        self,
        bandwidth_ratio: float = 1 / 12,
        *,
        tile_size: int = 32,
        num_channels: int | Sequence[int] = 80,
        num_blocks: int | Sequence[int] = 4,
        architecture: str = "cnn",
        network: keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.architecture = check_choice("architecture", architecture, _ARCHITECTURES)
        self.num_channels: Any
        self.num_blocks: Any
        if architecture == "cnn":
            self.num_channels = check_integer("num_channels", num_channels)
            self.num_blocks = check_integer("num_blocks", num_blocks, low=0)
            patch = _PATCH
        else:
            sizes: Any = num_channels, num_blocks
            most = 8 if architecture == "swin" else MAX_STAGES
            if architecture == "adaptive":  # A number stands for a single stage.
                num_channels, num_blocks = (np.ravel(n).tolist() for n in sizes)
            self.num_channels = check_integers("num_channels", num_channels)
            count = check_integer("The length of num_channels", len(self.num_channels), 1, most)
            self.num_blocks = check_integers("num_blocks", num_blocks, 0, count=count)
            patch = 2**count
        self.tile_size = check_integer("tile_size", tile_size, patch, 256)
        if self.tile_size % patch:
            raise ValueError(f"tile_size is {tile_size}; use a multiple of {patch}.")
        self._side, values = self.tile_size // patch, 3 * self.tile_size**2
        ratio = check_number("bandwidth_ratio", bandwidth_ratio, 1 / values, 4)
        self.symbols_per_tile = round(ratio * values)
        self.bandwidth_ratio = self.symbols_per_tile / values
        #: Symbols at each position; the last is sent for only some positions if they do not divide.
        self._depth = -(-self.symbols_per_tile // self._side**2)
        self.network = network
        if architecture == "adaptive":
            self._check_adaptive()
            sizes = self.symbols_per_tile, self._rdtype, self.num_channels, self.num_blocks
            self._code = self._ADAPTIVE_END(self, *sizes)
        elif network is None:
            self._network = self._make_network(Weights(self))
        else:
            self._own = self._adopt(network, (self.tile_size, self.tile_size, 3))

    @property
    def latent_shape(self) -> tuple[int, int]:
        """The height and width of the planes that a tile's symbols fill, one after the other."""
        return self._side, self._side

    def num_symbols(self, height: int, width: int) -> int:
        """Counts the symbols of one image, after its edges are padded to whole tiles."""
        most = MAX_SIDE if self.architecture == "adaptive" else math.inf
        sides = check_integer("height", height, 1, most), check_integer("width", width, 1, most)
        return math.prod(count_tiles(*sides, self.tile_size)) * self.symbols_per_tile

    def _check_adaptive(self) -> None:
        if self.tile_size != TILE or self.network is not None:
            raise ValueError(
                f"architecture is 'adaptive', which needs tile_size={TILE} and takes no network of "
                "your own."
            )
        if self.symbols_per_tile < MIN_SYMBOLS_PER_TILE:
            raise ValueError(
                f"bandwidth_ratio is {self.bandwidth_ratio:.4g}; the adaptive architecture needs "
                f"at least {MIN_SYMBOLS_PER_TILE}/{3 * TILE**2} for its header."
            )

    def _make_network(self, weights: Weights) -> Callable[[Tensor], Tensor]:
        raise NotImplementedError

    def _adopt(self, network: keras.Layer, tile: tuple[int, ...]) -> OwnNetwork:
        raise NotImplementedError

    @backend.untraced
    def _adaptively(self, *arrays: Tensor, **options: Any) -> Tensor:
        """Outside PyTorch's compiler, which would take minutes for each size of batch."""
        return backend.recomputed(functools.partial(self._code, **options))(*arrays)

    def _in_chunks(self, function: Any, *arrays: Tensor) -> Tensor:
        return backend.map_chunks(backend.recomputed(function), arrays, _TILES_AT_A_TIME)


@register
class ImageEncoder(_Coder):
    """Turns images into complex symbols of unit power.

    An image is cut into tiles, and is sent as one packet of ``symbols_per_tile`` symbols for each.
    The CNN and the Swin Transformer code each tile alone, in a packet whose mean power is exactly
    1. The adaptive architecture shares all packets among the tiles, and gives more symbols to tiles
    with more detail. Its mean power is exactly 1 over the image, and the side information that the
    decoder needs travels in the packets.

    Parameters
    ----------
    bandwidth_ratio : float
        Symbols for each of an image's ``height * width * 3`` values. The attribute of this name
        is the ratio reached on whole tiles; `num_symbols` counts for any image.
    tile_size : int
        A multiple of the network's patch, at most 256. The adaptive architecture needs 32.
    num_channels, num_blocks : int, or for "swin" and "adaptive" one for each stage
        Width and depth of the network.
    architecture : "cnn", "swin" or "adaptive"
        The CNN works on patches of 4 by 4 pixels. Each stage of the Swin Transformer doubles the
        patch, from 2 by 2; see `swin_configuration`. The adaptive one is for photographs. It is a
        transform code with a U-Net of up to four stages at each end, and works even untrained.
    network : Keras layer ``(tiles [n, size, size, 3]) -> [n, symbols_per_tile, 2]``, optional
        Your own network, which replaces the built-in architectures. It takes values from 0 to 1,
        and returns the real and imaginary parts of symbols, which are then scaled to unit power.

    Input
    -----
    images : [..., height, width, 3], floats from 0 to 1, or uint8

    Output
    ------
    x : [..., num_symbols(height, width)], complex
    """

    _ADAPTIVE_END = Sender

    def call(self, images: Tensor) -> Tensor:
        count = self.num_symbols(*images.shape[-3:-1])
        if self.architecture == "adaptive":
            pairs = self._adaptively(in_whole_tiles(images, TILE)[:, None])
        else:
            pairs = self._in_chunks(self._encode, to_tiles(images, self.tile_size))
        x = Split.from_pairs(pairs).map(ops.reshape, (-1, count))
        return from_rows(x.joined(), images, 3)

    def compute_output_spec(self, images: Tensor) -> Tensor:
        """Complex, with the symbols along the last axis."""
        return keras.KerasTensor(
            (*images.shape[:-3], self.num_symbols(*images.shape[-3:-1])), self._cdtype
        )

    def _convert(self, name: str, value: Any) -> Tensor:
        return as_images(name, value, self.precision)

    def _make_network(self, weights: Weights) -> Callable[[Tensor], Tensor]:
        sizes = self.num_channels, self.num_blocks
        if self.architecture == "swin":
            return SwinEncoder(weights, 2 * self._depth, self.tile_size, *sizes)
        network = ResidualCNN(weights, 3 * _PATCH**2, 2 * self._depth, self._side, *sizes)
        return lambda tiles: network(to_blocks(tiles, _PATCH))

    def _adopt(self, network: keras.Layer, tile: tuple[int, ...]) -> OwnNetwork:
        return OwnNetwork("encoder", network, {"tiles": tile}, (self.symbols_per_tile, 2))

    def _encode(self, tiles: Tensor, dtype: str = "float32", training: bool = False) -> Tensor:
        """Pairs ``[count, symbols_per_tile, 2]``, one plane of positions after the other."""
        if self.architecture == "adaptive":
            return self._code(ops.reshape(tiles, (-1, *MOSAIC, 3)), dtype)
        if self.network is None:
            planes = self._network(ops.cast(_CONTRAST * (tiles - 0.5), dtype))
            pairs = from_planes(ops.cast(planes, tiles.dtype), self.symbols_per_tile)
        else:
            pairs = self._own(tiles, training=training)
        return pairs * ops.rsqrt(nonzero(2 * ops.mean(pairs * pairs, (1, 2), keepdims=True)))


@register
class ImageDecoder(_Coder):
    """Turns the noisy symbols of an `ImageEncoder` back into images.

    Parameters
    ----------
    bandwidth_ratio, tile_size, num_channels, num_blocks, architecture : as for `ImageEncoder`
    use_gains : bool
        Tell the network how reliable each symbol is after MMSE equalization. If False, as in the
        papers, it knows only the mean reliability over the tile, or for "adaptive" over the image.
    network : Keras layer ``(x [n, symbols_per_tile, 2], error) -> [n, size, size, 3]``, optional
        Your own network. ``x`` holds the real and imaginary parts of the equalized symbols, and
        ``error`` ``[n, symbols_per_tile, 1]`` holds their error variance. The network may take
        ``x`` alone.

    Input
    -----
    y : [..., num_symbols(height, width)], complex
    no, h, err_var : as for `DiffusionReceiver`
    size : (height, width), by keyword
        The default is one tile.

    Output
    ------
    images : [..., height, width, 3], from 0 to 1
    """

    _ADAPTIVE_END = Receiver

    def __init__(
        self,
        bandwidth_ratio: float = 1 / 12,
        *,
        tile_size: int = 32,
        num_channels: int | Sequence[int] = 80,
        num_blocks: int | Sequence[int] = 4,
        architecture: str = "cnn",
        use_gains: bool = True,
        network: keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        sizes: dict[str, Any] = {"num_channels": num_channels, "num_blocks": num_blocks}
        sizes |= {"tile_size": tile_size, "architecture": architecture}
        super().__init__(bandwidth_ratio, network=network, **sizes, **kwargs)
        self.use_gains = check_choice("use_gains", use_gains, (False, True))

    def call(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None, *, size: Any = None
    ) -> Tensor:
        height, width = self._size(size)
        as_rows("y", as_complex(y), self.num_symbols(height, width))
        return from_rows(self._images(*self._equalize(y, no, h, err_var), height, width), y)

    def compute_output_spec(self, y: Tensor, *args: Any, size: Any = None, **kwargs: Any) -> Tensor:
        """Real images."""
        return keras.KerasTensor((*y.shape[:-1], *self._size(size), 3), self._rdtype)

    def _size(self, size: Any) -> tuple[int, ...]:
        if size is None:
            return self.tile_size, self.tile_size
        return (
            tuple(size)
            if isinstance(size, tuple) and len(size) == 2
            else check_integers("size", size, count=2)
        )

    def _make_network(self, weights: Weights) -> Callable[[Tensor], Tensor]:
        sizes = self.num_channels, self.num_blocks
        if self.architecture == "swin":
            return SwinDecoder(weights, 3 * self._depth, self.tile_size, *sizes)
        network = ResidualCNN(weights, 3 * self._depth, 3 * _PATCH**2, self._side, *sizes)
        return lambda planes: from_blocks(network(planes), _PATCH)

    def _adopt(self, network: keras.Layer, tile: tuple[int, ...]) -> OwnNetwork:
        inputs = {"x": (self.symbols_per_tile, 2), "error": (self.symbols_per_tile, 1)}
        return OwnNetwork("decoder", network, inputs, tile)

    def _equalize(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """The MMSE estimate as pairs, and its error ``[count, symbols_per_tile, 1]``."""
        y, no = zero_force(y, no, h, err_var, ops.ones((), self._rdtype))
        gain = ops.broadcast_to(1 / (1 + no), ops.shape(y))[..., None]
        shape = -1, self.symbols_per_tile
        return ops.reshape(to_pairs(y) * gain, (*shape, 2)), ops.reshape(1 - gain, (*shape, 1))

    def _images(self, pairs: Tensor, error: Tensor, height: int, width: int) -> Tensor:
        if self.architecture == "adaptive":
            shape = 1, *(TILE * count for count in count_tiles(height, width, TILE))
            images = self._adaptively(pairs, error, shape=shape, use_gains=self.use_gains)
            return ops.clip(images[:, 0, :height, :width], 0, 1)
        tiles = self._in_chunks(self._decode, pairs, error)
        return from_tiles(ops.clip(tiles, 0, 1), height, width)

    def _decode(
        self, pairs: Tensor, error: Tensor, dtype: str = "float32", training: bool = False
    ) -> Tensor:
        if self.architecture == "adaptive":
            pieces = self._code(pairs, error, MOSAIC, self.use_gains, dtype)
            return ops.reshape(pieces, (-1, MOSAIC[0] * MOSAIC[1], MOSAIC[2], 3))
        if not self.use_gains:
            error = ops.broadcast_to(ops.mean(error, 1, keepdims=True), ops.shape(error))
        if self.network is not None:
            return self._own(pairs, error, training=training)
        features = ops.concatenate([1.5 * pairs, error_feature(error)], -1)
        planes = ops.cast(to_planes(features, *self.latent_shape), dtype)
        return ops.cast(self._network(planes), pairs.dtype) / _CONTRAST + 0.5
