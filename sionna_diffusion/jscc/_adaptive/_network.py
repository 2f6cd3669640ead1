"""The U-Net that corrects a picture, before the transform code or after it."""

import itertools
import math
from collections.abc import Sequence

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._parts import Dense, Weights
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._transform import TILE
from sionna_diffusion.jscc._cnn import GatedBlock
from sionna_diffusion.jscc._pictures import from_blocks, to_blocks

PATCH = 4
MAX_STAGES = 4
#: The squared contrast that is too faint to be sent.
FLOOR = 0.005


def _smoothed(x: Tensor) -> Tensor:
    """Weights of 1, 2, 1 along both axes, with the edges repeated."""
    x = ops.concatenate([x[:, :1], x, x[:, -1:]], 1)
    x = x[:, :-2] + 2 * x[:, 1:-1] + x[:, 2:]
    x = ops.concatenate([x[:, :, :1], x, x[:, :, -1:]], 2)
    return (x[:, :, :-2] + 2 * x[:, :, 1:-1] + x[:, :, 2:]) / 16


def _split(picture: Tensor, size: int, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each patch's mean; the patch less the mean around it; and the size of that detail."""
    patches = to_blocks(picture, size)
    means = ops.mean(ops.reshape(patches, (-1, *patches.shape[1:3], size * size, 3)), 3)
    detail = patches - ops.tile(_smoothed(means), (1, 1, 1, size * size))
    return means, detail, ops.sqrt(_smoothed(ops.mean(detail * detail, 3, keepdims=True)) + floor)


def _through(blocks: Sequence[GatedBlock], x: Tensor) -> Tensor:
    for block in blocks:
        x = block(x)
    return x


class PictureNetwork:
    """Its stages work on patches of 4, 8, 16 and 32 pixels.

    It sees detail divided by the local contrast, and its correction is multiplied by that, so
    what it learns on a faint edge serves a strong one.
    """

    def __init__(
        self,
        weights: Weights,
        num_conditions: int,
        channels: Sequence[int],
        num_blocks: Sequence[int],
    ) -> None:
        first = channels[0]
        self._entries = [Dense(weights, 3 * PATCH**2 + 4, first)]
        self._entries += [
            Dense(weights, 4 * finer + 13, size, 0.7)
            for finer, size in itertools.pairwise(channels)
        ]
        self._conditions = Dense(weights, num_conditions, first, 0.3)
        self._positions = weights.constant([1, 1, TILE // PATCH, 1, TILE // PATCH, first])
        blocks = [
            [GatedBlock(weights, size, sees_whole=False) for _ in range(count)]
            for size, count in zip(channels, num_blocks, strict=True)
        ]
        self._down = [stage[: len(stage) // 2] for stage in blocks]
        self._up = [stage[len(stage) // 2 :] for stage in blocks]
        self._risers = [
            Dense(weights, size, 4 * finer, 0.3) for finer, size in itertools.pairwise(channels)
        ]
        self._exit = Dense(weights, first, 3 * PATCH**2 + 1, 0.0)
        reach = sum((count + 1) * PATCH * 2**stage for stage, count in enumerate(num_blocks))
        #: The tiles around a window that it needs to see.
        self.margin = math.ceil(reach / TILE)

    def __call__(self, picture: Tensor, scale: Tensor, floor: Tensor, conditions: Tensor) -> Tensor:
        """The correction of ``picture``, which was multiplied by ``scale``.

        A contrast below the root of ``floor`` is taken for noise. ``conditions`` is
        ``[count, rows, columns, num_conditions]``, with an entry for each tile.
        """
        means, detail, contrast = _split(picture, PATCH, floor)
        x = ops.concatenate([detail / contrast, ops.log(contrast) + 1, means / scale], 3)
        x = self._entries[0](x)
        _, rows, columns, _ = conditions.shape
        side = TILE // PATCH
        tiles = ops.reshape(x, (-1, rows, side, columns, side, x.shape[3]))
        context = self._conditions(conditions)[:, :, None, :, None]
        x = ops.reshape(tiles + (context + ops.cast(self._positions, x.dtype)), ops.shape(x))

        skips = [_through(self._down[0], x)]
        for entry, blocks in zip(self._entries[1:], self._down[1:], strict=True):
            floor = floor / 3
            means, coarse, size = _split(means, 2, floor)
            x = ops.concatenate([to_blocks(skips[-1], 2), coarse / size, ops.log(size) + 1], 3)
            skips.append(_through(blocks, entry(x)))
        x = _through(self._up[-1], skips.pop())
        for riser, blocks in zip(self._risers[::-1], self._up[-2::-1], strict=True):
            x = _through(blocks, skips.pop() + from_blocks(riser(x), 2))
        x = self._exit(x)
        return from_blocks(0.3 * (contrast * x[..., 1:] + detail * x[..., :1]), PATCH)
