"""The widely linear equalizer, with taps for each noise level."""

from typing import Any, NamedTuple

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor

NUM_LEVELS = 12


class Inputs(NamedTuple):
    """Windows as the taps see them, in units of the signal's power. Symbols are the last axis."""

    #: ``[2 * width, N]``: the real parts, then the imaginary ones.
    samples: Tensor
    #: ``[width, N]``: the variance of the noise in each.
    noise: Tensor
    #: ``[width, N]``: the power of the signal that each lacks; 1 for a missing neighbour.
    lost: Tensor


class Equalized(NamedTuple):
    """What the equalizer makes of windows. Symbols are the last axis."""

    inputs: Inputs
    #: ``[num_outputs, 2, N]``: unbiased estimates of the middle symbol, then of some neighbours.
    estimates: Tensor
    #: ``[1, N]``: the error variance of the first.
    variance: Tensor
    #: ``[1, N]``: the part of it that is due to missing neighbours.
    edge_variance: Tensor
    #: ``[1, N]``: where the noise lies among the fitted levels, from 0 to 1.
    level: Tensor
    #: ``[width, 1]``: how much each symbol of the window counts in the first estimate, up to 1.
    reach: Tensor


class LinearEqualizer(backend.Module, keras.layers.Layer):
    """Filters I and Q of a window apart, and so undoes echoes, IQ imbalance and an offset.

    It holds a filter for each of several noise levels, and interpolates between the two that are
    nearest to a symbol's own. Until `fit_equalizer` sets it, it passes the middle symbol on.
    """

    def __init__(self, memory: int, num_outputs: int = 1) -> None:
        super().__init__(dtype="float32", autocast=False)
        self.memory, self.width, self.num_outputs = memory, 2 * memory + 1, num_outputs

        def constant(name: str, value: Any) -> Tensor:
            weight = self.add_weight(np.shape(value), "zeros", trainable=False, name=name)
            weight.assign(np.array(value, np.float32))
            return weight

        taps = np.zeros((NUM_LEVELS, num_outputs, 2, 2 * self.width + 1))
        taps[:, 0, 0, memory] = taps[:, 0, 1, self.width + memory] = 1
        # The signal's mean as a pair, its amplitude, and the `no` at which noise is as strong.
        self._signal = constant("signal", [0, 0, 1, 1e15])
        self._log_levels = constant("log_levels", np.arange(NUM_LEVELS))
        # The last tap of each filter is its offset.
        self._taps = constant("taps", taps)
        self._variance_laws = constant("variance_laws", [[0, 1]] * NUM_LEVELS)
        self.built = True

    def set_signal(self, mean: complex, power: float, drowning_no: float) -> None:
        """Sets the units of `inputs`."""
        self._signal.assign(np.array([mean.real, mean.imag, power**0.5, drowning_no], np.float32))

    def set_filters(self, log_levels: np.ndarray, taps: np.ndarray, laws: np.ndarray) -> None:
        """Takes the taps and the variance law of each level. Spare levels repeat the last."""
        wanted = np.arange(NUM_LEVELS)
        given = np.minimum(wanted, len(log_levels) - 1)
        self._log_levels.assign((log_levels[given] + wanted - given).astype(np.float32))
        self._taps.assign(taps[given].astype(np.float32))
        self._variance_laws.assign(laws[given].astype(np.float32))

    def inputs(self, windows: Tensor) -> Inputs:
        """The windows, with each neighbour that is drowned in noise faded out."""
        signal = ops.cast(self._signal, windows.dtype)
        re, im, no = ops.split(ops.transpose(windows[:, : 3 * self.width]), 3, axis=0)
        bearable = ops.maximum(no[self.memory : self.memory + 1], signal[3])
        share = ops.cast(no > 0, no.dtype) * ops.minimum(bearable / ops.maximum(no, signal[3]), 1)
        weight = share / signal[2]
        samples = ops.concatenate([(re - signal[0]) * weight, (im - signal[1]) * weight], axis=0)
        return Inputs(samples, no * weight * weight, (1 - share) * (1 - share))

    def equalize(self, windows: Tensor) -> Equalized:
        """The estimates of ``windows`` ``[N, 3 * width or more]``."""
        inputs, dtype = self.inputs(windows), windows.dtype
        no = ops.expand_dims(windows[:, 2 * self.width + self.memory], 0)
        levels = ops.expand_dims(ops.cast(self._log_levels, dtype), -1)
        ramps = ops.clip((ops.log(no) - levels[:-1]) / (levels[1:] - levels[:-1]), 0, 1)
        ones = ops.ones_like(no)
        shares = ops.concatenate([ones, ramps], 0) - ops.concatenate([ramps, 0 * ones], 0)

        taps, laws = ops.cast(self._taps, dtype), ops.cast(self._variance_laws, dtype)
        samples = ops.concatenate([inputs.samples, ones], axis=0)
        each = backend.matmul(ops.reshape(taps, (-1, 2 * self.width + 1)), samples)
        each = ops.reshape(each, (NUM_LEVELS, 2 * self.num_outputs, ops.shape(windows)[0]))
        estimates = ops.sum(each * ops.expand_dims(shares, 1), axis=0)

        gains = tap_gains(taps[:, 0])
        variances = laws[:, :1] + laws[:, 1:] * backend.matmul(gains, inputs.noise)
        edge = ops.sum(shares * backend.matmul(gains, inputs.lost), axis=0, keepdims=True)
        return Equalized(
            inputs,
            ops.reshape(estimates, (self.num_outputs, 2, ops.shape(windows)[0])),
            ops.sum(shares * variances, axis=0, keepdims=True) + edge,
            edge,
            ops.mean(ramps, axis=0, keepdims=True),
            ops.expand_dims(ops.mean(gains, axis=0) / ops.max(ops.mean(gains, axis=0) + 1e-30), -1),
        )


def tap_gains(taps: Any) -> Any:
    """``[..., width]``: how much of each symbol's power the ``[..., 2, 2 * width + 1]`` pass."""
    powers, width = taps[..., 0, :-1] ** 2 + taps[..., 1, :-1] ** 2, taps.shape[-1] // 2
    return (powers[..., :width] + powers[..., width:]) / 2
