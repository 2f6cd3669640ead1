"""The linear step between the antennas and the streams, for every element at once.

With a Gaussian belief about each stream, this is the LMMSE equalizer with soft cancellation. In
turn with the constellation it is "Expectation propagation detection for high-order
high-dimensional MIMO systems".
"""

import math
from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import LEAST_VARIANCE, Gaussian


class Equalizer(NamedTuple):
    """``H' inv(R) H`` and ``H' inv(R) y``, with all elements of the grid along the last axis."""

    gram: Split
    matched: Split

    @classmethod
    def of(cls, y: Split, h: Split, weighted: Split) -> "Equalizer":
        """From ``y``, and ``h`` and ``inv(R) h``, both ``[batch, streams, antennas, ...]``."""
        streams, antennas, count = *h.shape[1:3], math.prod(h.shape[3:])
        h, weighted = (x.map(ops.reshape, (-1, streams, antennas, count)) for x in (h, weighted))
        columns = [y.map(ops.reshape, (-1, 1, antennas, count))]
        columns += [h[:, stream : stream + 1] for stream in range(streams)]
        matched, *gram = (column.dot(weighted, 2) for column in columns)
        return cls(Split.concatenate(gram, 2), matched[:, :, 0])

    def __call__(self, prior: Gaussian) -> tuple[Gaussian, Split | None]:
        """Each stream's extrinsic estimate, and the correlation of their errors."""
        shape, (streams, count) = (-1, *prior.mean.shape[1:]), self.matched.shape[1:]
        if streams == 1:
            variance = 1 / (self.gram.real[:, 0] + LEAST_VARIANCE)
            mean = self.matched.scaled(variance).map(ops.reshape, shape)
            return Gaussian(mean, ops.reshape(variance, shape)), None
        mean = prior.mean.map(ops.reshape, (-1, 1, streams, count))
        covariance, variance = self._covariance(
            ops.reshape(1 / (prior.variance + LEAST_VARIANCE), (-1, streams, count))
        )
        residual = self.matched - (self.gram * mean).map(ops.sum, 2)
        step = (covariance * residual[:, None]).map(ops.sum, 2)
        # 1 less the posterior's share of the prior variance, in a form that does not cancel.
        gain = ops.sum(covariance.real * self.gram.real + covariance.imag * self.gram.imag, 2)
        inverse = 1 / (ops.relu(gain) + variance * LEAST_VARIANCE)
        mean = (mean[:, 0] + step.scaled(inverse)).map(ops.reshape, shape)
        scale = ops.rsqrt(variance)
        correlation = covariance.scaled(scale[:, None] * scale[:, :, None])
        return Gaussian(mean, ops.reshape(variance * inverse, shape)), correlation

    def zero_forcing(self) -> Gaussian:
        """The streams, ``[batch, streams, elements]``, with next to no prior on them."""
        covariance, variance = self._covariance(1e-4 + 0 * self.matched.real)
        return Gaussian((covariance * self.matched[:, None]).map(ops.sum, 2), variance)

    def _covariance(self, precision: Tensor) -> tuple[Split, Tensor]:
        """``inv(gram + diag(precision))`` by Gauss-Jordan sweeps, and its diagonal."""
        streams = precision.shape[1]
        identity = ops.eye(streams, dtype=precision.dtype)[..., None]
        # Loading keeps the pivots above their rounding errors, with more streams than antennas.
        diagonal = precision[:, None] + 1e-6 * self.gram.real
        matrix = Split(self.gram.real + identity * diagonal, self.gram.imag)
        for index in range(streams):
            others, column = 1 - identity[index], matrix[:, :, index]
            pivot = ops.maximum(column.real[:, index : index + 1], precision[:, index : index + 1])
            column = Split(column.real * others - identity[index], column.imag * others)
            update = column.scaled(1 / pivot)[:, :, None] * column.conj()[:, None]
            matrix = matrix.scaled(others[:, None] * others) - update
        variance = -ops.sum(matrix.real * identity, 2)
        return matrix.scaled(-1), backend.clip(variance, LEAST_VARIANCE**2)


def spread(h: Split, variance: Tensor, correlation: Split | None) -> Split:
    """``H C``, for the covariance of the streams' errors with this variance and correlation."""
    if correlation is None:
        return h.scaled(variance[:, :, None])
    deviation, streams = ops.sqrt(variance + 1e-12)[:, :, None], h.shape[1]
    h, rows = (
        h.scaled(deviation),
        correlation.map(ops.reshape, (-1, streams, streams, *h.shape[3:])),
    )
    first, *others = (h[:, k : k + 1] * rows[:, k, :, None] for k in range(streams))
    return sum(others, first).scaled(deviation)
