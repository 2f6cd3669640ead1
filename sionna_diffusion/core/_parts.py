"""Parts of networks, whose weights belong to the layer that owns them.

They are not Keras layers, since a layer's call is slow in eager mode and splits PyTorch's graph.
Images are ``[batch, height, width, channels]``. Each part computes in the dtype of its input.
"""

import math
from collections.abc import Sequence

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._types import Tensor

_EPSILON = 1e-5


class Weights:
    """Adds weights to ``owner``. They are stored in the order of their creation."""

    def __init__(self, owner: keras.Layer, trainable: bool = True) -> None:
        self._owner, self._rng, self._count = owner, np.random.default_rng(draw_seed()), 0
        self._trainable = trainable

    def constant(self, shape: Sequence[int], value: float | np.ndarray = 0.0) -> Tensor:
        """A weight that starts at ``value``."""
        return self._add(np.full(shape, value, np.float32), self._trainable)

    def _add(self, start: np.ndarray, trainable: bool) -> Tensor:
        self._count += 1
        return self._owner.add_weight(
            shape=start.shape,
            initializer=lambda shape, dtype: ops.convert_to_tensor(start),
            trainable=trainable,
            name=f"weight_{self._count}",
        )

    def kernel(self, shape: Sequence[int], gain: float = 1.0) -> Tensor:
        """A random weight that multiplies the size of its input by ``gain``."""
        deviation = gain / math.sqrt(math.prod(shape[:-1]))
        return self.constant(shape, deviation * self._rng.standard_normal(shape, np.float32))


class FixedWeights(Weights):
    """Adds weights that have these ``values``, in order, and are not trained."""

    def __init__(self, owner: keras.Layer, values: Sequence[np.ndarray]) -> None:
        self._owner, self._values, self._count = owner, values, 0

    def constant(self, shape: Sequence[int], value: float | np.ndarray = 0.0) -> Tensor:
        return self._add(self._values[self._count].copy(), trainable=False)

    def kernel(self, shape: Sequence[int], gain: float = 1.0) -> Tensor:
        return self.constant(shape)


class Dense:
    """An affine map of the last axis."""

    def __init__(self, weights: Weights, inputs: int, outputs: int, gain: float = 1.0) -> None:
        self.kernel = weights.kernel([inputs, outputs], gain)
        self.bias = weights.constant([outputs])

    def __call__(self, x: Tensor) -> Tensor:
        kernel, bias = ops.cast(self.kernel, x.dtype), ops.cast(self.bias, x.dtype)
        rows = backend.matmul(ops.reshape(x, (-1, kernel.shape[0])), kernel) + bias
        return ops.reshape(rows, (*ops.shape(x)[:-1], kernel.shape[1]))


class Conv:
    """A convolution with zero padding, which divides height and width by ``strides``."""

    def __init__(
        self,
        weights: Weights,
        inputs: int,
        outputs: int,
        size: Sequence[int] = (3, 3),
        strides: Sequence[int] = (1, 1),
        gain: float = 1.0,
    ) -> None:
        # Stored as a matrix, the only kind of weight that the Muon optimizer takes.
        self.kernel = weights.kernel([math.prod(size) * inputs, outputs], gain)
        self._shape = (*size, inputs, outputs)
        self.bias, self._strides = weights.constant([outputs]), tuple(strides)

    def __call__(self, x: Tensor) -> Tensor:
        kernel, bias = ops.cast(self.kernel, x.dtype), ops.cast(self.bias, x.dtype)
        return backend.convolve(x, ops.reshape(kernel, self._shape), bias, self._strides)


class Normalization:
    """Normalises groups of channels over a whole image, or with no groups each position alone."""

    def __init__(self, weights: Weights, channels: int, num_groups: int | None = None) -> None:
        self._gain, self._bias = weights.constant([channels], 1.0), weights.constant([channels])
        self._num_groups = num_groups and math.gcd(num_groups, channels)

    def __call__(self, x: Tensor) -> Tensor:
        groups, axes = x, [-1]
        if self._num_groups:
            _, height, width, channels = x.shape
            shape = (-1, height * width, self._num_groups, channels // self._num_groups)
            groups, axes = ops.reshape(x, shape), [1, 3]
        centred = groups - ops.mean(groups, axes, keepdims=True)
        unit = centred * ops.rsqrt(ops.mean(centred * centred, axes, keepdims=True) + _EPSILON)
        gain, bias = ops.cast(self._gain, x.dtype), ops.cast(self._bias, x.dtype)
        return ops.reshape(unit, ops.shape(x)) * gain + bias


def attend(queries: Tensor, keys: Tensor, values: Tensor, bias: Tensor = None) -> Tensor:
    """Scaled dot-product attention among the tokens of ``[..., tokens, features]``."""
    if keys.shape[-2] == 1:
        return values
    scores = backend.matmul(queries * queries.shape[-1] ** -0.5, ops.swapaxes(keys, -1, -2))
    return backend.matmul(ops.softmax(scores if bias is None else scores + bias), values)
