"""The residual CNN, which is the same at both ends of the link."""

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._parts import Conv, Dense, Weights, attend
from sionna_diffusion.core._types import Tensor

_ATTENTION_SIZE = 32
#: Each product squares a value that is too large, so a tile unlike any in training could overflow.
#: Photographs stay below a tenth of this.
_LIMIT = 256.0


class GatedBlock:
    """A residual block whose branch is a product. It may see the mean over its whole input."""

    def __init__(self, weights: Weights, channels: int, sees_whole: bool = True) -> None:
        self._conv = Conv(weights, channels, channels, gain=0.6)
        self._context = Dense(weights, channels, channels, 0.6) if sees_whole else None
        self._values = Dense(weights, channels, channels, 0.6)
        self._mixer = Dense(weights, channels, channels, 0.1)

    def __call__(self, x: Tensor) -> Tensor:
        gates = self._conv(x)
        if self._context is not None:
            gates = gates + self._context(ops.mean(x, (1, 2), keepdims=True))
        return ops.clip(x + self._mixer(self._values(x) * ops.silu(gates)), -_LIMIT, _LIMIT)


class _Attention:
    """One small head, through which distant parts of a tile share their symbols."""

    def __init__(self, weights: Weights, channels: int) -> None:
        self._projections = Dense(weights, channels, 3 * _ATTENTION_SIZE, 0.6)
        self._mixer = Dense(weights, _ATTENTION_SIZE, channels, 0.1)

    def __call__(self, x: Tensor) -> Tensor:
        tokens = ops.reshape(
            self._projections(x), (-1, x.shape[1] * x.shape[2], 3 * _ATTENTION_SIZE)
        )
        return x + ops.reshape(self._mixer(attend(*ops.split(tokens, 3, axis=-1))), ops.shape(x))


class ResidualCNN:
    """From ``[batch, side, side, inputs]`` to ``[batch, side, side, outputs]``."""

    def __init__(
        self, weights: Weights, inputs: int, outputs: int, side: int, channels: int, num_blocks: int
    ) -> None:
        self._entry = Conv(weights, inputs, channels, gain=0.6)
        self._positions = weights.constant([side, side, channels])
        self._blocks: list[GatedBlock | _Attention] = []
        for index in range(num_blocks):
            self._blocks.append(GatedBlock(weights, channels))
            if index % 2 == 0:
                self._blocks.append(_Attention(weights, channels))
        self._exit = Conv(weights, channels, outputs, gain=0.6)

    def __call__(self, x: Tensor) -> Tensor:
        x = self._entry(x) + ops.cast(self._positions, x.dtype)
        for block in self._blocks:
            x = block(x)
        return self._exit(x)
