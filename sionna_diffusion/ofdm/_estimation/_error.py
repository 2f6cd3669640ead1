"""The parts of ``err_var``: the posterior's variance, and power that the model does not explain."""

import math
from collections.abc import Callable

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._network import PriorNetwork
from sionna_diffusion.ofdm._estimation._posterior import (
    Posterior,
    by_beam,
    correlate,
    times,
)
from sionna_diffusion.ofdm._estimation._window import Window

#: Fewer delays leave no stretch that is sure to hold noise alone.
_MIN_DELAYS_FOR_FLOOR = 64


def noise_floor(window: Window, picture: Tensor) -> Tensor:
    """The noise variance, ``[batch, 1, 1]``: 1, unless even the emptiest delays hold more."""
    ones = ops.ones_like(picture[:, :1, :1])
    if window.num_delays < _MIN_DELAYS_FOR_FLOOR or not window.is_separable:
        return ones
    length = window.num_delays // 4
    # In logarithms, since noise fills all beams alike and a late path does not.
    levels = ops.mean(by_beam(window, ops.log(picture[..., : 4 * length] + 1e-3)), 1)
    levels = ops.mean(ops.reshape(levels, (-1, 4 * window.num_modes, length)), 2)
    emptiest = np.euler_gamma - backend.maximum(-levels, 1)[:, None, None]
    # Three standard deviations, if one in four cells is independent.
    allowance = 4 / math.sqrt(picture.shape[1] / window.num_modes * length / 4)
    return ones + ops.relu(ops.exp(emptiest) - (1 + allowance))


def excess(window: Window, residual: Tensor) -> Tensor:
    """The residual's power beyond what noise alone would leave, by three standard deviations."""
    count = math.prod(residual.shape[1:]) / 2
    if window.is_cancelled:
        # What the cancelled streams leave at their own delays does this one no harm.
        power = ops.mean(correlate(window, residual).abs2(), (1, 2))
    else:
        power = ops.sum(ops.square(residual), (1, 2, 3)) / count
    return ops.relu(power[:, None, None] - (1 + 3 / math.sqrt(count)))


def mode_errors(
    network: PriorNetwork,
    window: Window,
    posterior: Posterior,
    fixed: Callable[[Tensor], Tensor],
    features: list[Tensor],
    state: Tensor,
    cells: Split,
) -> Tensor:
    """Each mode's error at the probes, summed over the beams."""
    power, zeros = fixed(cells.abs2()), ops.zeros_like(features[0])
    profile = ops.mean(power, 1, keepdims=True)
    ends = times(profile, window.ends) + 0.01
    total = ops.sum(profile, -1, keepdims=True) + 0.02
    link = [*ops.split(ops.log(ends) / 4, 2, -1), *ops.split(ops.log(ends / total) / 4, 2, -1)]
    link += [window.positions[:, 1], window.ends[:, 0]]
    inputs = [*map(fixed, features[:3]), *(x + zeros for x in link)]
    factor, missed, wrong = network.errors(inputs, fixed(state))
    # A path beyond the longest delay passes for an earlier one, which is wrong between pilots.
    missed = missed + wrong * power if window.has_gaps else missed
    errors = factor * fixed(posterior.errors()) + ops.sum(missed, -1, keepdims=True)
    return ops.sum(by_beam(window, errors), 1)
