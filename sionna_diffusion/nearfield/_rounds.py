"""The refiner's denoiser in rounds: predict this channel's own prior, and apply the measurements.

The prior of an angle is a covariance over the delays. Neighbouring angles mostly hold the same
path, so it is a weighted sum of their estimates' outer products, plus a variance for each delay.
One network gives those weights and variances in every round.
"""

import math
from collections.abc import Callable

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._denoiser import Conditioning
from sionna_diffusion.nearfield._solve import Angles, Evidence, posterior_error, solve, unit_gram

#: How far each neighbourhood of an angle reaches on a line. A panel's axes share that.
_REACHES = (1, 4, 16)
#: Cleaner evidence is treated as if it had this precision.
_MAX_PRECISION = 1e4


def _level(power: Tensor) -> Tensor:
    return ops.log(power + 0.03) / 4


def _pooled(x: Tensor) -> Tensor:
    return ops.mean(x, 2, keepdims=True)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """The real part of each cell's ``a * conj(b)``."""
    return a[:, :, 0] * b[:, :, 0] + a[:, :, 1] * b[:, :, 1]


class Neighbourhood:
    """A weighted mean over the angles around each angle, without that angle itself."""

    def __init__(self, shape: tuple[int, ...], reach: int) -> None:
        self._kernels, total = [], 1.0
        for size in shape:
            lags = np.abs(
                (np.arange(size) - np.arange(size)[:, None] + size // 2) % size - size // 2
            )
            kernel = (lags > 0) / (1 + (lags / reach ** math.log(size, math.prod(shape))) ** 4)
            self._kernels.append(ops.convert_to_tensor(kernel.astype(np.float32)))
            total *= 1 + float(kernel[0].sum())
        self._weight = 1 / (total - 1)

    def __call__(self, x: Tensor) -> Tensor:
        # Axis by axis. Taking the angle itself out afterwards would leave its rounding errors.
        around: Tensor = None
        width = math.prod(x.shape[1:])
        for kernel in self._kernels:
            width //= kernel.shape[0]
            rows = ops.reshape(x if around is None else x + around, (-1, kernel.shape[0], width))
            further = ops.reshape(backend.matmul(kernel, rows), (-1, *x.shape[1:]))
            around = further if around is None else around + further
        return self._weight * around


class Rounds:
    """Has the attributes and the call of `OneStep`."""

    num_features, num_outputs = 13 + 4 * len(_REACHES), 5 + len(_REACHES)

    def __init__(self, count: int, array: Array) -> None:
        self._count, self._angles = count, Angles(array)
        self.num_rows = self._angles.count
        self._neighbourhoods = [Neighbourhood(self._angles.shape, reach) for reach in _REACHES]

    def gram(self, sensing: np.ndarray) -> Tensor:
        """All that the rounds need to know of a combiner, with a leading axis of 1."""
        return unit_gram(sensing)[None]

    def __call__(
        self,
        graph: Callable[..., Tensor],
        gram: Tensor,
        conditioning: Conditioning,
        x: Tensor,
        sigma: Tensor,
        training: bool = False,
    ) -> tuple[Tensor, Tensor]:
        estimate, residual, precision = conditioning
        measured = ops.reshape(precision, (-1, 1, 1, 1))
        joint = measured + 1 / (2 * ops.reshape(sigma, (-1, 1, 1, 1)) ** 2 + 1e-8)
        share, scale = measured / joint, ops.rsqrt(1 / joint + 1 / _MAX_PRECISION)
        residual = share * residual + (1 - share) * (x - estimate)
        estimate, residual = (ops.swapaxes(scale * pairs, 2, 3) for pairs in (estimate, residual))
        first = self._angles.from_antennas(estimate)
        evidence = Evidence(self._angles, gram, share, self._angles.from_antennas(residual))
        evidence = evidence._replace(matched=evidence.matched + evidence.matched_to(estimate))

        cells, variances = first, ops.zeros_like(first[:, :, 0])
        for index in range(self._count):
            residual = evidence.matched - evidence.respond(cells)
            signatures, features, base = self._describe(cells, residual, variances)
            features.append(_level(_product(first, first)))
            zeros = ops.zeros_like(base)
            image = ops.stack([feature + zeros for feature in features], -1)
            # The network's time tells it the round.
            outputs = ops.unstack(graph(image, 4.0**-index + 0 * scale, training), axis=-1)
            covariance = _covariance(signatures, base, outputs)
            mean = ops.sigmoid(_pooled(4 * outputs[1]) - 3)[..., None] * first
            cells, variances = solve(evidence, mean, covariance, cells, residual)

        if self._angles.is_full_line:  # The network need only adjust these variances.
            missed = variances * ops.exp(ops.tanh(outputs[2])) + ops.softplus(4 * outputs[3] - 6)
            error = ops.mean(missed, (1, 2), keepdims=True)
        else:
            prior = ops.stop_gradient(covariance) if training else covariance
            error = posterior_error(evidence, prior)
        h_hat = ops.swapaxes(self._angles.to_antennas(cells), 2, 3)
        return h_hat / scale, error / scale[..., 0] ** 2

    def _describe(
        self, cells: Tensor, residual: Tensor, variances: Tensor
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Covariances that an angle may have, the network's features, and each cell's power."""
        look = cells + residual / self._angles.share
        power, seen, left = (_product(x, x) for x in (cells, look, residual))
        floor = ops.mean(left, 1, keepdims=True)
        features = [_level(x) for x in (power, seen, left, _pooled(power), _pooled(left), floor)]
        features += [_level(ops.mean(power, 1, keepdims=True)), _level(_pooled(floor))]
        features += [2 * ops.log(_pooled(seen / (floor + 0.1)) + 0.1) / 3]
        features += [variances, 4 * _pooled(variances)]
        agreement = _product(cells, residual) * ops.rsqrt((power + 0.1) * (floor + 0.1))
        features.append(4 * _pooled(agreement))

        own = backend.matmul(ops.swapaxes(cells, 2, 3), cells)
        identity = ops.eye(own.shape[-1], dtype=own.dtype)
        signatures = [own / (ops.sum(power, 2)[..., None, None] + 0.01)]
        for neighbourhood in self._neighbourhoods:
            around = neighbourhood(own)
            diagonal = ops.sum(around * identity, -1)
            total = ops.sum(diagonal, 2, keepdims=True) + 0.01
            signatures.append(around / total[..., None])
            match = ops.sum(_product(backend.matmul(look, signatures[-1]), look), 2, keepdims=True)
            features += [
                _level(diagonal),
                _level(total),
                _level(ops.relu(match) / (_pooled(floor) + 0.1)),
            ]
            features.append(2 * match / (ops.sum(seen, 2, keepdims=True) + 0.1))
        return signatures, features, power + ops.square(seen) / (seen + 8 * floor + 0.1)


def _covariance(signatures: list[Tensor], base: Tensor, outputs: list[Tensor]) -> Tensor:
    def bounded_exp(x: Tensor) -> Tensor:
        return ops.exp(12 * ops.tanh(x / 12))

    identity = ops.eye(base.shape[-1], dtype=base.dtype)
    covariance = (base * bounded_exp(4 * outputs[0] - 3))[..., None] * identity
    total = ops.sum(base, 2, keepdims=True)
    for signature, output in zip(signatures, outputs[4:], strict=True):
        covariance += signature * (total * bounded_exp(4 * _pooled(output) - 2.5))[..., None]
    return covariance
