"""From pictures to packets."""

import math
from collections.abc import Callable, Sequence

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._tensors import flatten_batch
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._classes import (
    NUM_BANDS,
    NUM_CLASSES,
    SCALE_BITS,
    SCALE_STEPS_PER_OCTAVE,
    Choice,
    scale_of,
)
from sionna_diffusion.jscc._adaptive._end import End, for_pieces
from sionna_diffusion.jscc._adaptive._header import header_length
from sionna_diffusion.jscc._adaptive._network import FLOOR, PictureNetwork
from sionna_diffusion.jscc._adaptive._transform import (
    NUM_COEFFICIENTS,
    NUM_MEANS,
    TILE,
    across_tiles,
)
from sionna_diffusion.jscc._adaptive._windows import in_windows

#: Digits make the energy grow more slowly than the square of the scale.
_ENERGY_EXPONENT = 1.5
_NUM_ADJUSTMENTS = 3


class Sender(End):
    """Chooses the classes, lets a network prepare the picture for them, and sends it."""

    def _add_network(
        self, weights: Weights, channels: Sequence[int], num_blocks: Sequence[int]
    ) -> None:
        # The decoder gains more from depth, so this end has half as many blocks.
        num_blocks = [math.ceil(count / 2) for count in num_blocks]
        self._network = PictureNetwork(weights, 2 * NUM_BANDS, channels, num_blocks)

    def __call__(self, images: Tensor, dtype: str = "float32") -> Tensor:
        """Pairs ``[batch * tiles, symbols_per_tile, 2]``, of unit power over each picture."""
        num_pieces, height, width = images.shape[1:4]
        grid, table = (height // TILE, width // TILE), self.classes.levels()
        choice = self.classify(images, table)
        slots, *layout = self._layout(table, choice, grid)
        scale = for_pieces(scale_of(choice.scale, self._dtype), num_pieces, self._dtype)

        def prepared(window: Tensor, of_means: Tensor, classes: Tensor) -> Tensor:
            pictures = self._transform.from_rgb(window)
            levels = ops.concatenate([of_means, ops.take(table, classes, 0)], 3)
            inputs = scale * pictures, scale, 0 * scale + FLOOR, self.classes.describe(levels)
            correction = self._network(*(ops.cast(x, dtype) for x in inputs))
            return self._transform.analyse(pictures + ops.cast(correction, self._dtype) / scale)

        arrays = flatten_batch(images, 3), *layout
        x = in_windows(prepared, arrays, grid, self._network.margin, "Encoding")
        x = ops.concatenate([across_tiles(x[..., :NUM_MEANS]), x[..., NUM_MEANS:]], 3)
        x = ops.reshape(x, (-1, choice.classes.shape[1] * NUM_COEFFICIENTS))
        return self._packets(backend.take_in_rows(x, slots.source), slots.role, choice)

    def classify(self, images: Tensor, table: Tensor) -> Choice:
        """The scale and the classes, which are chosen for the plain pictures."""
        num_pieces, height, width = images.shape[1:4]
        grid, slopes = (height // TILE, width // TILE), self.classes.cost_slopes(table)
        num_tiles = num_pieces * math.prod(grid)

        def means_and_costs(window: Tensor) -> Tensor:
            x = self._transform.analyse_rgb(window)
            energies = ops.reshape(ops.square(x[..., NUM_MEANS:]), (-1, slopes.shape[1]))
            costs = backend.matmul_transposed(energies, slopes)
            costs = ops.reshape(costs, (-1, *x.shape[1:3], NUM_CLASSES))
            return ops.concatenate([x[..., :NUM_MEANS], costs], 3)

        images = flatten_batch(ops.stop_gradient(images), 3)
        x = in_windows(means_and_costs, [images], grid, 1, "Classifying")
        means = ops.reshape(across_tiles(x[..., :NUM_MEANS]), (-1, num_pieces, *grid, NUM_MEANS))
        costs = ops.reshape(x[..., NUM_MEANS:], (-1, num_tiles, NUM_CLASSES))
        return self.classes.choose(table, means, costs, num_tiles * self._slots_per_tile(num_tiles))

    def analog_changes(self, images: Tensor) -> Callable[[Tensor], Tensor]:
        """A linear map from changes of the slots' values to those of the packets, both as pairs.

        It leaves out the header and the digits. Their margin guards against errors that are too
        rare for a gradient to see.
        """
        grid, table = (images.shape[2] // TILE, images.shape[3] // TILE), self.classes.levels()
        choice = self.classify(images, table)
        is_analog = self._values.is_analog(self._layout(table, choice, grid)[0].role)
        header = ops.zeros_like(self._header.write(choice))
        mask = self._frame(header, is_analog, choice.classes.shape[1])
        return lambda change: self._spread(mask * ops.reshape(change, mask.shape))

    def _packets(self, coefficients: Tensor, role: Tensor, choice: Choice) -> Tensor:
        """Adjusts the scale until the power is about right, and then makes it exact."""
        num_tiles = choice.classes.shape[1]
        total, of_header = num_tiles * self._length, header_length(num_tiles)

        def energy_at(code: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            scaled = coefficients * scale_of(code, self._dtype)[:, 0]
            values = self._values.write(scaled, role)
            return ops.stop_gradient(ops.sum(values * values, 1, keepdims=True)), values, scaled

        # A picture of very few symbols would have none of its power left.
        budget, code = max(total - of_header, total / 4), choice.scale
        for _ in range(_NUM_ADJUSTMENTS):
            octaves = ops.log(budget / (energy_at(code)[0] + 1e-12)) / math.log(2)
            steps = ops.round(octaves * (SCALE_STEPS_PER_OCTAVE / _ENERGY_EXPONENT))
            code = ops.clip(code + ops.cast(steps, "int32"), 0, 2**SCALE_BITS - 1)
        energy, values, scaled = energy_at(code)
        smooth = self._values.smooth_energy(scaled, role)
        energy = energy + (smooth - ops.stop_gradient(smooth)) + of_header

        frame = self._frame(self._header.write(choice._replace(scale=code)), values, num_tiles)
        return flatten_batch(self._spread(frame * ops.sqrt(total / energy)[..., None]), 2)

    def _spread(self, frame: Tensor) -> Tensor:
        return self._spreading.spread(self._symbols(frame)).pairs()
