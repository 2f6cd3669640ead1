"""The denoiser that knows the receiver: its noise, interference and IQ imbalance."""

import math
from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import pad_last
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import shrinkage
from sionna_diffusion.ofdm._detection._layout import Layout


class Noise(NamedTuple):
    """The covariance ``R`` across the antennas, which differs between subbands."""

    #: ``inv(R)`` as ``[batch, subbands, 2 * antennas, 2 * antennas]``, real above imaginary parts.
    precision: Tensor
    #: Of the mean ``R`` over its mean power: the square root, and the inverse of that.
    colouring: Split
    whitening: Split
    #: That mean power, and the variance of the white part, ``[batch, 1, 1, 1, 1]``.
    power: Tensor
    level: Tensor
    #: How much cleaner than the mean each subcarrier is, ``[batch, 1, 1, 1, subcarriers]``.
    cleanness: Tensor

    def weight(self, error: Tensor) -> Tensor:
        """The factor on the precision where an uncertain channel adds this ``error`` power."""
        return 1 / (1 + error / self.power)


class Subbands:
    """Two resource blocks each, or four for an array that needs more samples."""

    def __init__(self, layout: Layout, num_antennas: int) -> None:
        self._layout, self._antennas = layout, num_antennas
        self._count = max(layout.num_subcarriers // (24 if num_antennas <= 8 else 48), 1)
        self._width = -(-layout.num_subcarriers // self._count)
        self._count = -(-layout.num_subcarriers // self._width)
        self._padding = self._count * self._width - layout.num_subcarriers

    def white(self, level: Tensor) -> Noise:
        """Noise of the variance ``level`` alone."""
        size = 2 * self._antennas
        variances = level[:, None, None] * ops.ones((self._count, size), level.dtype)
        return self._noise(ops.eye(size, dtype=level.dtype), variances, level[:, None, None])

    def estimate(self, left: Split, right: Split, least: Tensor, mask: Tensor) -> Noise:
        """From the covariance ``sum(left * conj(right))``, over the elements of the ``mask``.

        Both are ``[batch, terms, antennas, symbols, subcarriers]``, and 0 outside the mask.
        Eigenvalues that a sample of white noise would reach, by the Marchenko-Pastur law, count as
        white. Their level is at least ``least``.
        """
        counts = pad_last(ops.sum(mask, 0), 0, self._padding)
        counts = backend.clip(
            ops.sum(ops.reshape(counts, (self._count, -1)), 1, keepdims=True), 1.0
        )
        products = backend.matmul_transposed(self._split(left), self._split(right))
        products = (products + ops.swapaxes(products, 2, 3)) / (2 * counts[..., None])
        (a, b), (c, d) = (ops.split(half, 2, 3) for half in ops.split(products, 2, 2))
        rows = [ops.concatenate(row, 3) for row in ([a + d, b - c], [c - b, a + d])]
        values, vectors = _eigen(ops.concatenate(rows, 2))

        edge = ops.square(1 + ops.sqrt(self._antennas / counts)) * (1 + 2 * ops.rsqrt(counts))
        level = ops.mean(values, (1, 2), keepdims=True)
        for _ in range(4):
            is_white = ops.cast(values <= edge * level, values.dtype)
            sums = [ops.sum(x, (1, 2), keepdims=True) for x in (values * is_white, is_white)]
            level = ops.maximum(sums[0] / (sums[1] + 1e-9), least[:, None, None])
        return self._noise(vectors, ops.where(values > edge * level, values, level), level)

    def weighted(self, noise: Noise, x: Split) -> Split:
        """``inv(R) x``, for ``[batch, terms, antennas, symbols, subcarriers]``."""
        terms, antennas, symbols, subcarriers = x.shape[1:]
        rows = backend.matmul(noise.precision, self._split(x))
        rows = ops.reshape(rows, (-1, self._count, 2 * antennas * terms * symbols, self._width))
        rows = ops.reshape(
            ops.swapaxes(rows, 1, 2), (-1, 2, antennas, terms, symbols, self._count * self._width)
        )
        rows = ops.transpose(rows[..., :subcarriers], (1, 0, 3, 2, 4, 5))
        return Split(rows[0], rows[1])

    def _split(self, x: Split) -> Tensor:
        terms, antennas, symbols = x.shape[1:4]
        both = pad_last(ops.concatenate([x.real, x.imag], 2), 0, self._padding)
        both = ops.reshape(both, (-1, terms, 2 * antennas, symbols, self._count, self._width))
        both = ops.transpose(both, (0, 4, 2, 1, 3, 5))
        return ops.reshape(both, (-1, self._count, 2 * antennas, terms * symbols * self._width))

    def _noise(self, vectors: Tensor, variances: Tensor, level: Tensor) -> Noise:
        covariances, count = _matrix(vectors, variances), self._antennas
        power = ops.mean(variances, (1, 2))[:, None, None]
        values, beams = _eigen(ops.mean(covariances, 1) / power)
        values = backend.clip(values, 1e-6)
        roots = [_matrix(beams, x) for x in (ops.sqrt(values), ops.rsqrt(values))]
        colouring, whitening = (Split(x[:, :count, :count], x[:, count:, :count]) for x in roots)
        traces = ops.sum(covariances * _matrix(beams, 1 / values)[:, None], (2, 3))
        cleanness = ops.repeat(2 * count * power[:, 0] / traces, self._width, 1)
        cleanness = cleanness[:, None, None, None, : self._layout.num_subcarriers]
        power, level = (x[..., None, None] for x in (power, level))
        return Noise(_matrix(vectors, 1 / variances), colouring, whitening, power, level, cleanness)


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Only the values have a gradient, since that of the vectors is infinite for equal values."""
    vectors = ops.eigh(ops.stop_gradient(matrix))[1]
    return ops.sum(vectors * backend.matmul(matrix, vectors), -2), vectors


def _matrix(vectors: Tensor, values: Tensor) -> Tensor:
    return backend.matmul_transposed(vectors * values[..., None, :], vectors)


def image_gain(gain: Split, image: Split, residual: Split) -> Split:
    """The next ``gain``, ``[batch, 1, 1, 1]``, of the receiver's ``image`` in the ``residual``."""
    axes, residual = (1, 2, 3), residual - image * gain
    energy = ops.sum(image.abs2(), axes, keepdims=True) + 1e-12
    gain = gain + residual.dot(image, axes).scaled(1 / energy)
    noise = ops.sum(residual.abs2(), axes, keepdims=True) / (math.prod(image.shape[1:]) * energy)
    return gain.scaled(shrinkage(gain.abs2(), noise + 1e-12, 8))
