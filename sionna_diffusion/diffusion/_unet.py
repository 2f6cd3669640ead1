"""The U-Net: residual blocks, attention and a time embedding."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer, check_integers, check_number
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._parts import Conv, Dense, Normalization, Weights, attend
from sionna_diffusion.core._tensors import flatten_batch, from_rows, per_example
from sionna_diffusion.core._types import Tensor

#: The last convolution of a branch starts small, so that a deep network starts out shallow.
_BRANCH_GAIN = 0.1


def _normalization(weights: Weights, channels: int, num_groups: int) -> Callable[[Tensor], Tensor]:
    return Normalization(weights, channels, num_groups) if num_groups else lambda x: x


class _Stage:
    """The residual block of (46), and after it the attention block of (49) if there is one."""

    def __init__(
        self, weights: Weights, net: "UNet", inputs: int, outputs: int, has_attention: bool
    ) -> None:
        self._dropout = net.dropout
        self._norms = [_normalization(weights, size, net.num_groups) for size in (inputs, outputs)]
        self._first = Conv(weights, inputs, outputs, net.kernel_size)
        self._time = Dense(weights, 4 * net.num_channels, outputs)
        self._second = Conv(weights, outputs, outputs, net.kernel_size, gain=_BRANCH_GAIN)
        self._shortcut = Dense(weights, inputs, outputs) if inputs != outputs else None
        self._has_attention = has_attention
        if has_attention:
            self._norms.append(_normalization(weights, outputs, net.num_groups))
            self._projections = Dense(weights, outputs, 3 * outputs)
            self._mixer = Dense(weights, outputs, outputs, _BRANCH_GAIN)

    def __call__(self, x: Tensor, time: Tensor, training: bool) -> Tensor:
        branch = self._first(ops.silu(self._norms[0](x))) + self._time(time)
        branch = ops.silu(self._norms[1](branch))
        if training and self._dropout:
            is_kept = backend.uniform_like(branch) >= self._dropout
            branch = branch * ops.cast(is_kept, branch.dtype) / (1 - self._dropout)
        x = self._second(branch) + (x if self._shortcut is None else self._shortcut(x))
        if not self._has_attention:
            return x
        _, height, width, channels = x.shape
        tokens = ops.reshape(
            self._projections(self._norms[2](x)), (-1, height * width, 3, channels)
        )
        attended = attend(tokens[:, :, 0], tokens[:, :, 1], tokens[:, :, 2])
        return x + ops.reshape(self._mixer(attended), ops.shape(x))


@register
class UNet(Block):
    """A convolutional U-Net that takes images of any size, together with their noise level.

    The defaults are the network of "Near-Field Channel Estimation for XL-MIMO: A Deep Generative
    Model Guided by Side Information", whose equations are cited. Its time embedding is computed
    from the logarithm of the noise level, so it takes any level.

    Parameters
    ----------
    num_inputs, num_outputs : int
        Channels of the input and of the output.
    num_channels : int
        Channels at the first level.
    multipliers : sequence of int
        Channels of each level, as multiples of ``num_channels``.
    num_blocks : int
        Residual blocks at each level on the way down. The way up has one more.
    attention_levels : sequence of int
        Levels, counted from 0, with attention after each block. Its memory grows with the square
        of a level's pixels.
    kernel_size, strides : (int, int)
        The odd size of the convolutions, and by how much each level divides height and width.
    num_groups : int
        Number of groups in the group normalisation; 0 leaves it out.
    dropout : float
        Applied only with ``training=True``.

    Input
    -----
    x : [..., height, width, num_inputs], real
    sigma : float, or one for each image

    Output
    ------
    y : [..., height, width, num_outputs], real

    Examples
    --------
    >>> network = sd.diffusion.UNet(2, 1, 8, multipliers=(1, 2), attention_levels=(1,))
    >>> tuple(network(np.ones((3, 9, 5, 2)), 0.5).shape)
    (3, 9, 5, 1)
    """

    def __init__(
        self,
        num_inputs: int,
        num_outputs: int,
        num_channels: int = 64,
        *,
        multipliers: Sequence[int] = (1, 2, 2, 2),
        num_blocks: int = 3,
        attention_levels: Sequence[int] = (3,),
        kernel_size: Sequence[int] = (3, 3),
        strides: Sequence[int] = (2, 2),
        num_groups: int = 32,
        dropout: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_inputs = check_integer("num_inputs", num_inputs)
        self.num_outputs = check_integer("num_outputs", num_outputs)
        self.num_channels = check_integer("num_channels", num_channels)
        self.multipliers = check_integers("multipliers", multipliers)
        last = check_integer("The length of multipliers", len(self.multipliers)) - 1
        self.num_blocks = check_integer("num_blocks", num_blocks)
        self.attention_levels = check_integers("attention_levels", attention_levels, 0, last)
        self.kernel_size = check_integers("kernel_size", kernel_size, count=2)
        if not all(size % 2 for size in self.kernel_size):
            raise ValueError(f"kernel_size is {kernel_size!r}; use odd numbers.")
        self.strides = check_integers("strides", strides, count=2)
        self.num_groups = check_integer("num_groups", num_groups, low=0)
        self.dropout = check_number("dropout", dropout, 0, 0.99)
        self._graph = _Graph(Weights(self), self)

    def call(self, x: Tensor, sigma: Tensor, *, training: bool = False) -> Tensor:
        if len(x.shape) < 3 or x.shape[-1] != self.num_inputs or backend.is_complex(x):
            raise ValueError(
                f"x has shape {tuple(x.shape)}; use real [..., height, width, {self.num_inputs}]."
            )
        sigma = ops.cast(per_example("sigma", sigma, x, 3), "float32")
        y = self._graph(ops.cast(flatten_batch(x, 3), "float32"), sigma, bool(training))
        return from_rows(ops.cast(y, self._rdtype), x, 3)

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real, with ``num_outputs`` channels."""
        return keras.KerasTensor((*x.shape[:-1], self.num_outputs), self._rdtype)


