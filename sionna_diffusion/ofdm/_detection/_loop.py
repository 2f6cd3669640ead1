"""The loop, in which each denoiser tells the others what it has found."""

import copy
from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._channel import Channel, ChannelDenoiser, Fit
from sionna_diffusion.ofdm._detection._hardware import Hardware, HardwareDenoiser
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._noise import Noise, Subbands, image_gain
from sionna_diffusion.ofdm._detection._symbols import LLRs, Symbols
from sionna_diffusion.ofdm._equalizer import Equalizer, spread

#: Expectation propagation takes its evidence for this much noisier, or it grows overconfident.
_TEMPERING = 1.5


class Slot(NamedTuple):
    """What the loop is told. It is scaled so that ``y`` has about unit power."""

    #: ``[batch, antennas, symbols, subcarriers]``
    y: Split
    #: The least variance of its noise, ``[batch]``.
    no: Tensor
    pilots: Split
    #: A channel estimate from elsewhere.
    given: Gaussian | None


class State(NamedTuple):
    """What it has found."""

    #: The estimate of the channel that it started from, and the present one.
    first: Gaussian
    channel: Channel
    hardware: Hardware
    noise: Noise
    #: The gain of the image that the receiver's IQ imbalance adds.
    image: Split
    equalizer: Equalizer
    #: What the equalizer sees of each sent stream.
    seen: Gaussian

    @property
    def noisy(self) -> Gaussian:
        """The symbols in noise: what was seen, less the distortion."""
        return self.seen.minus(self.hardware.distortion)


class Loop:
    """The denoisers of a link. With ``is_hard``, the hardware's gets hard decisions."""

    def __init__(
        self,
        layout: Layout,
        symbols: Symbols,
        hardware: HardwareDenoiser,
        channel: ChannelDenoiser,
        is_hard: bool = False,
    ) -> None:
        self.layout, self.symbols, self.hardware, self._channel = layout, symbols, hardware, channel
        self._is_hard, self._knows_symbols = is_hard, False

    def step(self, slot: Slot, state: State, prior: LLRs | None) -> State:
        """One round. ``prior`` is what the code, or a user, says of the bits."""
        state, correlation = self._refine(slot, state, prior)
        x = self._posterior(slot, state.noisy, prior)
        decided = self.symbols(state.noisy, slot.pilots, prior, True) if self._is_hard else x
        hardware = self.hardware(state.hardware, decided, state.seen)

        h, sent = state.channel.estimate.mean, _sent(x, hardware.distortion, state.seen)
        mirrored, expected = self.layout.image(slot.y), (h * sent.mean[:, :, None]).map(ops.sum, 1)
        image = image_gain(state.image, mirrored, slot.y - expected)
        y = slot.y - mirrored * image
        fit = Fit(sent, y - expected, spread(h, sent.variance, correlation))
        noise = self._noise(slot, state, fit)
        channel = self._channel(state.channel, fit, noise, state.first)

        equalizer = self._equalizer(y, slot.pilots, channel.estimate, noise)
        state = State(state.first, channel, hardware, noise, image, equalizer, state.seen)
        return self._detect(slot, state, prior)

    def start(self, slot: Slot, channel: Gaussian, noise: Noise) -> State:
        """From a first estimate of the channel and the noise, with nothing known of the data."""
        hardware, zeros = self.hardware.start(slot.pilots), ops.zeros_like(noise.level[..., 0])
        belief = Gaussian(slot.pilots, self.layout.data_mask).plus(hardware.distortion)
        equalizer = self._equalizer(slot.y, slot.pilots, channel, noise)
        image, seen = Split(zeros, zeros), equalizer(belief)[0]
        return State(channel, Channel.of(channel), hardware, noise, image, equalizer, seen)

    def with_known_symbols(self) -> "Loop":
        """The same loop for slots whose ``pilots`` hold all symbols."""
        loop = copy.copy(self)
        loop._knows_symbols, loop._is_hard, loop.hardware = True, False, self.hardware.adapting()
        return loop

    def _posterior(self, slot: Slot, noisy: Gaussian, prior: LLRs | None) -> Gaussian:
        if self._knows_symbols:
            return Gaussian(slot.pilots, ops.zeros_like(slot.pilots.real))
        return self.symbols(noisy, slot.pilots, prior)

    def _detect(self, slot: Slot, state: State, prior: LLRs | None) -> State:
        """The equalizer with soft cancellation, and one step of expectation propagation.

        It starts anew in each round, since further steps lock onto wrong decisions.
        """
        if self.layout.num_streams == 1:
            return state._replace(seen=state.equalizer(state.seen)[0])
        blind = Gaussian(slot.pilots, 1e6 + 0 * slot.pilots.real)
        belief = self._posterior(slot, blind, prior).plus(state.hardware.distortion)
        return self._refine(slot, state._replace(seen=state.equalizer(belief)[0]), prior)[0]

    def _refine(self, slot: Slot, state: State, prior: LLRs | None) -> tuple[State, Split | None]:
        """That step, and the correlation between the streams' errors. One stream needs none."""
        if self.layout.num_streams == 1:
            return state, None
        noisy = Gaussian(state.noisy.mean, _TEMPERING * state.noisy.variance)
        belief = self._posterior(slot, noisy, prior).extrinsic(noisy)
        seen, correlation = state.equalizer(belief.plus(state.hardware.distortion))
        return state._replace(seen=seen), correlation

    def _noise(self, slot: Slot, state: State, fit: Fit) -> Noise:
        """The posterior mean of the noise's covariance, less what the channel's error explains."""
        h, error = state.channel.estimate
        power = (fit.sent.mean.abs2() + fit.sent.variance)[:, :, None]
        share = backend.clip(state.noise.weight(ops.sum(error * power, 1, keepdims=True)), 0.3)
        left, right = (Split.concatenate([fit.residual[:, None], x], 1) for x in (fit.spread, h))
        subbands = Subbands(self.layout, h.shape[2])
        everywhere = ops.ones_like(self.layout.data_mask[0])
        return subbands.estimate(left.scaled(share), right, slot.no, everywhere)

    def _equalizer(self, y: Split, pilots: Split, channel: Gaussian, noise: Noise) -> Equalizer:
        power = (pilots.abs2() + self.layout.data_mask)[:, :, None]
        weight = noise.weight(ops.sum(channel.variance * power, 1, keepdims=True))
        weighted = Subbands(self.layout, y.shape[1]).weighted(noise, channel.mean)
        return Equalizer.of(y, channel.mean, weighted.scaled(weight))


def _sent(x: Gaussian, distortion: Gaussian, seen: Gaussian) -> Gaussian:
    """The posterior of the symbols plus their distortion."""
    gain = distortion.variance / (distortion.variance + seen.variance)
    mean = x.mean + distortion.mean
    variance = ops.square(1 - gain) * x.variance + gain * seen.variance
    return Gaussian(mean + (seen.mean - mean).scaled(gain), variance)
