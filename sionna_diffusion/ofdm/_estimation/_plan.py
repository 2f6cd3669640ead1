"""From the pilots of a slot to each stream's channel: align in time, estimate, and cancel."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, nonzero, to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._pilots import Pilots
from sionna_diffusion.ofdm._estimation._tiling import Estimate, Tiling
from sionna_diffusion.ofdm._estimation._timing import Timing
from sionna_diffusion.ofdm._estimation._window import Window, pilot_gap

#: The most pilots in a window's block, and those of a coarse estimate.
_MAX_PILOTS = 160, 64
#: Of so many groups' worth of pilots, the other streams' leftovers reach a stream's own delays.
_LEAK = 3


class Plan:
    """The windows of a grid. ``max_doppler`` in Hz holds where the pilots cannot show it.

    The grid gives the pilots' places, powers and cover codes. Their sequence may come with a call.
    An estimate that ``is_coarse`` only starts a loop: it has smaller windows and fewer modes.
    """

    def __init__(
        self,
        grid: dict[str, Any],
        max_doppler: float,
        precision: str,
        families: Sequence[int] | None = None,
        is_coarse: bool = False,
    ) -> None:
        self.precision = precision
        self.pilots = pilots = Pilots(grid, families)
        duration = (1 + grid["cyclic_prefix_length"] / pilots.size) / grid["subcarrier_spacing"]
        doppler = 2 * math.pi * max_doppler / math.sqrt(2) * duration
        window = functools.partial(
            Window,
            num_symbols=pilots.num_symbols,
            doppler=doppler,
            precision=precision,
            is_coarse=is_coarse,
        )
        options = len(pilots.places), pilots.used, window, _MAX_PILOTS[is_coarse], precision
        self.places, self._effective_places = map(
            to_indices, (pilots.places, pilots.effective_places)
        )
        self.timing = Timing(pilots.streams, len(pilots.places), precision)
        self._values = Split.constant(pilots.values[None], REAL_DTYPES[precision])
        self._at_pilots, self._at_used = (
            to_tensor("turns", 2 * math.pi * (subcarriers - pilots.size // 2), precision)
            for subcarriers in (pilots.places % pilots.size, pilots.used)
        )
        is_sent = (pilots.values != 0).astype(float)
        self._apart = to_tensor("apart", -1.0 * (is_sent @ is_sent.T == 0), precision)
        self._first = Tiling([(seen, 0) for seen in pilots.streams], *options)
        if pilots.is_shared:
            # Longer delays than its groups resolve belong to the other streams.
            gaps = [pilot_gap(seen.frequencies, 0) for seen in pilots.streams]
            self._second = Tiling(list(zip(pilots.alone, gaps, strict=True)), *options)
            counts = np.array([[len(np.unique(seen.frequencies))] for seen in pilots.streams])
            self._leak = to_tensor("leak", _LEAK / counts, precision)
            self._own_elements = to_tensor("own", is_sent.T / is_sent.sum(1), precision)
            self._ambiguity = to_tensor("ambiguity", pilots.ambiguity[:, None, None], precision)

    def __call__(
        self, y: Split, first: Estimate, last: Estimate, sent: Split | None = None
    ) -> tuple[Split, Tensor]:
        """``[batch, antennas, streams, symbols, subcarriers]`` from the pilot elements ``y``.

        ``sent`` is ``[batch or 1, streams, elements]``, if the pilots are not the grid's. Groups
        separate streams exactly only in a flat channel. So where streams share elements, ``first``
        makes an estimate with which the other streams are cancelled for ``last``.
        """
        sent = self._values if sent is None else sent
        # Streams that share elements leak into each other, so they share the earliest's delays.
        delays = self.timing(self._copies(y, sent))[1]
        delays = -backend.maximum(self._apart - delays[:, None], 2)[:, None, :, None]
        inward = Split.from_angle(delays * self._at_pilots) * self._to_own_pilots(sent)
        outward = Split.from_angle(-delays * self._at_used)[:, :, :, None]
        if not self.pilots.is_shared:
            h, error = self._first(y[:, :, None] * inward, last)
            return h * outward, error
        h = self._first(y[:, :, None] * inward, first)[0] * outward
        arrived = self.at_pilots(h) * sent[:, None]
        left = (y - arrived.map(ops.sum, 2))[:, :, None]
        # What the cancellation leaves lies at other delays, but few pilots cannot keep it out.
        power = ops.mean(backend.matmul(left.abs2(), self._own_elements), 1, keepdims=True)
        noise = 1 + self._leak * ops.relu(ops.stop_gradient(ops.swapaxes(power, 2, 3)) - 1)
        h, error = self._second((arrived + left).scaled(ops.rsqrt(noise)) * inward, last)
        h, error = h.scaled(ops.sqrt(noise)[..., None]), error * noise[..., None]
        return h * outward, error + self._ambiguity * ops.mean(h.abs2(), (1, 3, 4), keepdims=True)

    def at_pilots(self, x: Split) -> Split:
        """From ``[batch, ..., symbols, used subcarriers]`` to the pilot elements."""
        flat = x.map(ops.reshape, (-1, *x.shape[1:-2], x.shape[-2] * x.shape[-1]))
        return flat.map(backend.take, self._effective_places, -1)

    def noise(self, y: Split, sent: Split) -> Tensor:
        """A first guess at the noise variance, ``[batch]``. On a narrow band it is too large."""
        return ops.mean(self.timing.profile(self._copies(y, sent))[1], 1)

    def _copies(self, y: Split, sent: Split) -> Split:
        return y[:, :, None] * self._to_own_pilots(sent)

    def _to_own_pilots(self, sent: Split) -> Split:
        """The factor that makes each stream look as if it had sent the grid's pilots."""
        return (self._values * sent.conj()).scaled(1 / nonzero(sent.abs2()))[:, None]
