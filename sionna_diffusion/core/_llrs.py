"""From logits of constellation points to LLRs of their labels.

Points lie along the *first* axis, so that every reduction runs over contiguous symbols.
"""

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._constellation import bit_labels
from sionna_diffusion.core._types import Tensor

#: Symbols demapped or denoised at a time: this bounds memory and keeps the work in cache.
CHUNK_SIZE = 16384

# glibc hands freed arrays back to the system, so each chunk would wait for fresh pages, one core
# at a time. It stops doing so for arrays smaller than the largest one freed yet, up to 32 MiB.
np.empty(31 * 2**20, np.uint8)


def chunk_size(num_points: int) -> int:
    """Symbols at a time when each has a logit for ``num_points`` points."""
    return min(CHUNK_SIZE, 64 * CHUNK_SIZE // num_points)


def logsumexp(x: Tensor, axis: int) -> Tensor:
    """``log(sum(exp(x)))`` without denormal terms, which slow a CPU many times over."""
    peak = backend.peak(x, axis)
    total = ops.sum(ops.exp(backend.clip(x - peak, -60.0)), axis=axis)
    return ops.log(total) + ops.squeeze(peak, axis)


class Marginalizer:
    """Exact LLRs ``[num_symbols, num_bits]`` from logits ``[num_points, num_symbols]``.

    Each half of the label is summed out first, which takes about ``2 * num_points``
    exponentials where a sum for each bit takes ``num_bits * num_points``.
    """

    def __init__(self, num_bits: int) -> None:
        self._halves = (num_bits - num_bits // 2, num_bits // 2)
        # For each bit of a half, the values that have it at 0 and then those that have it at 1.
        self._orders = [
            ops.convert_to_tensor(np.argsort(bit_labels(n).T, axis=1).ravel(), "int32")
            for n in self._halves
        ]

    def __call__(self, logits: Tensor) -> Tensor:
        high, low = self._halves
        grid = ops.reshape(logits, (2**high, 2**low, -1))
        llrs = []
        for count, order, summed_axis in zip(self._halves, self._orders, (1, 0), strict=True):
            if count:
                grouped = ops.take(logsumexp(grid, summed_axis), order, axis=0)
                sums = logsumexp(ops.reshape(grouped, (2 * count, 2 ** (count - 1), -1)), 1)
                llrs.append(sums[1::2] - sums[::2])
        return ops.transpose(ops.concatenate(llrs, axis=0))


def like_demapper(llrs: Tensor, y: Tensor, hard_out: bool) -> Tensor:
    """LLRs ``[num_symbols, num_bits]`` of ``y`` ``[..., n]`` as ``[..., n * num_bits]``."""
    shape = ops.shape(y) or (1,)
    llrs = ops.reshape(llrs, (*shape[:-1], shape[-1] * llrs.shape[-1]))
    return ops.cast(llrs > 0, llrs.dtype) if hard_out else llrs


def demapper_output_spec(y: Tensor, num_bits: int, dtype: str) -> keras.KerasTensor:
    """What `like_demapper` gives for a symbolic ``y``."""
    *leading, length = y.shape or (1,)
    return keras.KerasTensor((*leading, length and length * num_bits), dtype)
