"""The shipped estimator's network, as the fixed prior of another layer."""

import functools

import keras
import numpy as np

from sionna_diffusion.core._parts import FixedWeights
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.ofdm._estimation._estimator import DiffusionChannelEstimator
from sionna_diffusion.ofdm._estimation._network import PriorNetwork


def shipped_network(owner: keras.Layer) -> PriorNetwork:
    """Adds the weights of ``umi-4x4`` to ``owner``, which saves them and does not train them."""
    sizes, values = _shipped()
    return PriorNetwork(FixedWeights(owner, values), *sizes)


@functools.cache
def _shipped() -> tuple[tuple[int, int, int], list[np.ndarray]]:
    # Only the first call loads, so it must not move the user's random numbers.
    with preserved_generators():
        saved = DiffusionChannelEstimator.from_pretrained("umi-4x4")
    sizes = saved.num_channels, saved.num_blocks, saved.num_rounds
    return sizes, [to_numpy(weight) for weight in saved.trainable_weights]
