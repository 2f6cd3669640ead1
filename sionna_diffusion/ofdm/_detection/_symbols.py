"""The denoiser that knows the constellation.

LLRs are ``[batch, bits, streams, symbols, subcarriers]``, with one tensor for each run of streams
that share a constellation.
"""

import math
from collections.abc import Sequence

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._constellation import Alphabet, bit_labels
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_pairs
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import LEAST_VARIANCE, Gaussian
from sionna_diffusion.ofdm._detection._layout import Layout

#: No point counts as less likely than this, against the likeliest. It bounds the LLRs.
_LEAST_LOGIT = -70.0
MAX_PRIOR = 20.0

LLRs = tuple[Tensor, ...]


class Points:
    """The constellation of ``num_streams`` streams. For square QAM, I and Q are treated apart.

    ``offsets`` is a weight ``[num_points, 2]`` that moves the points.
    """

    def __init__(
        self,
        layout: Layout,
        num_streams: int,
        alphabet: Alphabet,
        is_qam: bool,
        offsets: Tensor = None,
    ) -> None:
        self.num_streams, self.num_bits = num_streams, alphabet.num_bits_per_symbol
        self._alphabet, self._offsets = alphabet, offsets
        self._num_axes = 2 if is_qam and offsets is None else 1
        labels = bit_labels(self.num_bits // self._num_axes)
        self._labels = layout.constant(labels)
        self._sides = layout.constant(np.concatenate([labels, 1 - labels], 1).T)
        self._level_logits: Tensor = None
        if self._num_axes == 2:
            # Sionna's even bits choose I, and its odd bits choose Q in the same way.
            chosen = labels @ 2 ** np.arange(self.num_bits - 1, 0, -2)
            points, probabilities = alphabet.to_numpy()
            self._levels = layout.constant(points.real[chosen, None])
            shares = np.array([probabilities[points.real == x].sum() for x in points.real[chosen]])
            if np.ptp(shares) > 1e-6:
                self._level_logits = layout.constant(np.log(shares + 1e-30)[:, None])

    def posterior(self, noisy: Gaussian, prior: Tensor, is_hard: bool) -> Gaussian:
        """With ``is_hard``, the mean is the likeliest point, and the variance is its error."""
        weights, points = self._weights(noisy, prior)
        terms = [ops.ones_like(points[:, :1]), ops.sum(points * points, 1, keepdims=True), points]
        terms = ops.transpose(ops.concatenate(terms, 1))
        sums = backend.matmul(terms, weights)
        mean = sums[:, 2:] / sums[:, :1]
        variance = ops.relu(sums[:, 1] / sums[:, 0] - ops.sum(mean * mean, 1))
        if is_hard:
            sums = backend.matmul(terms, ops.cast(weights >= 1, weights.dtype))
            soft, mean = mean, sums[:, 2:] / sums[:, :1]
            variance = variance + ops.sum(ops.square(mean - soft), 1)
        shape = noisy.mean.shape[1:]
        mean = ops.reshape(mean, (-1, 2, *shape))
        variance = ops.sum(ops.reshape(variance, (-1, self._num_axes, *shape)), 1)
        return Gaussian(Split(mean[:, 0], mean[:, 1]), variance)

    def llrs(self, noisy: Gaussian, prior: Tensor) -> Tensor:
        """Extrinsic: each without its own bit's prior."""
        ones, zeros = ops.split(backend.matmul(self._sides, self._weights(noisy, prior)[0]), 2, 1)
        llrs = ops.log(ones) - ops.log(zeros)
        llrs = ops.reshape(llrs, (-1, self.num_bits, *noisy.mean.shape[1:]))
        return llrs if prior is None else llrs - prior

    def _weights(self, noisy: Gaussian, prior: Tensor) -> tuple[Tensor, Tensor]:
        """``[batch, points, values]``, at most 1, and the points. Of QAM, all Q follow all I."""
        count = math.prod(noisy.mean.shape[1:])
        mean = noisy.mean.map(ops.reshape, (-1, 1, count))
        precision = 1 / (ops.reshape(noisy.variance, (-1, 1, count)) + LEAST_VARIANCE)
        if self._num_axes == 2:
            points, values = self._levels, ops.concatenate([mean.real, mean.imag], 2)
            logits = ops.square(values - points) * -ops.concatenate([precision, precision], 2)
            logits = logits if self._level_logits is None else logits + self._level_logits
        else:
            points = to_pairs(self._alphabet.points())
            if self._offsets is not None:
                points = points + ops.cast(self._offsets, points.dtype)
            distances = (mean - Split(points[:, :1], points[:, 1:])).abs2()
            logits = ops.expand_dims(self._alphabet.log_prior(), 1) - distances * precision
        if prior is not None:
            rows = ops.reshape(prior, (-1, self._labels.shape[1], self._num_axes * count))
            logits = logits + backend.matmul(self._labels, rows)
        return ops.exp(backend.clip(logits - backend.peak(logits, 1), _LEAST_LOGIT)), points


class Symbols:
    """Posteriors of a slot's elements from their noisy values, the pilots and a prior on the bits.

    With ``is_spread``, the data of each OFDM symbol are the DFT of the constellation's points.
    """

    def __init__(self, layout: Layout, points: Sequence[Points], is_spread: bool = False) -> None:
        self._layout, self.points, self._is_spread = layout, points, is_spread
        self._ends = np.cumsum([0, *(p.num_streams for p in points)]).tolist()
        counts = np.setdiff1d(layout.is_data.sum(-1), 0).tolist()
        if is_spread and len(counts) > 1:
            raise ValueError(
                f"The grid's OFDM symbols hold {counts} data symbols; DFT spreading needs one "
                "number. Put the pilots in OFDM symbols of their own."
            )
        self._block_size = counts[0]

    def __call__(
        self, noisy: Gaussian, pilots: Split, prior: LLRs | None, is_hard: bool = False
    ) -> Gaussian:
        mask = self._layout.data_mask
        if self._is_spread and not is_hard:
            symbols = self.despread(noisy, prior)
            posterior = self._spread_extrinsic(symbols, prior).times(noisy)
        else:
            posterior = self._posterior(self.despread(noisy, prior), prior, is_hard)
            if self._is_spread:
                posterior = Gaussian(self._dft(posterior.mean), self._mean(posterior.variance))
        return Gaussian(posterior.mean.scaled(mask) + pilots, posterior.variance * mask)

    def llrs(self, noisy: Gaussian, prior: LLRs | None) -> LLRs:
        """The extrinsic LLRs. Those at the pilots mean nothing."""
        return tuple(p.llrs(*run) for p, run in self._runs(self.despread(noisy, prior), prior))

    def on_grid(self, x: Split) -> Split:
        """What a transmitter makes of symbols ``[batch, streams, num_data]``, without pilots."""
        x = x.map(self._layout.to_grid)
        return self._dft(x) if self._is_spread else x

    def despread(self, noisy: Gaussian, prior: LLRs | None) -> Gaussian:
        """The constellation's points in noise. If they are spread, by turbo equalization."""
        if not self._is_spread:
            return noisy
        spread = Gaussian(noisy.mean.scaled(0), ops.ones_like(noisy.variance))
        return self._equalized(noisy, self._spread_extrinsic(self._equalized(noisy, spread), prior))

    def _equalized(self, noisy: Gaussian, spread: Gaussian) -> Gaussian:
        """The unbiased LMMSE estimate of the points, given a belief about their DFT."""
        weights = 1 / (noisy.variance + spread.variance)
        total = self._mean(weights) + (1 - self._layout.data_mask)
        mean = spread.mean + (noisy.mean - spread.mean).scaled(weights / total)
        variance = self._mean(weights * noisy.variance) / total + LEAST_VARIANCE
        return Gaussian(self._dft(mean.conj()).conj(), variance)

    def _spread_extrinsic(self, symbols: Gaussian, prior: LLRs | None) -> Gaussian:
        mean, variance = self._posterior(symbols, prior, False)
        mean, variance = Gaussian(mean, self._mean(variance)).extrinsic(symbols)
        return Gaussian(self._dft(mean), variance)

    def _posterior(self, noisy: Gaussian, prior: LLRs | None, is_hard: bool) -> Gaussian:
        runs = [points.posterior(*run, is_hard) for points, run in self._runs(noisy, prior)]
        if len(runs) == 1:
            return runs[0]
        means, variances = zip(*runs, strict=True)
        return Gaussian(Split.concatenate(means, 1), ops.concatenate(list(variances), 1))

    def _runs(
        self, noisy: Gaussian, prior: LLRs | None
    ) -> list[tuple[Points, tuple[Gaussian, Tensor]]]:
        runs = []
        for index, points in enumerate(self.points):
            streams = np.s_[:, self._ends[index] : self._ends[index + 1]]
            own = Gaussian(noisy.mean[streams], noisy.variance[streams])
            runs.append((points, (own, None if prior is None else prior[index])))
        return runs

    def _dft(self, x: Split) -> Split:
        layout = self._layout
        blocks = x.map(layout.to_data).map(ops.reshape, (-1, self._block_size)).fft()
        data = blocks.map(ops.reshape, (-1, layout.num_streams, layout.num_data))
        return data.map(layout.to_grid)

    def _mean(self, x: Tensor) -> Tensor:
        """Over the data of each OFDM symbol."""
        mask = self._layout.data_mask
        return ops.sum(x * mask, -1, keepdims=True) / self._block_size * mask
