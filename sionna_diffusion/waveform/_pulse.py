"""Pulse shaping and its matched filter, as one matrix product for each block of symbols."""

import math

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import pad_last
from sionna_diffusion.core._types import Tensor


def oscillation(length: int, cycles_per_sample: float, dtype: str) -> Split:
    """``exp(2j pi f n)``, whose phase stays exact on long signals."""
    cycles = ops.arange(length, dtype="float64") * cycles_per_sample
    return Split.from_angle(ops.cast(cycles - ops.floor(cycles), dtype) * (2 * math.pi))


class Polyphase:
    """Upsamples by ``factor`` and filters, without multiplying the zeros in between.

    ``taps`` is ``[streams, length]``: each stream has its own filter, and their outputs add.
    """

    def __init__(self, taps: np.ndarray, factor: int, dtype: str) -> None:
        self._num_streams, self.tail = len(taps), taps.shape[1] - 1
        self._factor, self._block = factor, math.ceil(self.tail / factor)
        # A block of output depends on its own block of symbols and on the one before.
        lags = (
            np.arange(self._block * factor) - factor * np.arange(-self._block, self._block)[:, None]
        )
        matrix = np.where(
            (lags >= 0) & (lags <= self.tail), taps[:, np.clip(lags, 0, self.tail)], 0
        )
        self._matrix = ops.convert_to_tensor(matrix.reshape(-1, lags.shape[1]), dtype)

    def interpolate(self, *streams: Tensor) -> Tensor:
        """Streams ``[batch, n]`` to the full convolution ``[batch, n * factor + tail]``."""
        length, block = streams[0].shape[1], self._block
        count = -(-length // block) + 1
        windows = []
        for stream in streams:
            padded = pad_last(stream, block, count * block - length)
            blocks = ops.reshape(padded, (-1, count + 1, block))
            windows += [blocks[:, :-1], blocks[:, 1:]]
        rows = ops.reshape(ops.concatenate(windows, -1), (-1, self._matrix.shape[0]))
        samples = ops.reshape(
            backend.matmul(rows, self._matrix), (-1, count * block * self._factor)
        )
        return samples[:, : length * self._factor + self.tail]

    def decimate(self, samples: Tensor, length: int) -> list[Tensor]:
        """The adjoint of `interpolate`: the matched filter, sampled at ``length`` symbols."""
        block, width = self._block, self._matrix.shape[1]
        count = -(-length // block) + 1
        samples = samples[:, : count * width]
        rows = ops.reshape(pad_last(samples, 0, count * width - samples.shape[1]), (-1, width))
        shares = backend.matmul_transposed(rows, self._matrix)
        shares = ops.reshape(shares, (-1, count, 2 * self._num_streams, block))
        sums = (shares[:, 1:, i] + shares[:, :-1, i + 1] for i in range(0, shares.shape[2], 2))
        return [ops.reshape(total, (-1, (count - 1) * block))[:, :length] for total in sums]
