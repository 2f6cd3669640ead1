"""The plain network of the learned rivals."""

import itertools
from collections.abc import Sequence

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._parts import Conv, Weights
from sionna_diffusion.core._types import Tensor


class Convolutions:
    """Convolutions with ReLUs between them. ``sizes`` has the channels, from input to output."""

    def __init__(self, weights: Weights, sizes: Sequence[int]) -> None:
        self._hidden = [Conv(weights, a, b, gain=2**0.5) for a, b in itertools.pairwise(sizes[:-1])]
        self._exit = Conv(weights, sizes[-2], sizes[-1], gain=0.01)

    def __call__(self, x: Tensor) -> Tensor:
        for conv in self._hidden:
            x = ops.relu(conv(x))
        return self._exit(x)
