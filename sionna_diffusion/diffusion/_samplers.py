"""Samplers: short functions of any denoiser.

Equation numbers are those of "Denoising Diffusion Probabilistic Models for Hardware-Impaired
Communication Systems", whose ``x_t`` is ``x / sqrt(1 + sigma^2)`` here.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._tensors import safe_sqrt
from sionna_diffusion.core._types import Tensor

Denoiser: TypeAlias = Callable[[Tensor, Tensor, Any], Tensor]
Sampler: TypeAlias = Callable[..., Tensor]


def _prepare(x: Tensor, sigmas: Tensor) -> tuple[Tensor, Tensor]:
    x = ops.convert_to_tensor(x)
    if backend.is_complex(x):
        raise ValueError("x is complex; stack its real and imaginary parts along a last axis.")
    return x, ops.convert_to_tensor(sigmas, x.dtype)


def _walk(step: Callable[[Tensor, Tensor, Tensor], Tensor], x: Tensor, sigmas: Tensor) -> Tensor:
    """Applies ``x = step(x, sigma, next_sigma)`` down the levels, in a loop that compiles."""
    x, sigmas = _prepare(x, sigmas)
    if len(sigmas.shape) == 0 or sigmas.shape[0] < 2:
        raise ValueError(f"sigmas has shape {tuple(sigmas.shape)}; give at least two levels.")
    pairs = ops.stack([sigmas[:-1], sigmas[1:]], axis=1)
    return backend.repeat(lambda x, pair: step(x, pair[0], pair[1]), x, pairs)


@isolated
def posterior_mean(
    denoiser: Denoiser, x: Tensor, sigmas: Tensor, conditioning: Any = None
) -> Tensor:
    """Returns the estimate of least squared error, from one denoiser call at ``sigmas[0]``.

    Parameters
    ----------
    denoiser : callable ``(x, sigma, conditioning) -> x0``
    x : real tensor with noise of standard deviation ``sigmas[0]``
    sigmas : [num_steps + 1, ...], descending; each row broadcasts with ``x``
    conditioning : handed to the denoiser as it is
    """
    x, sigmas = _prepare(x, sigmas)
    return denoiser(x, sigmas[0], conditioning)


@isolated
def ddim(denoiser: Denoiser, x: Tensor, sigmas: Tensor, conditioning: Any = None) -> Tensor:
    """Removes the noise step by step with the deterministic DDIM sampler.

    It turns noisy samples into samples of the source's distribution, and adds no fresh noise. The
    arguments are those of `posterior_mean`.
    """

    def step(x: Tensor, sigma: Tensor, next_sigma: Tensor) -> Tensor:
        x0 = denoiser(x, sigma, conditioning)
        return x0 + ops.divide_no_nan(next_sigma, sigma) * (x - x0)

    return _walk(step, x, sigmas)


@isolated
def ddpm(
    denoiser: Denoiser,
    x: Tensor,
    sigmas: Tensor,
    conditioning: Any = None,
    variance: str = "posterior",
) -> Tensor:
    """Draws a sample from the posterior with the DDPM sampler, which adds noise at each step.

    A sample has twice the squared error of the posterior mean.

    The first arguments are those of `posterior_mean`. ``variance`` sets the fresh noise of a step:
    ``"posterior"`` is equation (10) of "Denoising Diffusion Probabilistic Models for
    Hardware-Impaired Communication Systems", and ``"forward"`` is the forward step's variance beta,
    as in its Algorithm 2. They agree for small steps; with few steps ``"forward"`` adds too much.

    Examples
    --------
    >>> denoiser = sd.diffusion.exact_denoiser([[-1.0], [1.0]])
    >>> sigmas = sd.diffusion.noise_levels(sd.diffusion.linear_schedule(), 20, start=0.2)
    >>> x0 = sd.diffusion.ddpm(denoiser, np.array([[0.8], [-1.3]]), sigmas)
    >>> keras.ops.convert_to_numpy(x0).round(3).ravel()
    array([ 1., -1.])
    """
    check_choice("variance", variance, ("posterior", "forward"))

    def step(x: Tensor, sigma: Tensor, next_sigma: Tensor) -> Tensor:
        x0 = denoiser(x, sigma, conditioning)
        kept = ops.divide_no_nan(next_sigma, sigma) ** 2
        mean = x0 + kept * (x - x0)  # (9)
        if variance == "posterior":
            share = kept  # (10)
        else:
            is_not_last = ops.cast(next_sigma > 0, x.dtype)
            share = is_not_last * (1 + next_sigma**2) / (1 + sigma**2)  # Algorithm 2, lines 3, 4
        return mean + safe_sqrt(share * (sigma**2 - next_sigma**2)) * backend.normal_like(x)

    return _walk(step, x, sigmas)


SAMPLERS: dict[str, Sampler] = {"mean": posterior_mean, "ddpm": ddpm, "ddim": ddim}


def check_sampler(sampler: str, num_steps: int | None) -> tuple[str, int | None]:
    """A layer's choice among `SAMPLERS`, and its number of steps."""
    check_choice("sampler", sampler, SAMPLERS)
    num_steps = None if num_steps is None else check_integer("num_steps", num_steps)
    if sampler == "mean" and num_steps not in (None, 1):
        raise ValueError(
            f"num_steps is {num_steps}, but the posterior mean takes one step. Leave it out, "
            "or use sampler='ddpm' or 'ddim'."
        )
    return sampler, num_steps


@isolated
def trajectory(
    sampler: Sampler, denoiser: Denoiser, x: Tensor, sigmas: Tensor, conditioning: Any = None
) -> Tensor:
    """Runs ``sampler`` from ``x``, and returns all of its states along a new first axis.

    `posterior_mean` has two states, and the other samplers one for each level.
    """
    x, sigmas = _prepare(x, sigmas)
    states = [x]
    for index in range(1 if sampler is posterior_mean else sigmas.shape[0] - 1):
        states.append(sampler(denoiser, states[-1], sigmas[index : index + 2], conditioning))
    return ops.stack(states)
