"""The estimate in one window: predict the prior, apply the pilots exactly, and repeat."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._beams import ArrayShape, Beams
from sionna_diffusion.ofdm._estimation._error import excess, mode_errors, noise_floor
from sionna_diffusion.ofdm._estimation._features import first_features, later_features
from sionna_diffusion.ofdm._estimation._network import PriorNetwork
from sionna_diffusion.ofdm._estimation._posterior import (
    Posterior,
    by_beam,
    correlate,
    times,
    to_blocks,
    to_cells,
)
from sionna_diffusion.ofdm._estimation._window import Window

#: Cleaner pilots are treated as if they had this SNR.
_MAX_SNR = 1e5
_LOG_VARIANCES = (-14.0, 22.0)
_NUM_PLAIN_ROUNDS = 3
#: Noise leaves this much power in one cell of 20,000.
_SURPRISE = 10.0
#: From this power on, a cell tells no more about the slope than another does.
_STRONG = 1e3
#: Much of a misfit lies at other delays than the channel, so only this share counts as noise.
_MISFIT_SHARE = 0.4
#: Values in the largest tensor of a chunk of windows.
_CHUNK_VALUES = 2**21

#: Draws the cells' deviation from their mean, given their prior variances.
Deviation = Callable[[Window, Tensor], Split]


class _Solution(NamedTuple):
    """The cells' mean and prior, and each mode's error at the probes, summed over the beams."""

    cells: Split
    variances: Tensor
    errors: Tensor
    #: The observations times their inverse covariance, scaled to unit noise.
    residual: Tensor
    #: Where the window extrapolates, the slope's energy over the mean's, ``[batch, 1]``.
    slope: Tensor = None


def estimate_window(
    network: PriorNetwork | None,
    array: ArrayShape,
    window: Window,
    seen: Split,
    deviation: Deviation | None = None,
    training: bool = False,
) -> tuple[Split, Tensor]:
    """The channel ``[batch, antennas, symbols, outputs]``, and its error, alike on all antennas.

    ``seen`` is ``[batch, antennas, observations]``, in units in which ``no`` is 1. Without a
    ``network``, the prior is that of `_with_plain_prior`.
    """
    seen, count = seen.scaled(window.whitening), seen.shape[1]
    least = 1 + ops.mean(seen.abs2(), (1, 2), keepdims=True) / _MAX_SNR
    seen = seen.scaled(ops.rsqrt(least))
    beams, shift, shift_error, relevance = _frame(window, array, seen)
    seen = beams.from_antennas(seen)
    if window.motion:
        seen = seen * Split.from_angle(-shift * window.pilot_times)
    tapered = correlate(window, to_blocks(window, seen.scaled(window.taper))).abs2()
    floor = noise_floor(window, tapered)
    blocks, tapered = to_blocks(window, seen.scaled(ops.rsqrt(floor))), tapered / floor
    # The error is learned beside the estimate, and must not pull at it.
    fixed = ops.stop_gradient if training else lambda x: x
    if network is None:
        solution = _with_plain_prior(window, blocks, tapered)
    else:
        solution = _with_network(network, array, window, blocks, tapered, relevance, fixed)

    noise, errors = least * floor, times(solution.errors, window.spread) / count
    modes = _synthesize(window, solution.cells)
    energies = ops.mean(ops.sum(by_beam(window, modes.abs2()), 1), -1) / count
    if solution.slope is not None:
        energies = energies[:, :1] * ops.concatenate([1 + 0 * solution.slope, solution.slope], 1)
    if deviation is not None:
        drawn = _synthesize(window, deviation(window, solution.variances))
        spread = ops.sum(by_beam(window, drawn.abs2()), 1) / count
        modes, errors = modes + drawn, errors + ops.mean(spread, -1, keepdims=True)
    modes = modes.map(ops.reshape, (-1, count, window.num_modes * modes.shape[-1]))
    modes = beams.to_antennas(modes).scaled(window.unit * ops.sqrt(noise))
    modes = modes.map(ops.reshape, (-1, count, window.num_modes, errors.shape[-1]))
    if not window.motion:
        share = window.num_modes
        return modes.scaled(share**0.5), (share * window.unit**2 * noise * errors)[:, None]

    extension, unexplained = window.motion(energies)
    power, moved = fixed(ops.sum(energies, 1))[:, None, None], fixed(unexplained)[..., None]
    if network is not None:
        moved = moved * ops.exp(ops.cast(network.motion_error, power.dtype))
    moved = moved + fixed(shift_error) * ops.square(window.symbol_times[:, None])
    blind = window.is_blind / ops.mean(1 - window.is_blind)
    error = backend.matmul(ops.square(fixed(extension)), errors) + power * (moved + blind)
    misfit = fixed(noise - least + noise * excess(window, solution.residual))
    error = window.unit**2 * (noise * error + misfit * window.num_observations)
    if network is not None:
        # Far from its training the network may fear more than guessing zero would cost.
        error = ops.minimum(
            error, window.unit**2 * noise * (power * (1.5 + blind) + 4 * window.num_observations)
        )
    turn = Split.from_angle(shift[..., None] * window.symbol_times[:, None])
    return turn.scaled(extension[:, None]).matmul(modes), error[:, None]


def in_chunks(
    network: PriorNetwork | None,
    array: ArrayShape,
    deviation: Deviation | None,
    window: Window,
    seen: Split,
) -> tuple[Split, Tensor]:
    """`estimate_window` within bounded memory."""

    def estimate(real: Tensor, imag: Tensor) -> tuple[Split, Tensor]:
        return estimate_window(network, array, window, Split(real, imag), deviation)

    values = seen.shape[1] * window.num_blocks * math.prod(window.features.shape)
    function = backend.recomputed(estimate) if deviation is None else estimate
    return backend.map_chunks(function, [seen.real, seen.imag], max(_CHUNK_VALUES // values, 1))


def _with_network(
    network: PriorNetwork,
    array: ArrayShape,
    window: Window,
    blocks: Tensor,
    tapered: Tensor,
    relevance: Tensor,
    fixed: Callable[[Tensor], Tensor],
) -> _Solution:
    power = correlate(window, blocks).abs2()
    features, pools = first_features(window, array, power, tapered, relevance)
    state, log_variances, unexplained = None, ops.log1p(tapered) - 3, 0
    noise = 1.0
    slope = fixed(_slope(window, power)) if window.extrapolates else None
    for index in range(network.num_rounds):
        change, state = network(index, features, state, pools)
        log_variances = ops.clip(log_variances + change, *_LOG_VARIANCES)
        variances = ops.exp(log_variances) + unexplained
        if slope is not None:
            means = by_beam(window, variances)[:, :, :1]
            tied = ops.concatenate([means, means * slope[..., None, None]], 2)
            variances = ops.reshape(tied, ops.shape(variances))
        posterior = Posterior(window, variances, noise)
        mean, weights = posterior(blocks)
        cells = to_cells(window, mean)
        residual = correlate(window, weights).abs2()
        features = later_features(log_variances, cells, residual, pools)
        if window.motion and index + 1 < network.num_rounds:
            # What no delay of the window explains is noise. Fitting it would blow up the edges.
            left = 2 * ops.mean(ops.square(weights * posterior.noise), (1, 2, 3), keepdims=True)
            noise = 1 + _MISFIT_SHARE * ops.relu(fixed(left) - 2)
        if not window.motion:
            # The network distrusts late paths, which pilots alias. Soft symbols show them truly.
            unexplained = 2 * ops.relu(residual - _SURPRISE)
    errors = mode_errors(network, window, posterior, fixed, features, state, cells)
    if slope is not None:
        # The network has not learned a slope's error under this prior, and the posterior has it.
        own = ops.sum(by_beam(window, fixed(posterior.errors())), 1)
        errors = ops.concatenate([errors[:, :1], own[:, 1:]], 1)
    return _Solution(cells, variances, errors, weights * ops.sqrt(posterior.noise * noise), slope)


def _slope(window: Window, power: Tensor) -> Tensor:
    """The slope's energy over the mean's, by the method of moments, as far as it is not noise."""
    mean, slope = ops.unstack(by_beam(window, power), axis=2)
    signal = ops.relu(mean - 2)
    weights = signal / (1 + signal / _STRONG)
    total, found, variance = (
        ops.sum(x, (1, 2))[:, None] for x in (weights * signal, weights * (slope - 1), weights**2)
    )
    assert window.motion
    clear = ops.relu(found - 3 * ops.sqrt(window.redundancy * variance + 1e-12))
    return window.motion.least_ratio + 1e-9 + clear / (total + 1e-3)


def _with_plain_prior(window: Window, blocks: Tensor, tapered: Tensor) -> _Solution:
    """Sparse Bayesian learning of a variance for each mode and delay, which all beams share.

    The update is that of "Bayesian interpolation" (MacKay), for many observations at once.
    """
    count, sides = blocks.shape[1] // window.num_blocks, window.num_sides

    def swapped(x: Tensor, outer: int, inner: int) -> Tensor:
        return ops.swapaxes(ops.reshape(x, (-1, outer, inner, sides * x.shape[-1])), 1, 2)

    def by_beams(x: Tensor) -> Tensor:
        shape = -1, count * window.num_blocks, sides, x.shape[-1]
        return ops.reshape(swapped(x, window.num_blocks, count), shape)

    # With the beams as further sides of each block, one factorization serves them all.
    shape = -1, window.num_blocks, count * sides, blocks.shape[-1]
    shared = ops.reshape(swapped(blocks, count, window.num_blocks), shape)
    variances = ops.relu(ops.mean(by_beam(window, tapered), 1) - 1) / 2 + 0.01
    for _ in range(_NUM_PLAIN_ROUNDS):
        posterior = Posterior(window, variances)
        found = correlate(window, by_beams(posterior(shared)[1])).abs2()
        ratio = ops.mean(by_beam(window, found), 1) / posterior.information()
        variances = variances * ratio + 1e-6
    posterior = Posterior(window, variances)
    mean, weights = posterior(shared)
    residual = by_beams(weights * ops.sqrt(posterior.noise))
    return _Solution(to_cells(window, by_beams(mean)), None, count * posterior.errors(), residual)


def _synthesize(window: Window, cells: Split) -> Split:
    real, imag = window.synthesis.real, window.synthesis.imag
    return Split(
        times(cells.real, real) - times(cells.imag, imag),
        times(cells.real, imag) + times(cells.imag, real),
    )


def _frame(window: Window, array: ArrayShape, seen: Split) -> tuple[Beams, Tensor, Tensor, Tensor]:
    """The link's beams, its mean Doppler shift with its variance, and the delays with signal."""
    picture = correlate(window, to_blocks(window, seen))
    power = picture.abs2()
    profile = ops.mean(power, 1, keepdims=True) / noise_floor(window, power)
    contrast = ops.square(ops.relu(profile - 1))
    relevance = contrast / (contrast + (0.5 + 16 / picture.shape[1])) + 1e-3
    picture = picture.scaled(ops.sqrt(relevance)).map(lambda x: by_beam(window, x))
    shift = error = ops.zeros_like(profile[..., :1])
    if window.motion and window.is_separable and window.num_modes > 1:
        mean, slope = picture[:, :, 0], picture[:, :, 1]
        turn = ops.sum((slope * mean.conj()).imag, (1, 2), keepdims=True)
        powers = [ops.sum(x.abs2(), (1, 2), keepdims=True) for x in (mean, slope)]
        # With two symbols, this is the angle of their correlation.
        doubt = 8 * ops.sqrt(seen.shape[1] * ops.sum(ops.square(relevance), -1, keepdims=True))
        shift = ops.arctan2(2 * turn, powers[0] - powers[1] + doubt) / (2 * window.time_spread)
        if window.extrapolates:
            noise = ops.sum(relevance * (mean.abs2() + slope.abs2()), (1, 2), keepdims=True)
            noise = window.redundancy / 2 * (noise + 1e-9) / (turn * turn + 1e-9)
            gain = ops.relu(1 - 9 * noise)
            shift, error = gain * shift, gain * noise * ops.square(shift)
    flat = picture.map(ops.reshape, (-1, seen.shape[1], window.num_modes * window.num_delays))
    return Beams(array, flat), shift, error, relevance
