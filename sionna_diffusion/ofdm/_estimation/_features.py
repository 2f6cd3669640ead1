"""What the network sees of each cell: powers over the noise, mostly as logarithms."""

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._beams import ArrayShape, neighbourhoods
from sionna_diffusion.ofdm._estimation._posterior import times
from sionna_diffusion.ofdm._estimation._window import Window


def _level(power: Tensor) -> Tensor:
    return ops.log1p(ops.relu(power)) / 3


def first_features(
    window: Window, array: ArrayShape, power: Tensor, tapered: Tensor, relevance: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """What the network sees of the first estimate, and the weights of its means over beams."""
    count = ops.sum(relevance, -1, keepdims=True)
    strength = ops.sum(power * relevance, -1, keepdims=True) / count
    signal = ops.relu(strength - 1)
    votes = ops.swapaxes(ops.square(ops.log1p(signal)) + 0.02, 1, 2)
    masks = neighbourhoods(array, window.num_modes)
    pools = [ops.cast(mask, votes.dtype) * votes for mask in masks]
    pools = [pool / ops.sum(pool, -1, keepdims=True) for pool in pools]

    features = [_level(power), _level(tapered)]
    # The profile of the beams around, scaled to this beam's strength.
    shapes = [(x - 1) / (signal + 1) for x in (power, tapered)]
    features += [_level(backend.matmul(pool, shapes[0]) * signal) for pool in pools[:2]]
    features += [_level(backend.matmul(pool, shapes[1]) * signal) for pool in pools[2:]]
    common = backend.matmul(pools[-1][:, :1], power)
    features += [_level(backend.matmul(pools[-1][:, :1], shapes[0]) * signal), _level(common)]
    features += [ops.log(ops.mean(tapered, 1, keepdims=True) + 0.1) / 2]
    for picture in (tapered, common):
        features += ops.split(_level(times(picture, window.smoothing)), 2, -1)
    features += [_level(signal), _level(signal * ops.sqrt(count)), _level(count)]
    features += [window.positions[:, 0], window.positions[:, 1]]
    gains = ops.tile(window.mode_gains, [power.shape[1] // window.num_modes])[:, None]
    is_first = ops.arange(power.shape[1], dtype="int32")[:, None] % window.num_modes == 0
    features += [gains, ops.cast(is_first, power.dtype)]
    zeros = ops.zeros_like(power)
    return [feature + zeros for feature in features], pools


def later_features(
    log_variances: Tensor, cells: Split, residual: Tensor, pools: list[Tensor]
) -> list[Tensor]:
    """What the network sees of the last round: its prior, its estimate and its residual."""
    power = cells.abs2()
    signal = ops.mean(power, -1, keepdims=True) + 1e-3
    common = backend.matmul(pools[-1][:, :1], power / signal) * signal
    # Above 1 where the prior is too small for the estimate.
    surprise = residual * (1 + ops.exp(log_variances))
    levels = [ops.log(x + 1e-2) / 4 for x in (power, common)]
    shared = ops.mean(residual, 1, keepdims=True) + ops.zeros_like(residual)
    return [
        log_variances / 4,
        levels[0],
        levels[1],
        2 * _level(residual),
        2 * _level(surprise),
        shared / (1 + shared / 4),
    ]
