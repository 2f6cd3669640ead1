"""The denoiser that knows the transmitters: amplifiers, IQ imbalance and phase noise.

It returns the *distortion*: what the hardware adds to each stream's symbols. A *port* is an
amplifier, which a precoder may drive with several streams.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian, shrinkage
from sionna_diffusion.ofdm._detection._amplifier import TERMS, VARIANCES, Terms
from sionna_diffusion.ofdm._detection._layout import Layout

_NUM_ANGLES = 5


class Prior(NamedTuple):
    """What is known of the hardware before a slot."""

    #: From streams to ports, ``[ports, streams]``. Its columns are orthogonal.
    precoder: Split
    #: The expected weight of each term, ``[ports, terms]``.
    weights: Split


class Hardware(NamedTuple):
    """What a slot has shown of it."""

    distortion: Gaussian
    #: ``[batch, ports, terms]``
    weights: Split


def ports_of(precoder: np.ndarray) -> np.ndarray:
    """The rows of a ``precoder`` at unit power, but for those that repeat another in amplitude."""
    rows: list[np.ndarray] = []
    for row in precoder[np.abs(precoder).any(1)]:
        row = row / np.linalg.norm(row)
        if all(abs(np.vdot(row, other)) < 0.999 for other in rows):
            rows.append(row * np.exp(-1j * np.angle(row[np.flatnonzero(row)[0]])))
    return np.array(rows, complex)


class HardwareDenoiser:
    """Unless it ``adapts``, it keeps the ``prior``'s weights and tracks no phase."""

    def __init__(
        self, layout: Layout, oversampling: int, prior: Callable[[], Prior], adapts: bool = True
    ) -> None:
        self._layout, self.prior, self._adapts = layout, prior, adapts
        self._terms = Terms(layout, oversampling)
        self._precisions = layout.constant(np.diag(np.tile(1 / VARIANCES, 2)))
        self._is_distortion = layout.constant(np.arange(len(TERMS)) > 0)
        count = max(min(_NUM_ANGLES, layout.size // 6), 1)
        times = (2 * np.arange(layout.size) + 1) / layout.size - 1
        shapes = np.polynomial.legendre.legvander(times, count).T[1:]
        self._shapes = layout.constant(shapes * np.sqrt(2 * np.arange(count) + 3)[:, None])

    def adapting(self) -> "HardwareDenoiser":
        """The same denoiser, if it adapts, and else one that does."""
        denoiser = copy.copy(self)
        denoiser._adapts = True
        return denoiser

    def start(self, like: Split) -> Hardware:
        """Before any symbol is known, all of the expected distortion is noise."""
        prior, zeros = self.prior(), ops.zeros_like(like.real)
        weights = prior.weights.map(lambda x: x + zeros[:, :1, 0, :1])
        unknown = self._terms.unknown_share(ops.ones_like(zeros[:, :1, :, 0]))
        variance = self._variance(prior.precoder, weights.abs2()[:, :, None] * unknown)
        return Hardware(Gaussian(Split(zeros, zeros), variance), weights)

    def __call__(self, hardware: Hardware, x: Gaussian, seen: Gaussian) -> Hardware:
        """From the symbols' posterior ``x``, and the equalizer's view of what was sent."""
        prior, layout = self.prior(), self._layout
        noise = seen.variance + hardware.distortion.variance
        error = seen.mean - x.mean - hardware.distortion.mean
        shown = self._shown(error, x.variance, noise)
        added = Gaussian(hardware.distortion.mean + error.scaled(1 / shown), noise / shown)

        terms, spread = self.terms(prior.precoder, x)
        weights, doubt = hardware.weights, 0 * hardware.weights.real
        if self._adapts:
            weights, doubt = self._weights(
                prior, *self.normal_equations(prior.precoder, terms, added)
            )
        rows = weights.scaled(self._is_distortion).map(ops.reshape, (-1, 1, len(TERMS)))
        at_ports = rows.matmul(terms).map(ops.reshape, (-1, weights.shape[1], terms.shape[2]))
        mean = _inverse(prior.precoder).matmul(at_ports).map(ops.reshape, (-1, *layout.shape))
        powers = weights.abs2()[:, :, None] * self._terms.unknown_share(spread)
        variance = self._variance(
            prior.precoder, powers + (doubt * self._is_distortion)[:, :, None]
        )
        distortion = Gaussian(mean, variance)
        if self._adapts:
            left = Gaussian(added.mean - mean, added.variance)
            distortion = distortion.plus(self._phase_noise(x.mean + mean, left))
        return Hardware(distortion, weights)

    def terms(self, precoder: Split, x: Gaussian) -> tuple[Split, Tensor]:
        """``[batch * ports, terms, elements]``, and each port's variance in each OFDM symbol."""
        _, symbols, subcarriers = self._layout.shape
        spread = backend.matmul(precoder.abs2(), ops.mean(x.variance, 3))
        ports = precoder.matmul(x.mean.map(_flat)).map(ops.reshape, (-1, symbols, subcarriers))
        terms = self._terms(ports, ops.reshape(spread, (-1, symbols)))
        return terms.map(_flat), spread

    def normal_equations(
        self, precoder: Split, terms: Split, added: Gaussian
    ) -> tuple[Split, Split]:
        """Of the weights, given a noisy view of what was ``added`` to the symbols."""
        shape = -1, 1, terms.shape[2]
        noise = backend.matmul(precoder.abs2(), _flat(added.variance)) + 1e-6
        weighted = terms.scaled(ops.reshape(1 / noise, shape))
        target = precoder.matmul(added.mean.map(_flat)).map(ops.reshape, shape)
        return terms.inner(weighted).conj(), target.inner(weighted)

    def _shown(self, error: Split, variance: Tensor, noise: Tensor) -> Tensor:
        """The share of an error in the distortion that shows, since the symbols absorb the rest.

        It is 1 at the pilots. At the data it is the larger of Fisher's and the observed
        information, over that of known symbols, which keeps a Newton step stable.
        """
        mask = self._layout.data_mask
        fisher, hidden, total = (
            ops.sum(z * mask / noise, (2, 3), keepdims=True)
            for z in (error.abs2() / noise, variance / noise, 1.0)
        )
        shown = backend.clip(ops.maximum(fisher, total - hidden) / total, 0.1, 1.0)
        return 1 + (shown - 1) * mask

    def _weights(self, prior: Prior, gram: Split, projection: Split) -> tuple[Split, Tensor]:
        """Their posterior mean and variance. Each leaves the prior as far as the slot is sure."""
        shape = -1, *prior.weights.shape
        expected = prior.weights.map(
            lambda x: ops.reshape(x + 0 * ops.reshape(projection.real, shape), (-1, 1, shape[2]))
        )
        projection = projection - expected.matmul(gram.transposed())
        rows = [[gram.real, -gram.imag], [gram.imag, gram.real]]
        matrix = ops.concatenate([ops.concatenate(row, 2) for row in rows], 1)
        identity = ops.eye(2 * len(TERMS), dtype=matrix.dtype)
        factor = ops.cholesky(matrix * (1 + 1e-4 * identity) + self._precisions)
        root = ops.solve_triangular(factor, identity + 0 * factor, lower=True)
        half = backend.matmul_transposed(
            ops.concatenate([projection.real, projection.imag], 2), root
        )
        change = Split(*ops.split(backend.matmul(half, root), 2, 2))
        variance = ops.sum(root * root, 1, keepdims=True)[..., : len(TERMS)]
        gain = shrinkage(change.abs2(), variance, 2)
        weights = (expected + change.scaled(gain)).map(ops.reshape, shape)
        return weights, ops.reshape(gain * variance, shape)

    def _phase_noise(self, sent: Split, left: Gaussian) -> Gaussian:
        """What a phase that moves within an OFDM symbol leaks between its subcarriers.

        The phase is a polynomial, to first order. A frequency offset gives all symbols the same.
        """
        layout, precision = self._layout, 1 / left.variance
        signal, residual = (
            x.map(layout.with_nulls).ifft() for x in (sent, left.mean.scaled(precision))
        )
        turn = signal.real * residual.imag - signal.imag * residual.real
        information = backend.matmul_transposed(signal.abs2(), self._shapes * self._shapes)
        information = 2 * information * ops.mean(precision, 3, keepdims=True) + 1e-6
        score = 2 * backend.matmul_transposed(turn, self._shapes)

        total = ops.sum(information, 2, keepdims=True)
        common = ops.sum(score, 2, keepdims=True) / total
        common = common * shrinkage(common * common, 1 / total, 6)
        score = score - information * common
        excess = ops.sum(
            score * score / information - (1 + 3 / math.sqrt(layout.num_symbols)), 2, keepdims=True
        )
        variance = ops.relu(excess) / total
        variance = variance / (1 + variance * information)
        phase = backend.matmul(common + variance * score, self._shapes)
        leak = signal.scaled(phase).fft().map(layout.without_nulls)
        return Gaussian(Split(-leak.imag, leak.real), ops.sum(variance, 3, keepdims=True))

    def _variance(self, precoder: Split, powers: Tensor) -> Tensor:
        """``[batch, streams, symbols, 1]``, from those of each port's terms."""
        return backend.matmul(_inverse(precoder).abs2(), ops.sum(powers, 3))[..., None]


def _inverse(precoder: Split) -> Split:
    return precoder.adjoint().scaled(1 / ops.sum(precoder.abs2(), 0)[:, None])


def _flat(x: Tensor) -> Tensor:
    return ops.reshape(x, (-1, x.shape[1], math.prod(x.shape[2:])))
