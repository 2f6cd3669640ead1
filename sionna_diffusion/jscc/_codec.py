"""The encoder and decoder of deep joint source-channel coding."""

import math
from collections.abc import Sequence
from typing import Any

import keras

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_integers
from sionna_diffusion.core._fading import zero_force
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import as_complex, as_rows, from_rows, to_pairs
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._codec import AdaptiveCodec
from sionna_diffusion.jscc._coded._codec import CodedCodec
from sionna_diffusion.jscc._coded._design import check_design_snr
from sionna_diffusion.jscc._interface import Codec
from sionna_diffusion.jscc._pictures import as_images, count_tiles
from sionna_diffusion.jscc._tile_codec import TileCodec

_CODECS: dict[str, type[Codec]] = {"cnn": TileCodec, "swin": TileCodec, "adaptive": AdaptiveCodec}


class _Coder(Block):
    """What both ends share: the codec, its tiles, and how many symbols each has."""

    _FORMAT_VERSION = 2

    def __init__(
        self,
        bandwidth_ratio: float = 1 / 12,
        *,
        tile_size: int = 32,
        num_channels: int | Sequence[int] = 80,
        num_blocks: int | Sequence[int] = 4,
        architecture: str = "cnn",
        design_snr_db: float | None = None,
        network: keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.architecture = check_choice("architecture", architecture, _CODECS)
        arguments = architecture, bandwidth_ratio, tile_size, num_channels, num_blocks, network
        self.design_snr_db = check_design_snr(design_snr_db, architecture)
        if self.design_snr_db is None:
            self._codec = codec = _CODECS[architecture](*arguments)
        else:
            self._codec = codec = CodedCodec(*arguments, design_snr_db=self.design_snr_db)
        self.bandwidth_ratio, self.symbols_per_tile = codec.bandwidth_ratio, codec.symbols_per_tile
        self.num_channels, self.num_blocks = codec.num_channels, codec.num_blocks
        self.tile_size, self.network = codec.tile_size, network
        self._add_network()

    @property
    def latent_shape(self) -> tuple[int, int]:
        """The height and width of the planes that a tile's symbols fill, one after the other."""
        return self._codec.side, self._codec.side

    def num_symbols(self, height: int, width: int) -> int:
        """Counts the symbols of one image, after its edges are padded to whole tiles."""
        most = self._codec.max_side
        sides = check_integer("height", height, 1, most), check_integer("width", width, 1, most)
        return math.prod(count_tiles(*sides, self.tile_size)) * self.symbols_per_tile

    def _add_network(self) -> None:
        raise NotImplementedError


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
    design_snr_db : float from -3 to 25, optional
        For "adaptive": the Es/N0 that the transmitter is told; see `ImageLink`.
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

    def call(self, images: Tensor) -> Tensor:
        count = self.num_symbols(*images.shape[-3:-1])
        x = Split.from_pairs(self._codec.encode(images)).map(ops.reshape, (-1, count))
        return from_rows(x.joined(), images, 3)

    def compute_output_spec(self, images: Tensor) -> Tensor:
        """Complex, with the symbols along the last axis."""
        return keras.KerasTensor(
            (*images.shape[:-3], self.num_symbols(*images.shape[-3:-1])), self._cdtype
        )

    def _convert(self, name: str, value: Any) -> Tensor:
        return as_images(name, value, self.precision)

    def _add_network(self) -> None:
        self._codec.add_encoder(self)


@register
class ImageDecoder(_Coder):
    """Turns the noisy symbols of an `ImageEncoder` back into images.

    Parameters
    ----------
    bandwidth_ratio, tile_size, num_channels, num_blocks, architecture, design_snr_db
        As for `ImageEncoder`.
    use_gains : bool
        Tell the network how reliable each symbol is after MMSE equalization. If False, as in the
        papers, it knows only the mean reliability over the tile, or for "adaptive" over the image.
    denoise : bool
        For "adaptive" with ``use_gains``: let what is known about pictures denoise the symbols in
        three rounds, not one. Each takes off some of what faded symbols leak into the others.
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

    def __init__(
        self,
        bandwidth_ratio: float = 1 / 12,
        *,
        tile_size: int = 32,
        num_channels: int | Sequence[int] = 80,
        num_blocks: int | Sequence[int] = 4,
        architecture: str = "cnn",
        design_snr_db: float | None = None,
        use_gains: bool = True,
        denoise: bool = False,
        network: keras.Layer | None = None,
        **kwargs: Any,
    ) -> None:
        sizes: dict[str, Any] = {"num_channels": num_channels, "num_blocks": num_blocks}
        sizes |= {
            "tile_size": tile_size,
            "architecture": architecture,
            "design_snr_db": design_snr_db,
        }
        super().__init__(bandwidth_ratio, network=network, **sizes, **kwargs)
        self.use_gains = check_choice("use_gains", use_gains, (False, True))
        self.denoise = check_choice("denoise", denoise, (False, True))
        if denoise and not self._codec.spreads:
            raise ValueError("denoise needs architecture='adaptive'; give others an equalizer.")
        self._codec.denoises = denoise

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

    def _add_network(self) -> None:
        self._codec.add_decoder(self)

    def _equalize(
        self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """The MMSE estimate as pairs, and its error ``[count, symbols_per_tile, 1]``."""
        y, no = zero_force(y, no, h, err_var, ops.ones((), self._rdtype))
        gain = ops.broadcast_to(1 / (1 + no), ops.shape(y))[..., None]
        shape = -1, self.symbols_per_tile
        return ops.reshape(to_pairs(y) * gain, (*shape, 2)), ops.reshape(1 - gain, (*shape, 1))

    def _images(self, pairs: Tensor, error: Tensor, height: int, width: int) -> Tensor:
        return self._codec.decode(pairs, error, (height, width), self.use_gains)
