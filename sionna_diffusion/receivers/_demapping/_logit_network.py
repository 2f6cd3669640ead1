"""The demapper's denoiser, which gives a logit for each constellation point."""

import math
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import abs2, align, parts
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._gaussian_fit import GaussianFit

NUM_GAIN_FEATURES = 5
_NUM_SIGNAL_FEATURES = 4
_NUM_METRIC_OUTPUTS = 7


def gain_features(h: Tensor, y: Tensor) -> list[Tensor]:
    """What dividing by ``h`` hides from a receiver's own impairments. All are 0 at ``h = 1``."""
    h = align("h", h, y)
    power = abs2(h) + 1e-24
    cos, sin = (part * ops.rsqrt(power) for part in parts(h))
    # An IQ image turns with twice the phase.
    return [ops.tanh(ops.log(power) / 4), cos - 1, sin, -2 * sin * sin, 2 * sin * cos]


class LogitNetwork(backend.Module, keras.layers.Layer):
    """Gaussian metrics around learned centroids, which a perceptron reshapes for each symbol.

    From the received value, its noise level and its gain, the perceptron sets the shift and the
    precision matrix of one Gaussian, the weight and width of a second for outliers, and a free
    correction for each point. With all its outputs at 0 this is the metric of the AWGN channel.
    After `add_context` it sees further features. Symbols lie along the last axis.
    """

    def __init__(self, num_points: int, num_units: int, num_layers: int, **kwargs: Any) -> None:
        super().__init__(dtype="float32", autocast=False, **kwargs)

        def add(name: str, shape: tuple[int, ...], initializer: Any = "zeros", **more: Any) -> Any:
            return self.add_weight(shape=shape, initializer=initializer, name=name, **more)

        def constant(name: str, values: list[float]) -> Any:
            weight = add(name, (len(values),), trainable=False)
            weight.assign(np.array(values, np.float32))
            return weight

        self._scale = constant("scale", [1.0])
        self._variance_law = constant("variance_law", [0.0, 1.0])
        self._log_no_range = constant("log_no_range", [-1.0, 1.0])
        self._offsets = add("offsets", (num_points, 2), trainable=False)
        # Fans are swapped because the kernels multiply from the left.
        inputs = [_NUM_SIGNAL_FEATURES] + [num_units] * (num_layers - 1)
        self._kernels = [
            add(
                f"kernel_{index}",
                (num_units, size),
                keras.initializers.VarianceScaling(2.0, "fan_out", seed=draw_seed()),
            )
            for index, size in enumerate(inputs)
        ]
        self._biases = [
            add(
                f"bias_{index}",
                (num_units, 1),
                keras.initializers.RandomUniform(-1, 1, draw_seed()),
            )
            for index in range(num_layers)
        ]
        # Zero, so that a model trained without gains ignores them.
        self._gain_kernel = add("gain_kernel", (num_units, NUM_GAIN_FEATURES))
        self._metric_kernel = add("metric_kernel", (_NUM_METRIC_OUTPUTS, num_units))
        self._metric_bias = add("metric_bias", (_NUM_METRIC_OUTPUTS, 1))
        self._point_kernel = add("point_kernel", (num_points, num_units))
        self.built = True

    def add_context(self, count: int) -> None:
        """Weights for so many further features."""
        shapes = {"context_kernel": self._gain_kernel.shape[0], "context_shift": 2}
        self._context_kernel, self._context_shift = (
            self.add_weight(shape=(rows, count), initializer="zeros", name=name)
            for name, rows in shapes.items()
        )

    def clouds(self, points: np.ndarray) -> GaussianFit:
        """The Gaussian clouds under the metric."""
        scale = self._scale.numpy().item()
        distortion, noise_gain = self._variance_law.numpy() * scale**2
        return GaussianFit(
            scale * (points + self._offsets.numpy() @ [1, 1j]), distortion, noise_gain
        )

    def centroids(self, points: Tensor) -> Tensor:
        """Where the ``[num_points, 2]`` arrive."""
        scale, offsets = ops.cast(self._scale, points.dtype), ops.cast(self._offsets, points.dtype)
        return scale * (points + offsets)

    def set_clouds(self, fit: GaussianFit, points: np.ndarray) -> None:
        """Takes the fitted clouds as its metric."""
        scale = np.sqrt(np.mean(np.abs(fit.centroids) ** 2) + fit.distortion)
        offsets = fit.centroids / scale - points
        self._scale.assign([scale])
        self._offsets.assign(np.stack([offsets.real, offsets.imag], -1))
        self._variance_law.assign(np.array([fit.distortion, fit.noise_gain]) / scale**2)

    def prepare_training(self, no: np.ndarray) -> None:
        """Sets the perceptron up for the noise variances ``no``."""
        self._log_no_range.assign(np.log(np.quantile(no, [0, 0.999])) + np.array([-0.1, 0.1]))
        # The second Gaussian starts rare and wide, or the two would stay alike.
        self._metric_bias.assign(np.array([0, 0, 0, 0, 0, -6, -2], np.float32)[:, None])

    def logits(self, observations: Tensor, points: Tensor, context: Tensor = None) -> Tensor:
        """Log-likelihoods ``[num_points, N]``, each column up to a constant.

        A row of ``observations`` is the equalized value as a pair, its noise variance, and the
        gain features if there are any. ``points`` is ``[num_points, 2]``, and ``context`` is
        ``[num_context, N]`` in single precision.
        """
        dtype = observations.dtype
        columns = ops.transpose(observations)
        z, no = columns[:2] / ops.cast(self._scale, dtype), columns[2:3]
        law = ops.cast(self._variance_law, dtype)
        variance = law[0] + law[1] * no

        features = (ops.cast(t, "float32") for t in (z, no, variance, columns[3:]))
        hidden = self._hidden(context, *features)
        outputs = ops.cast(backend.matmul(self._metric_kernel, hidden) + self._metric_bias, dtype)
        shift, skew, outlier_weight = outputs[:2], outputs[4:5], outputs[5:6]
        if context is not None:
            shift = shift + ops.cast(backend.matmul(self._context_shift, context), dtype)
        stretch = ops.exp(backend.clip(outputs[2:4], -8.0, 8.0))
        outlier_precision = ops.exp(backend.clip(outputs[6:7], -16.0, 8.0)) / variance

        # Both metrics are quadratic in the centroid, so each is one matrix product.
        centroids = points + ops.cast(self._offsets, dtype)
        re, im = centroids[:, 0], centroids[:, 1]
        monomials = ops.stack([re * re, im * im, re * im, re, im, ops.ones_like(re)], axis=1)
        a, b = stretch[:1], stretch[1:]
        precision = a * a / variance, (b * b + skew * skew) / variance, a * skew / variance
        main = _quadratic(z + shift * ops.sqrt(variance / (1 + variance)), *precision, 0.0)
        outlier = _quadratic(z, outlier_precision, outlier_precision, 0 * no, outlier_weight)
        main, outlier = backend.matmul(monomials, main), backend.matmul(monomials, outlier)
        gap = backend.clip(-ops.abs(main - outlier), -40.0)
        mixture = ops.maximum(main, outlier) + ops.log(1 + ops.exp(gap))
        # The correction fades with the signal, so that an erased symbol says nothing.
        correction = backend.matmul(
            self._point_kernel, hidden * ops.cast(ops.rsqrt(1 + variance), "float32")
        )
        return mixture + ops.cast(correction, dtype)

    def _hidden(
        self, context: Tensor, z: Tensor, no: Tensor, variance: Tensor, gains: Tensor
    ) -> Tensor:
        # Inputs are held to the trained range; beyond it the Gaussian metric carries on alone.
        low, high = self._log_no_range[0], self._log_no_range[1]
        level = backend.clip((ops.log(no) - low) / (high - low), 0, 1) * 3 - 1.5
        z = backend.clip(z * math.sqrt(2) * ops.rsqrt(1 + variance), -5.0, 5.0)
        radius = ops.sqrt(ops.sum(z * z, axis=0, keepdims=True) + 0.01)
        hidden = ops.concatenate([z, radius - 1, level], axis=0)
        for index, (kernel, bias) in enumerate(zip(self._kernels, self._biases, strict=True)):
            hidden = backend.matmul(kernel, hidden) + bias
            if index == 0 and gains.shape[0]:
                hidden = hidden + backend.matmul(self._gain_kernel, gains)
            if index == 0 and context is not None:
                hidden = hidden + backend.matmul(self._context_kernel, context)
            hidden = ops.relu(hidden)
        return hidden


def _quadratic(z: Tensor, p11: Tensor, p22: Tensor, p12: Tensor, offset: Tensor) -> Tensor:
    """``offset - (z - c)' P (z - c)`` as coefficients ``[6, N]`` of the monomials of c."""
    re, im = z[:1], z[1:]
    pull_re, pull_im = p11 * re + p12 * im, p12 * re + p22 * im
    constant = offset - re * pull_re - im * pull_im
    return ops.concatenate([-p11, -p22, -2 * p12, 2 * pull_re, 2 * pull_im, constant], axis=0)
