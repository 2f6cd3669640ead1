"""The Swin Transformer, which halves the picture before each stage or doubles it after each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._parts import Dense, Normalization, Weights, attend
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._pictures import from_blocks, to_blocks

_HEAD_SIZE = 32
_CONFIGURATIONS = {
    "cifar10": {"tile_size": 32, "num_channels": (128, 256), "num_blocks": (2, 4)},
    "div2k": {"tile_size": 256, "num_channels": (128, 192, 256, 320), "num_blocks": (2, 2, 6, 2)},
}


def swin_configuration(name: str) -> dict[str, Any]:
    """Returns the `ImageLink` keywords that build one of two published Swin Transformers.

    ``name`` is ``"cifar10"`` or ``"div2k"``, after the data set that the network serves in "CDDM:
    Channel Denoising Diffusion Models for Wireless Semantic Communications".

    Examples
    --------
    >>> sd.jscc.swin_configuration("cifar10")["num_channels"]
    (128, 256)
    """
    return {"architecture": "swin"} | _CONFIGURATIONS[check_choice("name", name, _CONFIGURATIONS)]


def _rolled(x: Tensor, shift: int) -> Tensor:
    x = ops.concatenate([x[:, shift:], x[:, :shift]], 1)
    return ops.concatenate([x[:, :, shift:], x[:, :, :shift]], 2)


class WindowAttention:
    """Attention within square windows, moved by ``shift``, with a bias for each offset."""

    def __init__(self, weights: Weights, channels: int, side: int, window: int, shift: int) -> None:
        self._side, self._window, self._shift = side, window, shift
        self._num_heads = channels // _HEAD_SIZE if channels % _HEAD_SIZE == 0 else 1
        self._projections = Dense(weights, channels, 3 * channels)
        self._mixer = Dense(weights, channels, channels, 0.2)
        self._bias = weights.constant([self._num_heads * (2 * window - 1) ** 2])

        rows, columns = np.divmod(np.arange(window**2), window)
        offsets = (rows[:, None] - rows + window - 1) * (2 * window - 1)
        offsets += columns[:, None] - columns + window - 1
        indices = offsets * self._num_heads + np.arange(self._num_heads)[:, None, None]
        self._bias_indices = ops.convert_to_tensor(indices, "int32")
        # What the roll carries round the edge must not see the opposite side.
        has_wrapped = np.arange(side) >= side - shift
        parts = (2 * has_wrapped[:, None] + has_wrapped).reshape(side // window, window, -1, window)
        labels = parts.swapaxes(1, 2).reshape(-1, 1, window**2)
        self._mask = ops.convert_to_tensor(
            -1e4 * (labels[..., None] != labels[:, :, None]), "float32"
        )

    def __call__(self, x: Tensor) -> Tensor:
        count, channels = self._side // self._window, x.shape[-1]
        x = to_blocks(
            self._projections(_rolled(x, self._shift) if self._shift else x), self._window
        )
        x = ops.reshape(x, (-1, self._window**2, 3 * self._num_heads, channels // self._num_heads))
        x = ops.reshape(ops.swapaxes(x, 1, 2), (-1, count**2, x.shape[2], x.shape[1], x.shape[3]))
        bias = ops.cast(ops.take(self._bias, self._bias_indices) + self._mask, x.dtype)
        queries, keys, values = ops.split(x, 3, axis=2)
        x = ops.swapaxes(attend(queries, keys, values, bias), 2, 3)
        x = from_blocks(
            ops.reshape(x, (-1, count, count, self._window**2 * channels)), self._window
        )
        return self._mixer(_rolled(x, self._side - self._shift) if self._shift else x)


class _SwinBlock:
    def __init__(self, weights: Weights, channels: int, side: int, window: int, shift: int) -> None:
        self._norms = Normalization(weights, channels), Normalization(weights, channels)
        self._attention = WindowAttention(weights, channels, side, window, shift)
        self._widen = Dense(weights, channels, 4 * channels)
        self._narrow = Dense(weights, 4 * channels, channels, 0.2)

    def __call__(self, x: Tensor) -> Tensor:
        x = x + self._attention(self._norms[0](x))
        return x + self._narrow(ops.gelu(self._widen(self._norms[1](x))))


def _stages(
    weights: Weights, tile_size: int, channels: Sequence[int], num_blocks: Sequence[int]
) -> list[list[_SwinBlock]]:
    """The blocks of each stage, from the finest. Every second one has shifted windows."""
    stages = []
    for level, (width, count) in enumerate(zip(channels, num_blocks, strict=True), 1):
        side = tile_size >> level
        window = math.gcd(side, 4 if tile_size <= 32 else 8)
        shifts = [window // 2 * (index % 2) * (window < side) for index in range(count)]
        stages.append([_SwinBlock(weights, width, side, window, shift) for shift in shifts])
    return stages


class SwinEncoder:
    """From tiles to ``outputs`` values at each position of the coarsest stage."""

    def __init__(
        self,
        weights: Weights,
        outputs: int,
        tile_size: int,
        channels: Sequence[int],
        num_blocks: Sequence[int],
    ) -> None:
        pairs = zip((3, *channels), channels, strict=False)
        self._mergers = [Dense(weights, 4 * finer, width) for finer, width in pairs]
        self._stages = _stages(weights, tile_size, channels, num_blocks)
        self._head = Dense(weights, channels[-1], outputs)

    def __call__(self, x: Tensor) -> Tensor:
        for merger, blocks in zip(self._mergers, self._stages, strict=True):
            x = merger(to_blocks(x, 2))
            for block in blocks:
                x = block(x)
        return self._head(x)


class SwinDecoder:
    """The mirror image of `SwinEncoder`."""

    def __init__(
        self,
        weights: Weights,
        inputs: int,
        tile_size: int,
        channels: Sequence[int],
        num_blocks: Sequence[int],
    ) -> None:
        self._head = Dense(weights, inputs, channels[-1])
        self._stages = _stages(weights, tile_size, channels, num_blocks)
        pairs = zip((3, *channels), channels, strict=False)
        self._splitters = [Dense(weights, width, 4 * finer, 0.6) for finer, width in pairs]

    def __call__(self, x: Tensor) -> Tensor:
        x = self._head(x)
        for splitter, blocks in zip(self._splitters[::-1], self._stages[::-1], strict=True):
            for block in blocks:
                x = block(x)
            x = from_blocks(splitter(x), 2)
        return x
