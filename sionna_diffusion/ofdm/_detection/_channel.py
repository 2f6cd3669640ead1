"""The denoiser that knows the channel, and each OFDM symbol's common phase."""

import functools
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._nested import map_leaves
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian, shrinkage
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._noise import Noise
from sionna_diffusion.ofdm._estimation._network import PriorNetwork
from sionna_diffusion.ofdm._estimation._rounds import in_chunks
from sionna_diffusion.ofdm._estimation._soft import SoftPlan, View, newton_step

_ALL = 1, 2, 3


class Channel(NamedTuple):
    """``[batch, streams, antennas, symbols, subcarriers]``, with one error for all antennas."""

    estimate: Gaussian
    #: The part of each symbol's phase that is not smooth, ``[batch, streams, symbols]``.
    phases: Tensor
    #: Of the first path, as a share of an OFDM symbol, ``[batch, streams]``.
    delay: Tensor

    @classmethod
    def of(cls, estimate: Gaussian) -> "Channel":
        """A first estimate."""
        zeros = ops.zeros_like(estimate.variance[:, :, 0, :, 0])
        return cls(estimate, zeros, zeros[:, :, 0])


class Fit(NamedTuple):
    """How a channel ``H`` explains the slot, under the posterior of what was ``sent``."""

    sent: Gaussian
    #: ``y - H m`` for the posterior's mean, and ``H C`` for its covariance across the streams.
    residual: Split
    spread: Split


class ChannelDenoiser:
    """With the learned prior of a ``network``, or else the plain one."""

    def __init__(self, layout: Layout, network: PriorNetwork | None) -> None:
        self._network, self._layout = network, layout
        self._plan = SoftPlan(layout.num_symbols, layout.used, layout.precision)
        trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, layout.num_symbols), 1)
        self._is_data = layout.constant(layout.is_data.any(0))
        self._rough = layout.constant(np.eye(len(trend)) - trend @ np.linalg.pinv(trend))

    def __call__(self, channel: Channel, fit: Fit, noise: Noise, first: Gaussian) -> Channel:
        """The next estimate. It is extrinsic: that at an element does not use the element.

        The ``first`` estimate is kept as far as it fits the slot better, as a true channel does.
        """
        power = fit.sent.mean.abs2()[:, :, None]
        complete = power + fit.sent.variance[:, :, None]
        weight = noise.weight(ops.sum(channel.estimate.variance * complete, 1, keepdims=True))
        weight = weight * noise.cleanness / noise.power
        score = (fit.residual[:, None] * fit.sent.mean.conj()[:, :, None] - fit.spread).scaled(
            weight
        )
        curvature = _curvature(score, power * weight, complete * weight)

        streams = self._layout.num_streams
        colours = map_leaves(
            lambda x: ops.repeat(x, streams, 0), (noise.whitening, noise.colouring)
        )
        rows = map_leaves(
            lambda x: ops.reshape(x, (-1, *x.shape[2:])), (channel, score, curvature, first)
        )
        found = self._denoise(*rows, *colours)
        return map_leaves(lambda x: ops.reshape(x, (-1, streams, *x.shape[1:])), found)

    def _denoise(
        self,
        channel: Channel,
        score: Split,
        curvature: Tensor,
        first: Gaussian,
        whitening: Split,
        colouring: Split,
    ) -> Channel:
        before = channel.estimate.mean
        view = newton_step(before, score, curvature)
        phases = self._phases(channel, view)
        estimate = functools.partial(in_chunks, self._network, (1, before.shape[1], 1, 1), None)
        h, error, delay = self._plan(view, estimate, phases, whitening, colouring)
        h, error, own = _blend(first, Gaussian(h, error), view, self._is_data)
        # The leave-one-out formula of a linear smoother, within the range where it is stable.
        own = own / backend.clip(4 * own * ops.maximum(curvature, view.precision), 1.0)
        gain = own / (1 - own * curvature)
        h = h - (score - (h - before).scaled(curvature)).scaled(gain)
        return Channel(Gaussian(h, error + gain - own), phases, delay)

    def _phases(self, channel: Channel, view: View) -> Tensor:
        h = channel.estimate.mean
        turn = view.h.dot(h, (1, 3))[:, 0, :, 0]
        phases = channel.phases + ops.arctan2(turn.imag, turn.real + 1e-12)
        phases = backend.matmul(phases, self._rough)
        noise = 0.5 / (view.precision[:, 0, :, 0] * ops.sum(h.abs2(), (1, 3)) + 1e-6)
        excess = ops.mean(phases * phases / noise, 1, keepdims=True) - 1.7
        variance = ops.relu(excess) / ops.mean(1 / noise, 1, keepdims=True)
        return phases * variance / (variance + noise)


def _curvature(score: Split, known: Tensor, complete: Tensor) -> Tensor:
    """Fisher's information on the channel: in each OFDM symbol, the power of the ``score``.

    It is at least half of what the symbols' means would give as pilots, and at most what the true
    symbols would. At that bound the Newton step is the safe one of expectation maximization.
    """
    power, least, most = (
        ops.mean(x, (2, 4), keepdims=True) for x in (score.abs2(), known, complete)
    )
    # Far below the noise, a full step on so little information could turn the channel around.
    least = ops.maximum(least, most / 2)
    shape = known + 0.01 * complete + 1e-12
    return shape * (
        ops.minimum(ops.maximum(power, least / 2), most) / ops.mean(shape, 4, keepdims=True)
    )


def _blend(
    given: Gaussian, ours: Gaussian, view: View, mask: Tensor
) -> tuple[Split, Tensor, Tensor]:
    """The mix with the least error by Stein's unbiased estimate, its error, and our part of that.

    Only the data of the ``mask`` judge, since the ``given`` estimate has seen the pilots. It is
    first scaled, since it may not include the amplifier's gain.
    """
    weights = view.precision * mask

    def total(x: Tensor) -> Tensor:
        return ops.sum(x * weights, _ALL, keepdims=True)

    def inner(a: Split, b: Split) -> Split:
        return a.scaled(weights).dot(b, _ALL)

    energy = total(given.mean.abs2()) + 1e-6
    gain = inner(view.h - given.mean, given.mean).scaled(1 / energy)
    first = given.mean + given.mean * gain.scaled(shrinkage(gain.abs2(), 1 / energy, 4))
    step = ours.mean - first
    divergence = total(ours.variance) * step.shape[1]
    # Where the data say little, the reported errors decide.
    theirs, own = (ops.square(ops.mean(x.variance, _ALL, keepdims=True)) for x in (given, ours))
    evidence = inner(view.h - first, step).real - divergence + 4 * theirs / (theirs + own + 1e-30)
    share = backend.clip(evidence / (total(step.abs2()) + 4), 0.0, 1.0)
    own = share * ours.variance
    return first + step.scaled(share), own + ops.square(1 - share) * given.variance, own
