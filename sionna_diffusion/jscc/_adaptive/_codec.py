"""The adaptive codec as a link sees it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._class_fit import fit_classes
from sionna_diffusion.jscc._adaptive._network import MAX_STAGES
from sionna_diffusion.jscc._adaptive._receiver import Receiver, Rounds
from sionna_diffusion.jscc._adaptive._sender import Sender
from sionna_diffusion.jscc._adaptive._transform import TILE
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._interface import Codec, at_unit_power, check_stages
from sionna_diffusion.jscc._pictures import count_tiles, in_whole_tiles

#: The header of a picture of one tile takes 36 symbols, and its means up to 3.
_MIN_SYMBOLS_PER_TILE = 40
#: A picture to train on: this many crops, of this height and width.
MOSAIC = 4, 96, 96
_MAX_TILES_FOR_CLASSES = 120_000
_DENOISING_ROUNDS = 3


class AdaptiveCodec(Codec):
    """Shares a picture's symbols and power among its tiles. An example is a column of crops."""

    crop_size = MOSAIC[1]
    max_side = 2**16
    spreads = True
    is_traced = False  # Compiling would take minutes for each size of batch.

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.tile_size != TILE or self._own_layer is not None:
            raise ValueError(
                f"architecture is 'adaptive', which needs tile_size={TILE} and takes no network of "
                "your own."
            )
        if self.symbols_per_tile < _MIN_SYMBOLS_PER_TILE:
            raise ValueError(
                f"bandwidth_ratio is {self.bandwidth_ratio:.4g}; the adaptive architecture needs "
                f"at least {_MIN_SYMBOLS_PER_TILE}/{3 * TILE**2} for its header."
            )

    def _checked_sizes(self, num_channels: Any, num_blocks: Any) -> tuple[Any, Any, int]:
        """A number stands for a single stage."""
        channels, blocks = (np.ravel(n).tolist() for n in (num_channels, num_blocks))
        return check_stages(channels, blocks, MAX_STAGES)

    def add_encoder(self, owner: keras.Layer) -> None:
        self._sender = Sender(owner, self.symbols_per_tile, self.num_channels, self.num_blocks)

    def add_decoder(self, owner: keras.Layer) -> None:
        self._receiver = Receiver(owner, self.symbols_per_tile, self.num_channels, self.num_blocks)

    @backend.untraced
    def encode(self, images: Tensor) -> Tensor:
        return backend.recomputed(self._sender)(in_whole_tiles(images, TILE)[:, None])

    @backend.untraced
    def decode(self, pairs: Tensor, error: Tensor, size: Sequence[int], use_gains: bool) -> Tensor:
        height, width = size
        shape = 1, *(TILE * count for count in count_tiles(height, width, TILE))
        rounds = Rounds(use_gains * (_DENOISING_ROUNDS if self.denoises else 1), self.distortion_of)
        receive = functools.partial(self._receiver, shape=shape, rounds=rounds)
        return ops.clip(backend.recomputed(receive)(pairs, error)[:, 0, :height, :width], 0, 1)

    def draw_examples(self, crops: Crops, rng: np.random.Generator, num_tiles: int) -> np.ndarray:
        count = max(round(num_tiles * TILE**2 / math.prod(MOSAIC)), 1)
        pieces = crops.draw(rng, count * MOSAIC[0])
        # Photographs to train on are few, and their detail looks much the same at any angle.
        turned = [np.rot90(piece, int(rng.integers(4))) for piece in pieces]
        return np.reshape(turned, (count, -1, MOSAIC[2], 3))

    def encode_examples(self, examples: Tensor, dtype: str, training: bool) -> Tensor:
        return self._sender(ops.reshape(examples, (-1, *MOSAIC, 3)), dtype)

    def decode_examples(
        self, pairs: Tensor, error: Tensor, use_gains: bool, dtype: str, training: bool
    ) -> Tensor:
        pieces = self._receiver(pairs, error, MOSAIC, Rounds(int(use_gains)), dtype)
        return ops.reshape(pieces, (-1, MOSAIC[0] * MOSAIC[1], MOSAIC[2], 3))

    def start_training(self, decoder: Self, crops: Crops, num_tiles: int, verbose: bool) -> None:
        """Learns the classes. A resumed run finds the same ones."""
        count = min(num_tiles, _MAX_TILES_FOR_CLASSES)
        examples = self.draw_examples(crops, np.random.default_rng(0), count)
        table = fit_classes(self._sender, examples.reshape(-1, *MOSAIC, 3), verbose)
        self._sender.classes.table.assign(table)
        decoder._receiver.classes.table.assign(table)

    def adjuster(self, images: Tensor, pairs: Tensor) -> Callable[[Tensor], Tensor]:
        in_packets = self._sender.analog_changes(in_whole_tiles(images, TILE)[:, None])
        return lambda change: at_unit_power(pairs + in_packets(change), (1, 2, 3))
