"""The start of the loop, from the pilots alone: the channel, the noise and a frequency offset."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._nested import map_leaves
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._loop import Loop, Slot, State
from sionna_diffusion.ofdm._detection._noise import Noise, Subbands
from sionna_diffusion.ofdm._estimation._network import PriorNetwork
from sionna_diffusion.ofdm._estimation._plan import Plan
from sionna_diffusion.ofdm._estimation._rounds import in_chunks
from sionna_diffusion.ofdm._grid import pilot_grid

#: Of the received power. Pilots carry distortion and other streams, which later rounds remove.
_LEAST_NOISE = 5e-3
#: Where all pilots lie in one OFDM symbol or two adjacent ones, they show no change over time.
#: These are the Doppler shift that is then assumed, and the frequency offsets that are tried, as
#: shares of the subcarrier spacing.
_ASSUMED_DOPPLER, _OFFSETS = 3e-3, np.linspace(-0.05, 0.05, 201)


class Acquisition:
    """``families`` are as for `Pilots`. Only QAM that is not spread ``shows_offset`` by itself."""

    def __init__(
        self,
        layout: Layout,
        network: PriorNetwork | None,
        shows_offset: bool,
        families: Sequence[int] | None = None,
    ) -> None:
        self._layout, self._mask = layout, layout.constant(~layout.is_data.any(0))
        pilots = pilot_grid(layout.grid)[0]
        self._plan: Plan | None = None
        self._turns: Tensor = None
        if not pilots.any((1, 2)).all():
            return
        doppler = _ASSUMED_DOPPLER * layout.grid["subcarrier_spacing"]
        self._plan = Plan(layout.grid, doppler, layout.precision, families, is_coarse=True)
        # On a wide band the plain prior starts the loop as well, in half the time.
        self._network = network if layout.num_subcarriers < 96 else None
        symbols = np.flatnonzero(pilots.any((0, 2)))
        if shows_offset and np.ptp(symbols) < 2 < layout.num_symbols:
            times = np.arange(layout.num_symbols) - symbols.mean()
            self._turns = layout.constant(2 * math.pi * np.outer(_OFFSETS, times))

    def __call__(self, loop: Loop, slot: Slot, knows_noise: bool) -> State:
        """A given estimate is kept for the streams where it reports the smaller error."""
        if self._plan is None:
            assert slot.given is not None
            return loop.start(
                slot, slot.given, Subbands(self._layout, slot.y.shape[1]).white(slot.no)
            )
        channel, noise = self._from_pilots(self._plan, slot, knows_noise)
        if self._turns is not None:
            turn = Split.from_angle(self._drift(loop.start(slot, channel, noise).seen))
            channel = Gaussian(channel.mean * turn[:, :, None, :, None], channel.variance)
        if slot.given is not None:
            theirs, ours = (
                ops.mean(x.variance, (2, 3, 4), keepdims=True) for x in (slot.given, channel)
            )
            channel = map_leaves(lambda a, b: ops.where(theirs < ours, a, b), slot.given, channel)
            noise = self._noise(slot, channel.mean)
        return loop.start(slot, channel, noise)

    def _noise(self, slot: Slot, h: Split) -> Noise:
        residual = slot.y - (h * slot.pilots[:, :, None]).map(ops.sum, 1)
        residual, subbands = (
            residual.scaled(self._mask)[:, None],
            Subbands(self._layout, h.shape[2]),
        )
        return subbands.estimate(residual, residual, slot.no, self._mask)

    def _from_pilots(self, plan: Plan, slot: Slot, knows_noise: bool) -> tuple[Gaussian, Noise]:
        y, sent = plan.at_pilots(slot.y), plan.at_pilots(slot.pilots)
        estimate = functools.partial(in_chunks, self._network, (1, y.shape[1], 1, 1), None)
        no, num_passes = slot.no, 1
        if plan.timing.shows_noise or not knows_noise:
            # On a narrow band this guess holds the signal too, and a second pass takes that out.
            no, num_passes = plan.noise(y, sent), 1 if plan.timing.shows_noise else 2
        for _ in range(num_passes):
            no = ops.maximum(backend.clip(no, _LEAST_NOISE, 1.0), slot.no)[:, None, None]
            h, error = plan(y.scaled(ops.rsqrt(no)), estimate, estimate, sent)
            h = h.map(ops.swapaxes, 1, 2).scaled(ops.sqrt(no)[..., None, None])
            channel = Gaussian(h, ops.swapaxes(error, 1, 2) * no[..., None, None])
            noise = self._noise(slot, h)
            no = noise.power[:, 0, 0, 0, 0]
        return channel, noise

    def _drift(self, seen: Gaussian) -> Tensor:
        """``[batch, streams, symbols]``, from the fourth power, whose mean is negative for QAM."""
        unit = seen.mean.scaled(self._layout.data_mask / (1 + seen.variance))
        square = (unit * unit).scaled(ops.rsqrt(1 + unit.abs2() / 2))
        fourth = square * square
        match = -fourth.map(ops.sum, 3).inner(Split.from_angle(4 * self._turns)).real
        deviation = ops.sqrt(ops.sum(fourth.abs2(), (2, 3))[..., None] / 2 + 1e-12)
        # No offset is assumed unless another one fits clearly better.
        bonus = 2.5 * deviation * ops.exp(-1e4 * ops.sum(self._turns * self._turns, 1))
        return ops.take(self._turns, ops.argmax(match + bonus, 2), 0)
