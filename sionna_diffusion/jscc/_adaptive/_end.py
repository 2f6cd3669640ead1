"""What the two ends share.

Pictures are ``[batch, pieces, height, width, 3]``, in whole tiles. The pieces of one picture share
its symbols and its power. A photograph is one piece, and training joins crops of several.
"""

import math
from collections.abc import Sequence

import keras

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import pad_last
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._classes import Choice, Classes
from sionna_diffusion.jscc._adaptive._header import Header, header_length
from sionna_diffusion.jscc._adaptive._slots import SlotValues, SymbolSlots, assign_slots
from sionna_diffusion.jscc._adaptive._transform import NUM_MEANS, Transform
from sionna_diffusion.jscc._spreading import Spreading


class End:
    """What both ends must agree on."""

    def __init__(
        self,
        owner: keras.Layer,
        symbols_per_tile: int,
        channels: Sequence[int],
        num_blocks: Sequence[int],
    ) -> None:
        dtype = owner._rdtype
        self._length, self._dtype = symbols_per_tile, dtype
        self.classes, self._transform = Classes(owner, dtype), Transform(dtype)
        self._header, self._values = Header(dtype), SlotValues(dtype)
        self._spreading = Spreading(dtype)
        self._add_network(Weights(owner), channels, num_blocks)

    def _add_network(
        self, weights: Weights, channels: Sequence[int], num_blocks: Sequence[int]
    ) -> None:
        raise NotImplementedError

    def _header_slots(self, num_tiles: int) -> int:
        """The header takes the same first symbols of every tile; this many real values."""
        return 2 * math.ceil(header_length(num_tiles) / (2 * num_tiles))

    def _slots_per_tile(self, num_tiles: int) -> int:
        return 2 * self._length - self._header_slots(num_tiles)

    def _frame(self, header: Tensor, values: Tensor, num_tiles: int) -> Tensor:
        """``[batch, tiles, 2 * symbols_per_tile]``: in each row some header, and a tile's slots."""
        width = self._header_slots(num_tiles)
        header = pad_last(header, 0, num_tiles * width - header.shape[1])
        header = ops.reshape(header, (-1, num_tiles, width))
        values = ops.reshape(values, (-1, num_tiles, self._slots_per_tile(num_tiles)))
        return ops.concatenate([header, values], 2)

    def _symbols(self, frame: Tensor) -> Split:
        """The frame as complex symbols, which are yet to be spread."""
        return Split.from_pairs(ops.reshape(frame, (-1, frame.shape[1], self._length, 2)))

    def _layout(
        self, table: Tensor, choice: Choice, grid: tuple[int, int]
    ) -> tuple[SymbolSlots, Tensor, Tensor]:
        """The slots; and on each piece's grid of tiles, the levels of the means and the classes."""
        of_means, classes = self.classes.levels_of_means(choice, grid), choice.classes
        count = self._slots_per_tile(classes.shape[1])
        slots = assign_slots(of_means, table, classes, self.classes.widths, count)
        return (
            slots,
            ops.reshape(of_means, (-1, *grid, NUM_MEANS)),
            ops.reshape(classes, (-1, *grid)),
        )


def for_pieces(value: Tensor, num_pieces: int, dtype: str) -> Tensor:
    """A number for each picture as ``[batch * pieces, 1, 1, 1]``."""
    value = ops.tile(ops.reshape(value, (-1, 1)), (1, num_pieces))
    return ops.cast(ops.reshape(value, (-1, 1, 1, 1)), dtype)
