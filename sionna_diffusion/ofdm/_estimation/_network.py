"""The network that predicts the variance of each cell of a link.

It convolves along the delays, and mixes beams only through weighted means. So the same weights
serve any array, any number of time modes and any width.
"""

from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._parts import Conv, Dense, Weights
from sionna_diffusion.core._types import Tensor

NUM_POOLS = 4
NUM_FIRST_FEATURES = 20
NUM_LATER_FEATURES = 6
NUM_ERROR_FEATURES = 9


class _PoolingBlock:
    def __init__(self, weights: Weights, width: int) -> None:
        self._conv = Conv(weights, width, width, (1, 5))
        self._context = Dense(weights, width, width, 0.7)
        self._out = Dense(weights, width, width, 0.5)

    def __call__(self, x: Tensor, pools: list[Tensor]) -> Tensor:
        _, groups, delays, width = x.shape
        means = []
        for pool, part in zip(pools, ops.split(x, NUM_POOLS, -1), strict=True):
            mean = backend.matmul(pool, ops.reshape(part, (-1, groups, delays * part.shape[-1])))
            means.append(ops.reshape(mean, (-1, groups, delays, width // NUM_POOLS)))
        return x + self._out(ops.silu(self._conv(x) + self._context(ops.concatenate(means, -1))))


class _Round(NamedTuple):
    first: Dense
    blocks: list[_PoolingBlock]
    last: Dense


class PriorNetwork:
    """One stage for each round. The hidden state passes from each to the next."""

    def __init__(self, weights: Weights, width: int, num_blocks: int, num_rounds: int) -> None:
        self.num_rounds = num_rounds
        self._rounds = [
            _Round(
                Dense(weights, NUM_LATER_FEATURES if index else NUM_FIRST_FEATURES, width),
                [_PoolingBlock(weights, width) for _ in range(num_blocks)],
                Dense(weights, width, 1, 0.1),
            )
            for index in range(num_rounds)
        ]
        self._error = (
            Dense(weights, width + NUM_ERROR_FEATURES, width),
            Dense(weights, width, 3, 0.1),
        )
        #: The logarithm of a factor on the error that the model of motion predicts.
        self.motion_error = weights.constant([1])

    def __call__(
        self, index: int, features: list[Tensor], state: Tensor, pools: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The change of each cell's log variance in round ``index``, and the next state."""
        first, blocks, last = self._rounds[index]
        x = first(ops.stack(features, -1))
        x = x + state if index else x
        for block in blocks:
            x = block(x, pools)
        return 2 * last(x)[..., 0], x

    def errors(self, features: list[Tensor], state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Corrections of the posterior variance: a factor for each beam, and two terms a cell.

        One term is an error that the prior leaves out, the other a share of the estimate's power.
        """
        hidden, last = self._error
        x = last(ops.silu(hidden(ops.concatenate([state, ops.stack(features, -1)], -1))))
        factor = ops.exp(ops.tanh(ops.mean(x[..., 0], -1, keepdims=True)))
        missed = ops.exp(ops.minimum(2 * x[..., 1] - 6, 12.0))
        return factor, missed, 4 * ops.sigmoid(4 * x[..., 2] - 12)
