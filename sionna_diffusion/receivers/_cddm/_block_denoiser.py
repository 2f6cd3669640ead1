"""The denoiser of whole blocks: the LMMSE estimate, and a U-Net's correction to it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integers
from sionna_diffusion.core._fading import error_feature
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._networks import OwnPictureNetwork
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._planes import fill_up, from_planes, to_planes
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.diffusion import UNet
from sionna_diffusion.diffusion._objective import MAX_VARIANCE
from sionna_diffusion.receivers._cddm._gaussian_prior import GaussianPrior

MAX_COVARIANCE_SYMBOLS = 1024
#: Without a shape, this many neighbours share a position.
_GROUP = 4
_MAX_ATTENDED = 256
_POSITION_FEATURES = 4
#: Variances are kept from this to `MAX_VARIANCE`, where single precision holds.
MIN_VARIANCE = 1e-6


def make_network(num_symbols: int, shape: Any, options: Any, trainable: bool) -> UNet:
    """The U-Net for such blocks. ``options`` override its small default size."""
    height, width = grid_of(num_symbols, shape)
    defaults: dict[str, Any] = {"num_channels": 48, "multipliers": (1,), "num_blocks": 1}
    defaults |= {"num_groups": 0, "dropout": 0.0, "strides": (2, 2) if shape else (1, 2)}
    defaults["kernel_size"] = (3, 3) if shape else (1, 3)
    defaults["attention_levels"] = (0,) if height * width <= _MAX_ATTENDED else ()
    if not isinstance(options, dict):
        raise ValueError(
            f"network is {options!r:.60}; use a Keras layer, or a dict of UNet's options."
        )
    for name in options:
        check_choice("A key of network", name, defaults)
    sizes = _num_channels(num_symbols, shape)
    network = UNet(*sizes, **defaults | options, precision="single", trainable=trainable)
    # So that training starts from the LMMSE estimate itself.
    exit_kernel = network._graph._exit.kernel
    exit_kernel.assign(np.zeros(exit_kernel.shape, np.float32))
    return network


def grid_of(num_symbols: int, shape: Any) -> tuple[int, ...]:
    """Height and width of the picture that the network sees."""
    if shape is None:
        return 1, -(-num_symbols // _GROUP)
    return check_integers("shape", shape, count=2)


def _num_channels(num_symbols: int, shape: Any) -> tuple[int, int]:
    """Of the network's input and output."""
    depth = -(-num_symbols // math.prod(shape)) if shape else _GROUP
    return 5 * depth + _POSITION_FEATURES, 4 * depth


class BlockDenoiser:
    """Works on pairs ``[batch, num_symbols, 2]`` of unit variance. ``owner`` holds the weights.

    The ``network`` is that of `make_network`, or else the owner's attribute of that name.
    """

    def __init__(
        self,
        owner: LearnedBlock,
        network: UNet | None,
        num_symbols: int,
        shape: Any,
        covariance: bool,
    ) -> None:
        self._num_symbols = num_symbols
        self._grid, self._has_shape = grid_of(num_symbols, shape), shape is not None
        inputs, outputs = _num_channels(num_symbols, shape)
        self._graph: Callable[..., Tensor] = (
            OwnPictureNetwork(owner, owner.network, (*self._grid, inputs), outputs)
            if network is None
            else network._graph
        )
        self._positions = Weights(owner).constant([1, *self._grid, _POSITION_FEATURES])
        size = 2 * num_symbols
        starts: dict[str, np.ndarray] = {"mean": np.zeros(size), "deviation": np.ones(size)}
        if covariance:
            starts |= {"basis": np.eye(size, dtype=np.float32), "spectrum": np.ones(size)}
        self._statistics = [owner._add_constant(name, value) for name, value in starts.items()]

    def fit_prior(self, pairs: np.ndarray) -> None:
        """Sets the mean and covariance."""
        prior = GaussianPrior.fit(pairs.reshape(len(pairs), -1), len(self._statistics) > 2)
        for weight, value in zip(self._statistics, prior, strict=False):
            weight.assign(value)

    def linear(self, z: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The LMMSE estimate, and the residual over ``variance``, which has one for each pair."""
        prior = GaussianPrior(*(ops.cast(weight, z.dtype) for weight in self._statistics))
        variance = ops.clip(ops.concatenate([variance] * 2, -1), MIN_VARIANCE, MAX_VARIANCE)
        rows = (ops.reshape(t, (-1, 2 * self._num_symbols)) for t in (z, variance))
        x, residual = (ops.reshape(t, (-1, self._num_symbols, 2)) for t in prior.estimate(*rows))
        return x, residual

    def __call__(self, z: Tensor, variance: Tensor, training: bool = False) -> Tensor:
        """The estimate of the clean pairs."""
        x, residual = self.linear(z, variance)
        error = ops.maximum(variance, MIN_VARIANCE) / (1 + variance)
        residual = residual * ops.rsqrt(1 + ops.mean(residual * residual, (1, 2), keepdims=True))
        features = ops.concatenate([x, residual, error_feature(error)], -1)
        picture = self._picture(ops.cast(features, "float32"))
        positions = 0 * picture[..., :1] + self._positions
        sigma = ops.cast(ops.sqrt(ops.mean(error, (1, 2))), "float32")
        output = self._graph(ops.concatenate([picture, positions], -1), sigma, training)
        offset, gate = ops.split(ops.cast(self._symbols(output), z.dtype), 2, axis=-1)
        # The gate lets a quiet or a busy region shrink more or less than the average one.
        return x + 0.3 * ops.sqrt(error) * (offset + gate * residual)

    def _picture(self, symbols: Tensor) -> Tensor:
        if self._has_shape:
            return to_planes(symbols, *self._grid)
        return ops.reshape(fill_up(symbols, _GROUP), (-1, *self._grid, _GROUP * symbols.shape[-1]))

    def _symbols(self, picture: Tensor) -> Tensor:
        if self._has_shape:
            return from_planes(picture, self._num_symbols)
        symbols = ops.reshape(picture, (-1, _GROUP * math.prod(self._grid), 4))
        return symbols[:, : self._num_symbols]
