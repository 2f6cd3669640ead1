"""A decoder's LLRs as a prior on the constellation points, as Sionna's ``Demapper`` takes them."""

from typing import Any

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor

#: Stands for an infinite LLR, whose product with 0 would be NaN.
_CERTAIN = 1e30


def fits_first_axes(shape: tuple[Any, ...], y: tuple[Any, ...]) -> bool:
    """Whether ``shape`` can broadcast along the first axes of ``y``. A size may be unknown."""
    sizes = zip(shape, y, strict=False)
    return len(shape) <= len(y) and all(
        a is None or b is None or a == 1 or a == b for a, b in sizes
    )


def is_prior_shape(shape: tuple[Any, ...], y: tuple[Any, ...], count: int) -> bool:
    """Whether ``shape`` holds ``count`` values for each symbol, along the *last* axes of ``y``."""
    return shape[-1:] == (count,) and fits_first_axes(shape[:-1][::-1], y[::-1])


def prior_rows(prior: Tensor, y: Tensor, num_bits: int) -> Tensor:
    """``prior`` as ``[num_symbols, num_bits]``."""
    shape, full = tuple(prior.shape), (*y.shape, num_bits)
    if not is_prior_shape(shape, tuple(y.shape), num_bits):
        raise ValueError(
            f"prior has shape {shape}; give an LLR for each bit of a label, ({num_bits},), or for "
            f"each bit of each symbol, {full}."
        )
    if backend.is_complex(prior):
        raise ValueError("prior is complex; LLRs are real.")
    return ops.reshape(ops.broadcast_to(prior, (*ops.shape(y), num_bits)), (-1, num_bits))


def prior_logits(rows: Tensor, labels: Tensor) -> Tensor:
    """Log-probabilities ``[num_points, N]`` of the ``labels``, if their bits are independent."""
    llrs = ops.clip(ops.transpose(rows), -_CERTAIN, _CERTAIN)
    return -backend.matmul(labels, ops.softplus(-llrs)) - backend.matmul(
        1 - labels, ops.softplus(llrs)
    )
