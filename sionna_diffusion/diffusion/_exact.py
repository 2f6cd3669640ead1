"""The optimal denoiser for a finite set of points."""

from typing import Any

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_data, check_probabilities
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._tensors import log_probabilities
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.diffusion._samplers import Denoiser


def mean_of_points(x: Tensor, sigma: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
    """The posterior mean of ``points`` ``[K, d]`` given ``x`` ``[..., d]``."""
    closeness = backend.matmul(x, ops.transpose(points)) - ops.sum(points * points, axis=-1) / 2
    logits = closeness / ops.maximum(sigma * sigma, 1e-16) + log_prior
    # The floor avoids denormal weights, which slow a CPU many times over.
    weights = ops.exp(ops.maximum(logits - backend.peak(logits, -1), -60.0))
    return backend.matmul(weights, points) / ops.sum(weights, axis=-1, keepdims=True)


@isolated
def exact_denoiser(points: Any, probabilities: Any = None) -> Denoiser:
    """Returns the optimal denoiser, the posterior mean, for a source with finitely many values.

    Parameters
    ----------
    points : [K, d], real
    probabilities : [K], optional; uniform by default

    Returns
    -------
    denoiser : callable ``(x [..., d], sigma, conditioning=None) -> [..., d]``
        ``sigma`` is a number or ``[..., 1]``.

    Examples
    --------
    >>> denoiser = sd.diffusion.exact_denoiser([[-1.0], [1.0]])
    >>> round(float(denoiser(np.array([[0.5]]), 1.0)[0, 0]), 4)  # tanh(0.5)
    0.4621
    """
    values = check_data("points", points)
    if values.ndim != 2 or values.dtype.kind == "c":
        raise ValueError(
            f"points has shape {values.shape} and dtype {values.dtype}; use real [K, d], with "
            "real and imaginary parts along the last axis."
        )
    table = ops.convert_to_tensor(values, "float64")
    log_prior = log_probabilities(
        ops.convert_to_tensor(check_probabilities(probabilities, len(values)), "float64")
    )

    @isolated
    def denoiser(x: Tensor, sigma: Tensor, conditioning: Any = None) -> Tensor:
        x = ops.convert_to_tensor(x)
        constants = (ops.convert_to_tensor(c, x.dtype) for c in (sigma, table, log_prior))
        return mean_of_points(x, *constants)

    return denoiser
