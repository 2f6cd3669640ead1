"""The CDDM paper's baseline denoiser: a plain stack of convolutions that predicts the noise."""

import math
from collections.abc import Callable
from typing import Any

import keras

from sionna_diffusion.baselines._convolutions import Convolutions
from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_integer, check_integers
from sionna_diffusion.core._fading import error_feature, zero_forced
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._planes import from_planes, to_planes
from sionna_diffusion.core._tensors import as_rows, from_pairs, from_rows, to_pairs
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion import linear_schedule
from sionna_diffusion.diffusion._training import train
from sionna_diffusion.jscc._despreading import DenoisedChannel
from sionna_diffusion.receivers._cddm._block_data import BlockData, block_objective


@isolated_class
class DnCNN:
    """The rival of `CDDMEqualizer`: nine convolutions that predict the noise of a block.

    It learns from the same noisy blocks as that layer does by default, and is told each symbol's
    noise variance. It takes the same inputs, for symbols of unit power, and returns single
    precision. Until it is trained, it is close to `wiener`.

    Parameters
    ----------
    num_symbols, shape : as for `CDDMEqualizer`
    """

    def __init__(self, num_symbols: int, shape: tuple[int, int]) -> None:
        self._num_symbols = check_integer("num_symbols", num_symbols)
        self._shape, self._owner = check_integers("shape", shape, count=2), keras.Layer()
        depth = -(-self._num_symbols // math.prod(self._shape))
        self._make_networks(Weights(self._owner), depth)
        self._owner.built = True

    def fit_source(
        self, blocks: Tensor, *, num_steps: int = 1000, batch_size: int = 32, verbose: bool = True
    ) -> History:
        """Trains on clean ``blocks`` ``[..., num_symbols]``, going on from any earlier fit."""
        batch_size = check_integer("batch_size", batch_size)
        objective = block_objective(linear_schedule(), (0, 40), 0.5, "mse")
        data = BlockData(blocks, self._num_symbols, objective)
        if not 0.8 < data.power < 1.25:
            raise ValueError(f"blocks has a power of {data.power:.3g}; scale it to 1.")

        def loss(clean: Tensor, noisy: Tensor, variance: Tensor, weights: Tensor) -> Tensor:
            estimate = self._denoise(noisy, variance)
            return objective.loss(estimate, clean, weights) + self._penalty(estimate, clean)

        options: dict = {"num_steps": num_steps, "learning_rate": 2e-3, "optimizer": "muon"}
        options |= {"validation": self._validation(data), "verbose": verbose}
        return train(self._owner, loss, lambda rng: data.draw(rng, batch_size), **options)

    def __call__(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        z, variance = zero_forced("single", y, no, h, err_var)
        rows, variance = (as_rows("y", tensor, self._num_symbols) for tensor in (z, variance))
        pairs = self._denoise(2**0.5 * to_pairs(rows), variance[..., None]) / 2**0.5
        return from_rows(from_pairs(pairs), z)

    def after(self, channel: Callable[..., Any]) -> Callable[..., dict[str, Tensor]]:
        """Puts this denoiser behind ``channel``, and returns both as an `ImageLink`'s channel.

        A link with ``spread=True`` calls it in turns with the MMSE equalizer, as it does its own.
        """
        return DenoisedChannel(channel, self)

    def _denoise(self, z: Tensor, variance: Tensor) -> Tensor:
        x, error = z / (1 + variance), variance / (1 + variance)
        features = to_planes(ops.concatenate([x, error_feature(error)], -1), *self._shape)
        return x - ops.sqrt(error) * from_planes(self._network(features), z.shape[1])

    def _make_networks(self, weights: Weights, depth: int) -> None:
        self._network = Convolutions(weights, [3 * depth, *[64] * 8, 2 * depth])

    def _validation(self, data: BlockData) -> Any:
        return data.validation()

    def _penalty(self, estimate: Tensor, clean: Tensor) -> Tensor:
        return 0.0
