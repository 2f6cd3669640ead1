"""The time-conditioned multilayer perceptron."""

import math
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_data, check_integer
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import safe_sqrt
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._fitting import DEFAULT_SNR_DB, fit_samples
from sionna_diffusion.diffusion._training import check_training

_NUM_KNOTS = 16


@register
class MLPDenoiser(LearnedBlock):
    """Denoises short vectors with softplus layers, each scaled by an embedding of the noise level.

    This is the network of "Denoising Diffusion Probabilistic Models for Hardware-Impaired
    Communication Systems", with three changes. Its table of embeddings is interpolated, so it takes
    any noise level. It predicts the error of the linear estimate rather than the noise, so it stays
    accurate at low SNR. It also sees sines and cosines of its input, with which it resolves dense
    constellations.

    Parameters
    ----------
    num_features : int
        Length of a vector.
    num_units, num_layers : int
        Width and number of the hidden layers.
    num_frequencies : int
        Sines and cosines for each feature; 0 gives the published input.

    Input
    -----
    x : [..., num_features], real
    sigma : float or [..., 1]
        Standard deviation of the noise in each feature.
    conditioning : None
        This network has none.

    Output
    ------
    x0 : [..., num_features], real
    """

    _UNTRAINED = "it shrinks its input linearly until fit_source is called."

    def __init__(
        self,
        num_features: int = 2,
        num_units: int = 128,
        num_layers: int = 3,
        num_frequencies: int = 8,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_features = check_integer("num_features", num_features)
        self.num_units = check_integer("num_units", num_units)
        self.num_layers = check_integer("num_layers", num_layers)
        self.num_frequencies = check_integer("num_frequencies", num_frequencies, low=0)

        self._mean = self._add_constant("mean", np.zeros(num_features))
        self._std = self._add_constant("std", np.sqrt([0.5]))
        self._radius = self._add_constant("radius", np.array([1e15]))
        self._log_sigma_range = self._add_constant("log_sigma_range", np.array([-1.0, 1.0]))
        sizes = [num_features * (1 + 2 * num_frequencies)] + [num_units] * num_layers
        self._kernels = [
            self._add_trainable(
                f"kernel_{i}", sizes[i : i + 2], keras.initializers.HeUniform(draw_seed())
            )
            for i in range(num_layers)
        ]
        self._biases = [self._add_trainable(f"bias_{i}", [num_units]) for i in range(num_layers)]
        self._embeddings = [
            self._add_trainable(f"embedding_{i}", [_NUM_KNOTS, num_units], "ones")
            for i in range(num_layers)
        ]
        self._output_kernel = self._add_trainable("output_kernel", [num_units, num_features])
        self._output_bias = self._add_trainable("output_bias", [num_features])
        # Evenly spaced frequencies, applied to each feature on its own.
        frequencies = np.kron(np.eye(num_features), 1.5 * np.arange(1, num_frequencies + 1))
        self._frequencies = ops.convert_to_tensor(frequencies, "float32")

    def call(self, x: Tensor, sigma: Tensor, conditioning: Any = None) -> Tensor:
        if tuple(x.shape[-1:]) != (self.num_features,):
            raise ValueError(f"x has shape {tuple(x.shape)}; use [..., {self.num_features}].")
        self._warn_outside_training(None)
        return self._denoise(x, sigma)

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real and shaped like ``x``."""
        return keras.KerasTensor(x.shape, self._rdtype)

    def _denoise(self, x: Tensor, sigma: Tensor) -> Tensor:
        mean, std = ops.cast(self._mean, x.dtype), ops.cast(self._std, x.dtype)
        x, sigma = (x - mean) / std, sigma / std
        # Far from all data a network extrapolates wildly, where the true denoiser levels off.
        reach = ops.cast(self._radius, x.dtype) + (3 + math.sqrt(self.num_features)) * sigma
        x = x / ops.maximum(safe_sqrt(ops.sum(x * x, axis=-1, keepdims=True)) / reach, 1.0)
        spread = ops.sqrt(1 + sigma * sigma)
        residual = self._network(ops.cast(x / spread, "float32"), ops.cast(sigma, "float32"))
        return mean + std * (x / spread + sigma * ops.cast(residual, x.dtype)) / spread

    def _network(self, x: Tensor, sigma: Tensor) -> Tensor:
        low, high = self._log_sigma_range[0], self._log_sigma_range[1]
        position = (ops.log(ops.maximum(sigma, 1e-12)) - low) / (high - low)
        knots = ops.arange(_NUM_KNOTS, dtype="float32")
        interpolation = ops.relu(1 - ops.abs(ops.clip(position, 0, 1) * (_NUM_KNOTS - 1) - knots))
        # A sinusoid is damped as the noise damps that frequency of the source's density.
        angles = backend.matmul(x, self._frequencies)
        damping = 1 / (1 + ops.square(sigma * ops.sum(self._frequencies, axis=0)) / 4)
        hidden = ops.concatenate([x, damping * ops.sin(angles), damping * ops.cos(angles)], -1)
        for kernel, bias, embedding in zip(
            self._kernels, self._biases, self._embeddings, strict=True
        ):
            hidden = backend.matmul(hidden, kernel) + bias
            hidden = ops.softplus(hidden * backend.matmul(interpolation, embedding))
        return backend.matmul(hidden, self._output_kernel) + self._output_bias

    def fit_source(
        self,
        samples: Tensor,
        snr_db: Any = DEFAULT_SNR_DB,
        *,
        num_steps: int = 3000,
        batch_size: int = 1024,
        learning_rate: float = 5e-3,
        **options: Any,
    ) -> History:
        """Trains from scratch on clean real ``samples`` ``[..., num_features]``.

        ``snr_db`` is the range of SNRs to learn, where the SNR is the samples' mean square divided
        by ``sigma^2``. The other arguments and the result are those of
        `DiffusionReceiver.fit_source`. For another objective, use `fit_denoiser`.
        """
        check_training(num_steps, learning_rate, options)
        data = check_data("samples", samples)
        if np.iscomplexobj(data) or data.shape[-1:] != (self.num_features,):
            raise ValueError(
                f"samples has shape {data.shape} and dtype {data.dtype}; use real "
                f"[..., {self.num_features}]."
            )
        options |= {"num_steps": num_steps, "batch_size": batch_size}
        rows = data.reshape(-1, self.num_features)
        return self._fit_anew(rows, None, snr_db, learning_rate=learning_rate, **options)

    def _fit_anew(self, *arguments: Any, **options: Any) -> History:
        model = self._untrained_twin()
        history = fit_samples(model, *arguments, **options)
        self.set_weights(model.get_weights())
        return history

    def _adapt_to(self, data: np.ndarray, snr_db: tuple[float, float]) -> None:
        data = data.reshape(-1, self.num_features)
        mean = data.mean(axis=0)
        power, std = np.mean(data**2), np.std(data - mean)
        low, high = (math.log(power * 10 ** (-snr / 10)) / 2 for snr in reversed(snr_db))
        self._mean.assign(mean)
        self._std.assign([std])
        self._radius.assign([1.25 * np.linalg.norm(data - mean, axis=1).max() / std])
        self._log_sigma_range.assign(np.array([low - 0.01, high + 0.01]) - np.log(std))
        self._record_training(power, snr_db)
