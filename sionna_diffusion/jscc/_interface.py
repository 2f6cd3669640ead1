"""The interface of the two codecs: the one that codes each tile alone, and the adaptive one."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras
import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_integer, check_integers, check_number
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import nonzero
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._crops import Crops


class Codec(abc.ABC):
    """How images become symbols, and symbols images. Each end of a link has its own.

    Symbols are pairs ``[count, symbols_per_tile, 2]``, with a row for each tile of each image.
    `encode` and `decode` take images of any size in bounded memory. Their twins for training take
    the examples of `draw_examples`, and run the network in ``dtype``.
    """

    #: The side of the crops from which examples are made.
    crop_size: int
    max_side = math.inf
    #: Whether it spreads the symbols itself, which leaves a link nothing to spread or to denoise.
    spreads = False
    #: Whether PyTorch's compiler may trace it.
    is_traced = True
    #: Whether a decoder takes further rounds. A link may tell it what its channel adds to packets.
    denoises = False
    distortion_of: Callable[[Split], Split] | None = None

    def __init__(
        self,
        architecture: str,
        bandwidth_ratio: float,
        tile_size: int,
        num_channels: Any,
        num_blocks: Any,
        network: keras.Layer | None,
    ) -> None:
        self._architecture, self._own_layer = architecture, network
        self.num_channels, self.num_blocks, patch = self._checked_sizes(num_channels, num_blocks)
        self.tile_size = check_integer("tile_size", tile_size, patch, 256)
        if self.tile_size % patch:
            raise ValueError(f"tile_size is {tile_size}; use a multiple of {patch}.")
        #: Of the planes that a tile's symbols fill.
        self.side, values = self.tile_size // patch, 3 * self.tile_size**2
        ratio = check_number("bandwidth_ratio", bandwidth_ratio, 1 / values, 4)
        self.symbols_per_tile = round(ratio * values)
        self.bandwidth_ratio = self.symbols_per_tile / values

    @abc.abstractmethod
    def _checked_sizes(self, num_channels: Any, num_blocks: Any) -> tuple[Any, Any, int]:
        """Both in plain form, and the side of the network's coarsest patch."""

    @abc.abstractmethod
    def add_encoder(self, owner: keras.Layer) -> None:
        """Adds the weights for encoding to ``owner``."""

    @abc.abstractmethod
    def add_decoder(self, owner: keras.Layer) -> None:
        """Adds the weights for decoding to ``owner``."""

    @abc.abstractmethod
    def encode(self, images: Tensor) -> Tensor:
        """The symbols of ``[..., height, width, 3]``."""

    @abc.abstractmethod
    def decode(self, pairs: Tensor, error: Tensor, size: Sequence[int], use_gains: bool) -> Tensor:
        """``[batch, *size, 3]`` from 0 to 1, from MMSE estimates and their error."""

    @abc.abstractmethod
    def draw_examples(self, crops: Crops, rng: np.random.Generator, num_tiles: int) -> np.ndarray:
        """Images to train on, which together have about so many tiles."""

    @abc.abstractmethod
    def encode_examples(self, examples: Tensor, dtype: str, training: bool) -> Tensor:
        """Their symbols."""

    @abc.abstractmethod
    def decode_examples(
        self, pairs: Tensor, error: Tensor, use_gains: bool, dtype: str, training: bool
    ) -> Tensor:
        """The examples again, not clipped."""

    @abc.abstractmethod
    def start_training(self, decoder: Self, crops: Crops, num_tiles: int, verbose: bool) -> None:
        """Sets what no gradient teaches, in this untrained encoder and in its decoder."""

    @abc.abstractmethod
    def adjuster(self, images: Tensor, pairs: Tensor) -> Callable[[Tensor], Tensor]:
        """From a change to the changed ``pairs`` of ``images``, at the same power.

        The change and the pairs are ``[batch, tiles, symbols_per_tile, 2]``.
        """


def check_stages(num_channels: Any, num_blocks: Any, most: int) -> tuple[Any, Any, int]:
    """`Codec._checked_sizes` for a network of at most so many stages."""
    channels = check_integers("num_channels", num_channels)
    count = check_integer("The length of num_channels", len(channels), 1, most)
    return channels, check_integers("num_blocks", num_blocks, 0, count=count), 2**count


def at_unit_power(pairs: Tensor, axes: tuple[int, ...]) -> Tensor:
    """``pairs`` scaled to a mean power of 1 over ``axes``, which include the last."""
    return pairs * ops.rsqrt(nonzero(2 * ops.mean(pairs * pairs, axes, keepdims=True)))
