"""Metrics measured on samples. They return tensors, compile, and are differentiable.

Each averages over ``axis``, by default over everything.
"""

import math
from typing import Any, TypeAlias

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer, check_number, check_probabilities
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._tensors import (
    abs2,
    as_complex,
    log_probabilities,
    parts,
    precision_of,
    safe_sqrt,
    to_tensor,
)
from sionna_diffusion.core._types import Tensor

Axis: TypeAlias = int | tuple[int, ...] | None


def _check_shapes(names: str, first: Any, second: Any) -> None:
    first, second = tuple(first), tuple(second)
    sizes = zip(first, second, strict=False)
    if len(first) != len(second) or any(a != b and None not in (a, b) for a, b in sizes):
        raise ValueError(f"{names} have shapes {first} and {second}; they must be equal.")


def _signals(x: Tensor, x_hat: Tensor) -> tuple[Tensor, Tensor]:
    precision = precision_of(x, x_hat)
    x, x_hat = to_tensor("x", x, precision), to_tensor("x_hat", x_hat, precision)
    _check_shapes("x and x_hat", x.shape, x_hat.shape)
    if backend.is_complex(x) or backend.is_complex(x_hat):
        return as_complex(x), as_complex(x_hat)
    return x, x_hat


@isolated
def mse(x: Tensor, x_hat: Tensor, axis: Axis = None) -> Tensor:
    """Returns the mean squared error, the mean of ``|x - x_hat|^2``.

    Examples
    --------
    >>> float(sd.evaluation.mse([1, 1j], [1, 0]))
    0.5
    """
    x, x_hat = _signals(x, x_hat)
    return ops.mean(abs2(x - x_hat), axis=axis)


@isolated
def nmse(x: Tensor, x_hat: Tensor, axis: Axis = None) -> Tensor:
    """Returns the normalised squared error ``||x - x_hat||^2 / ||x||^2``, not in dB."""
    x, x_hat = _signals(x, x_hat)
    return ops.sum(abs2(x - x_hat), axis=axis) / ops.sum(abs2(x), axis=axis)


@isolated
def cosine_similarity(x: Tensor, x_hat: Tensor, axis: Axis = None) -> Tensor:
    """Measures how well two signals align, as ``Re(x^H x_hat) / (||x|| ||x_hat||)``.

    The result is 0 if either signal is zero.
    """
    x, x_hat = _signals(x, x_hat)
    inner = sum(a * b for a, b in zip(parts(x), parts(x_hat), strict=True))
    norm, norm_hat = (safe_sqrt(ops.sum(abs2(signal), axis=axis)) for signal in (x, x_hat))
    return ops.divide_no_nan(ops.sum(inner, axis=axis), norm * norm_hat)


@isolated
def bit_metric_rate(
    bits: Tensor,
    llrs: Tensor,
    num_bits_per_symbol: int,
    entropy: Tensor = None,
    axis: Axis = None,
) -> Tensor:
    """Estimates the rate, in bit a symbol, that a binary decoder achieves with these LLRs.

    It is the symbols' ``entropy`` (by default ``num_bits_per_symbol``) minus the LLRs'
    cross-entropy, summed over the bits of a symbol. The LLRs are not rescaled, so overconfident
    ones lower it, even below 0.

    Examples
    --------
    >>> round(float(sd.evaluation.bit_metric_rate([1, 0], [50.0, 0.0], 2)), 3)
    1.0
    """
    count = check_integer("num_bits_per_symbol", num_bits_per_symbol)
    precision = precision_of(llrs)
    entropy = to_tensor("entropy", count if entropy is None else entropy, precision)
    if (known := backend.known_value(entropy)) is not None:
        check_number("entropy", known, 0, count + 1e-4)
    bits, llrs = to_tensor("bits", bits, precision), to_tensor("llrs", llrs, precision)
    _check_shapes("bits and llrs", bits.shape, llrs.shape)
    cross_entropy = ops.mean(ops.softplus((1 - 2 * bits) * llrs), axis=axis)
    return entropy - cross_entropy * (count / math.log(2))


@isolated
def monte_carlo_mutual_information(
    indices: Tensor, logits: Tensor, probabilities: Any = None, axis: Axis = None
) -> Tensor:
    """Estimates the mutual information from samples, as the mean of ``log2 q(x|y) / p(x)``.

    If ``q`` is not the true posterior, it estimates a lower bound. Its gradient counts that other
    ``probabilities`` would have drawn other ``indices``, so maximising it shapes a constellation.

    Parameters
    ----------
    indices : [...], the index of each sent point
    logits : [..., num_points], the log-posterior ``q`` up to a constant
    probabilities : [num_points], the prior ``p``; uniform by default
    """
    precision = precision_of(logits)
    logits = to_tensor("logits", logits, precision)
    indices = ops.cast(to_tensor("indices", indices, "single"), "int32")
    _check_shapes("indices and the leading axes of logits", indices.shape, logits.shape[:-1])
    if not ops.is_tensor(probabilities):
        probabilities = check_probabilities(probabilities, logits.shape[-1])
    log_prior = log_probabilities(to_tensor("probabilities", probabilities, precision))
    sent = ops.take_along_axis(ops.log_softmax(logits), ops.expand_dims(indices, -1), axis=-1)
    log_prior = ops.take(log_prior, indices)
    gains = sent[..., 0] - log_prior
    # The score function's term, which is 0 but has the gradient of the draws.
    advantages = ops.stop_gradient(gains - ops.mean(gains))
    scores = advantages * (log_prior - ops.stop_gradient(log_prior))
    return ops.mean(
        gains + ops.where(ops.isfinite(scores), scores, 0 * log_prior), axis=axis
    ) / math.log(2)
