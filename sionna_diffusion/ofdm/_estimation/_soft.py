"""The channel when every element is a pilot, as soft symbols make it.

The input is the gradient of the log-likelihood and its curvature. One Newton step turns them into
a view of the channel in white noise, as in "Generalized approximate message passing for estimation
with random linear mixing". That view goes through the same windows as pilots do.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._nested import map_leaves
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import shrinkage
from sionna_diffusion.ofdm._estimation._pilots import Observations
from sionna_diffusion.ofdm._estimation._tiling import Estimate, Tiling
from sionna_diffusion.ofdm._estimation._timing import Timing
from sionna_diffusion.ofdm._estimation._window import Window

#: Subcarriers that are averaged. That weakens paths which are more than two prefixes late.
_GROUP_SIZE = 4
_NUM_MODES = 4
_MAX_PILOTS = 48
_NUM_STEPS = 3


class View(NamedTuple):
    """``[batch, antennas, symbols, subcarriers]`` in noise, whose precision is each symbol's."""

    h: Split
    precision: Tensor


def newton_step(h: Split, score: Split, curvature: Tensor) -> View:
    """From ``h``, the gradient there, and a ``curvature`` ``[batch, 1, symbols, subcarriers]``."""
    precision = ops.mean(curvature, 3, keepdims=True)
    precision = precision + 0.01 * ops.mean(precision, 2, keepdims=True) + 1e-12
    # Where a subcarrier knows more than the others, a full step would overshoot.
    relative = ops.sum(curvature, 2, keepdims=True) / ops.sum(precision, 2, keepdims=True)
    return View(h + score.scaled(1 / (precision * (1 + ops.relu(relative - 1.5)))), precision)


class SoftPlan:
    """The windows of one stream on the ``used`` subcarriers. The streams of a slot are a batch."""

    def __init__(self, num_symbols: int, used: np.ndarray, precision: str) -> None:
        self._num_modes = count = min(_NUM_MODES + num_symbols // 16, -(-(num_symbols + 2) // 4))
        size = _GROUP_SIZE if len(used) >= 48 else 2 if len(used) >= 24 else 1
        columns = np.arange(-(-len(used) // size) * size).reshape(-1, size).repeat(count, 0)
        shares = (columns < len(used)) / np.sum(columns < len(used), 1, keepdims=True)
        columns = np.minimum(columns, len(used) - 1)
        modes = np.resize(np.arange(count), len(columns))[:, None] + 0 * columns
        seen = Observations(modes * len(used) + columns, shares, shares, modes, used[columns])
        window = functools.partial(Window, num_symbols=None, doppler=0.0, precision=precision)
        self._tiling = Tiling([(seen, 0)], 0, used, window, _MAX_PILOTS, precision)
        # The timing sees single subcarriers, since groups would take a late path for an early one.
        places, ones = np.arange(len(used))[:, None], np.ones((len(used), 1))
        single = Observations(places, ones, ones, 0 * places, used[places])
        self._timing, self._share = Timing([single], 0, precision), 1 / size
        self._turns = to_tensor("turns", 2 * np.pi * (used - used.mean()), precision)
        self._times = to_tensor("times", np.arange(num_symbols) - (num_symbols - 1) / 2, precision)

    def with_symbols(
        self, y: Split, x: Split, variance: Tensor, h: Split, estimate: Estimate
    ) -> tuple[Split, Tensor]:
        """Improves ``h``, ``[batch, antennas, streams, symbols, subcarriers]``, by soft symbols.

        Their means ``x`` and their ``variance`` must not have been made from ``y``, whose noise has
        variance 1. Each step cancels the other streams with the estimate of the step before.
        """
        antennas, streams, *grid = h.shape[1:]
        h, x, variance = h.map(ops.swapaxes, 1, 2), x[:, :, None], variance[:, :, None]
        for _ in range(_NUM_STEPS):
            weight = 1 / (1 + ops.sum(ops.mean(h.abs2(), 2, keepdims=True) * variance, 1)[:, None])
            score = (y - (h * x).map(ops.sum, 1))[:, None] * x.conj().scaled(weight)
            rows = map_leaves(
                lambda z: ops.reshape(z, (-1, *z.shape[2:])), (h, score, x.abs2() * weight)
            )
            h, error, _ = self(newton_step(*rows), estimate)
            h = h.map(ops.reshape, (-1, streams, antennas, *grid))
        return h.map(ops.swapaxes, 1, 2), ops.reshape(error, (-1, 1, streams, *grid))

    def __call__(
        self,
        view: View,
        estimate: Estimate,
        phases: Tensor = 0.0,
        whitening: Split | None = None,
        colouring: Split | None = None,
    ) -> tuple[Split, Tensor, Tensor]:
        """The channel shaped like the view, its error ``[batch, 1, ...]``, and its first arrival.

        Each symbol is turned by known ``phases``. The view's noise is white behind ``whitening``,
        ``[batch, antennas, antennas]``, which ``colouring`` undoes.
        """
        weights, antennas = view.precision[:, 0, :, 0], view.h.shape[1]
        shape = -1, antennas, self._num_modes, view.h.shape[3]

        def mixed(matrix: Split | None, x: Split) -> Split:
            x = x.map(ops.reshape, (-1, antennas, math.prod(shape[2:])))
            return (x if matrix is None else matrix.matmul(x)).map(ops.reshape, shape)

        drift = Split.from_angle(drift_of(view.h)[:, None] * self._times + phases)
        basis = drift[:, None].scaled(self._modes(weights))
        modes = basis.conj().scaled(weights[:, None])[:, None].matmul(view.h)
        modes = mixed(whitening, modes)
        first, delay = self._timing(modes[:, :, :1], self._share)
        turn = Split.from_angle(delay[:, :, None, None] * self._turns)
        rows = (modes * turn).map(ops.reshape, (-1, antennas, 1, math.prod(shape[2:])))
        modes, errors = self._tiling(rows, estimate)
        synthesis = basis.transposed()[:, None]
        h = synthesis.matmul(mixed(colouring, modes) * turn.conj())
        return h, backend.matmul(synthesis.abs2(), errors[:, :, 0]), first[:, 0]

    def _modes(self, weights: Tensor) -> Tensor:
        """``[batch, modes, symbols]``: polynomials that are orthonormal under the ``weights``."""
        modes: list[Tensor] = []
        for _ in range(self._num_modes):
            mode = modes[-1] * self._times if modes else ops.ones_like(weights)
            for earlier in modes[-2:]:
                mode = mode - earlier * ops.sum(weights * earlier * mode, 1, keepdims=True)
            modes.append(mode * ops.rsqrt(ops.sum(weights * mode * mode, 1, keepdims=True)))
        return ops.stack(modes, 1)


def drift_of(h: Split) -> Tensor:
    """The mean turn from one symbol to the next, of ``[batch, antennas, symbols, subcarriers]``."""
    steps = h[:, :, 1:] * h[:, :, :-1].conj()
    turn, chance = steps.map(ops.sum, (1, 2, 3)), ops.sum(steps.abs2(), (1, 2, 3))
    # The angle of a sum that noise alone could give would spin the channel away.
    return ops.arctan2(turn.imag, turn.real + 1e-12) * shrinkage(turn.abs2(), chance + 1e-20, 9)
