"""From noisy packets to pictures."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._classes import scale_of
from sionna_diffusion.jscc._adaptive._end import End, for_pieces
from sionna_diffusion.jscc._adaptive._header import Reading, header_length
from sionna_diffusion.jscc._adaptive._restorer import Restorer
from sionna_diffusion.jscc._adaptive._slots import SymbolSlots
from sionna_diffusion.jscc._adaptive._transform import (
    NUM_COEFFICIENTS,
    NUM_MEANS,
    TILE,
    across_tiles,
)
from sionna_diffusion.jscc._adaptive._windows import in_windows
from sionna_diffusion.jscc._despreading import Despreader

#: Where the header is lost, the classes tell nothing, and the slope would reach 1.
_STEEPEST = 0.95
#: In this noise, half of the distortion that an estimate predicts is real. Other peaks are noise.
_HALF_CANCELLED = 0.08


class Rounds(NamedTuple):
    """How often the symbols are denoised, and what the channel would add to their estimate."""

    num_rounds: int
    distortion_of: Callable[[Split], Split] | None = None


class Receiver(End):
    """Reads the header, estimates each coefficient alone, and lets a network improve on that."""

    def _add_network(
        self, weights: Weights, channels: Sequence[int], num_blocks: Sequence[int]
    ) -> None:
        self._restorer = Restorer(weights, channels, num_blocks, self.classes, self._transform)

    def __call__(
        self,
        pairs: Tensor,
        error: Tensor,
        shape: Sequence[int],
        rounds: Rounds,
        dtype: str = "float32",
    ) -> Tensor:
        """Pictures of ``shape`` ``(pieces, height, width)``, from MMSE estimates and errors."""
        num_pieces, height, width = shape
        grid = height // TILE, width // TILE
        num_tiles, table = num_pieces * math.prod(grid), self.classes.levels()
        packets = Split.from_pairs(ops.reshape(pairs, (-1, num_tiles, self._length, 2)))
        arrived = Despreader(self._spreading, packets, ops.reshape(error, (-1, *packets.shape[1:])))
        header, _, variance = self._parts(arrived)
        reading = self._header.read(header, variance, num_tiles)
        slots, *layout = self._layout(table, reading.choice, grid)
        shares, variance = self._estimate(arrived, reading, slots, rounds)
        x = backend.sum_into(shares, slots.source, num_tiles * NUM_COEFFICIENTS)
        x = ops.reshape(x, (-1, *grid, NUM_COEFFICIENTS))
        scale, variance = (
            for_pieces(value, num_pieces, self._dtype)
            for value in (scale_of(reading.choice.scale, self._dtype), ops.minimum(variance, 5))
        )

        def restored(x: Tensor, means: Tensor, of_means: Tensor, classes: Tensor) -> Tensor:
            x = ops.concatenate([means, x[..., NUM_MEANS:]], 3)
            levels = ops.concatenate([of_means, ops.take(table, classes, 0)], 3)
            return self._restorer(x, levels, scale, variance, dtype)

        arrays = x, across_tiles(x[..., :NUM_MEANS], inverse=True), *layout
        images = in_windows(restored, arrays, grid, self._restorer.margin, "Decoding")
        return ops.reshape(images, (-1, *shape, 3))

    def _estimate(
        self, arrived: Despreader, reading: Reading, slots: SymbolSlots, rounds: Rounds
    ) -> tuple[Tensor, Tensor]:
        """Each slot's share of its coefficient, and the noise of a real value."""
        (header, y, variance), trust = self._parts(arrived), _trust(reading, slots)

        def denoise(header: Tensor, y: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
            gain = ops.maximum(ops.mean(header * reading.values, 1, keepdims=True), 1e-3)
            variance = variance / ops.stop_gradient(gain * gain)
            return gain, variance, *self._values.denoise(y / gain, variance, slots.role)

        gain, noise, values, slopes = denoise(header, y, variance)
        for _ in range(rounds.num_rounds):
            # A round of expectation propagation: what the classes tell of the values is taken
            # off, so that less of it leaks from faded symbols into the others.
            num_tiles = arrived.y.shape[1]
            known = self._frame(gain * reading.values, y + trust * (gain * values - y), num_tiles)
            total = ops.sum(1 + trust * (slopes - 1), 1, keepdims=True)[..., None]
            slope = ops.minimum(total / (2 * self._length * num_tiles), _STEEPEST)
            if rounds.distortion_of is not None:
                distortion = rounds.distortion_of(self._spreading.spread(self._symbols(known)))
                arrived.cancel(
                    distortion.scaled(1 / (1 + ops.square(noise[..., None] / _HALF_CANCELLED)))
                )
            arrived.improve(self._symbols(known) - arrived.y, 1 - slope)
            header, y, variance = self._parts(arrived)
            gain, noise, values, slopes = denoise(header, y, variance)
        return trust * self._values.read(values, slots.role), noise

    def _parts(self, arrived: Despreader) -> tuple[Tensor, Tensor, Tensor]:
        """The header and the values that `_frame` joined, and the noise of a real value."""
        num_tiles = arrived.y.shape[1]
        frame = ops.reshape(arrived.y.pairs(), (-1, num_tiles, 2 * self._length))
        width, count = self._header_slots(num_tiles), self._slots_per_tile(num_tiles)
        header = ops.reshape(frame[..., :width], (-1, num_tiles * width))
        values = ops.reshape(frame[..., width:], (-1, num_tiles * count))
        return header[:, : header_length(num_tiles)], values, arrived.no[:, 0] / 2


def _trust(reading: Reading, slots: SymbolSlots) -> Tensor:
    """The probability that each slot holds what the header says."""
    so_far = reading.confidence_so_far
    so_far = ops.concatenate([ops.ones_like(so_far[:, :1]), so_far], 1)
    own = backend.take_in_rows(reading.confidence, slots.source // NUM_COEFFICIENTS)
    own = ops.where(slots.source % NUM_COEFFICIENTS < NUM_MEANS, ops.ones_like(own), own)
    return own * backend.take_in_rows(so_far, slots.depends_on + 1)