class _Graph:
    """The network's parts and their wiring."""

    def __init__(self, weights: Weights, net: UNet) -> None:
        base, last = net.num_channels, len(net.multipliers) - 1
        frequencies = 10 * 1e4 ** -(np.arange(base) / base)  # (42), with 10 ln(sigma) as t
        self._frequencies = ops.convert_to_tensor(frequencies, "float32")
        self._time = Dense(weights, 2 * base, 4 * base), Dense(weights, 4 * base, 4 * base)
        self._strides = tuple(net.strides)
        self._entry = Conv(weights, net.num_inputs, base, net.kernel_size)

        def stage(inputs: int, level: int, may_attend: bool = True) -> _Stage:
            has_attention = may_attend and level in net.attention_levels
            return _Stage(weights, net, inputs, base * net.multipliers[level], has_attention)

        self._down: list[_Stage | Conv] = []
        sizes = [base]
        for level, multiplier in enumerate(net.multipliers):
            for _ in range(net.num_blocks):
                self._down.append(stage(sizes[-1], level))
                sizes.append(base * multiplier)
            if level < last:
                self._down.append(Conv(weights, sizes[-1], sizes[-1], net.kernel_size, net.strides))
                sizes.append(sizes[-1])
        size = sizes[-1]
        self._middle = stage(size, last), stage(size, last, may_attend=False)
        self._up: list[_Stage | Conv] = []
        for level in range(last, -1, -1):
            for _ in range(net.num_blocks + 1):
                self._up.append(stage(size + sizes.pop(), level))
                size = base * net.multipliers[level]
            if level > 0:
                self._up.append(Conv(weights, size, size, net.kernel_size))
        self._norm = _normalization(weights, size, net.num_groups)
        self._exit = Conv(weights, size, net.num_outputs, net.kernel_size, gain=_BRANCH_GAIN)

    def __call__(self, x: Tensor, sigma: Tensor, training: bool = False) -> Tensor:
        """``x`` is ``[batch, height, width, channels]``, and ``sigma`` one level or ``batch``."""
        angles = ops.log(ops.reshape(sigma, (-1, 1, 1, 1)) + 1e-6) * self._frequencies
        time = ops.cast(ops.concatenate([ops.sin(angles), ops.cos(angles)], -1), x.dtype)
        time = ops.silu(self._time[1](ops.silu(self._time[0](time))))

        skips = [self._entry(x)]
        for part in self._down:
            x = skips[-1]
            skips.append(part(x) if isinstance(part, Conv) else part(x, time, training))
        x = skips[-1]
        for part in self._middle:
            x = part(x, time, training)
        for part in self._up:
            if isinstance(part, Conv):
                x = part(self._enlarged(x, *skips[-1].shape[1:3]))
            else:
                x = part(ops.concatenate([x, skips.pop()], -1), time, training)
        return self._exit(ops.silu(self._norm(x)))

    def _enlarged(self, x: Tensor, height: int, width: int) -> Tensor:
        for axis, stride in enumerate(self._strides, 1):
            if stride > 1:
                shape = [-1, *x.shape[1:]]
                shape[axis] *= stride
                x = ops.reshape(ops.stack([x] * stride, axis + 1), shape)
        return x if tuple(x.shape[1:3]) == (height, width) else x[:, :height, :width]
