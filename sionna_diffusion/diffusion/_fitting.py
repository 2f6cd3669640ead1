"""Trains any denoiser on clean examples: an objective handed to the trainer."""

from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._checks import check_data, check_integer, check_snr_range
from sionna_diffusion.core._isolation import isolated_training
from sionna_diffusion.core._networks import OwnNetwork, restored_on_failure
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._objective import (
    Objective,
    log_uniform_levels,
    settings_of,
    snr_range_of,
)
from sionna_diffusion.diffusion._training import check_training, train

DEFAULT_SNR_DB = (-30.0, 30.0)


@isolated_training
def fit_denoiser(
    denoiser: keras.Layer,
    samples: Tensor,
    objective: Objective,
    *,
    conditioning: Tensor = None,
    num_steps: int = 3000,
    batch_size: int = 256,
    learning_rate: float = 5e-3,
    **options: Any,
) -> History:
    """Trains a Keras layer to remove noise from samples, going on from its present weights.

    If training fails or is interrupted, the layer is left as it was.

    Parameters
    ----------
    denoiser : Keras layer ``(x [n, ...], sigma [n, 1, ...], conditioning) -> x0 [n, ...]``
        Its ``call`` may leave out ``conditioning``, or both ``sigma`` and ``conditioning``.
    samples : [count, ...], real
        The clean examples. Stack the real and imaginary parts of complex ones along a last axis.
    objective : `Objective`
    conditioning : [count, ...], real, optional
        What the denoiser is told about each example.
    num_steps, batch_size, learning_rate, options
        See `train`. The training history is returned as there.

    Examples
    --------
    >>> denoiser = sd.diffusion.MLPDenoiser(1, num_units=8)
    >>> objective = sd.diffusion.Objective(sd.diffusion.log_uniform_levels(0.1, 1.0))
    >>> history = sd.diffusion.fit_denoiser(
    ...     denoiser, [[-1.0], [1.0]], objective, num_steps=2, verbose=False
    ... )
    >>> np.round(denoiser.trained_snr_db).astype(int)
    array([ 0, 20])
    """
    if not isinstance(objective, Objective):
        raise ValueError(f"objective is {objective!r:.60}; use a sd.diffusion.Objective.")
    options |= {"num_steps": num_steps, "batch_size": batch_size, "learning_rate": learning_rate}
    return fit_samples(denoiser, samples, objective, None, conditioning, **options)


def fit_samples(
    denoiser: keras.Layer,
    samples: Tensor,
    objective: Objective | None,
    snr_db: Any,
    conditioning: Tensor = None,
    *,
    num_steps: int,
    batch_size: int,
    learning_rate: float,
    **options: Any,
) -> History:
    """`fit_denoiser`, where no objective means all of ``snr_db`` alike."""
    check_training(num_steps, learning_rate, options)
    task: dict[str, Any] = {"batch_size": check_integer("batch_size", batch_size)}
    data = _check_examples("samples", samples).astype(np.float64)
    power, variance = float(np.mean(data**2)), float(np.var(data - data.mean(axis=0)))
    if variance <= 1e-12 * power:
        raise ValueError(f"All samples equal {data[0]}; a source needs two different values.")
    if objective is None:
        task["snr_db"] = snr_range = check_snr_range(snr_db)
        low, high = ((power * 10 ** (-snr / 10)) ** 0.5 for snr in reversed(snr_range))
        objective = Objective(log_uniform_levels(low, high), weighting="relative")
    else:
        snr_range = snr_range_of(objective, power)
        task |= settings_of(objective)

    given = [] if conditioning is None else [_check_examples("conditioning", conditioning)]
    if given and len(given[0]) != len(data):
        raise ValueError(
            f"conditioning has {len(given[0])} examples and samples has {len(data)}; give one "
            "for each sample."
        )
    shape = data.shape[1:]
    sigma_shape = (1,) * len(shape) if objective.fading_share is None else (*shape[:-1], 1)
    told_shape = given[0].shape[1:] if given else None
    inputs = {"x": shape, "sigma": sigma_shape, "conditioning": told_shape}
    network = OwnNetwork("denoiser", denoiser, inputs, shape)
    if given and network.num_inputs in (1, 2):
        raise ValueError("conditioning is given, but the denoiser takes no third input for it.")

    def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        chosen = rng.integers(len(data), size=batch_size)
        noisy = objective.draw(rng, data[chosen], variance)
        return *noisy, *(array[chosen].astype(np.float32) for array in given)

    def loss(x0: Tensor, x: Tensor, sigma: Tensor, weights: Tensor, told: Tensor = None) -> Tensor:
        return objective.loss(network(x, sigma, told, training=True), x0, weights)

    options |= {"num_steps": num_steps, "learning_rate": learning_rate}
    with restored_on_failure(denoiser):
        # `MLPDenoiser` scales its inputs to the source and to the noise levels.
        if hasattr(denoiser, "_adapt_to"):
            denoiser._adapt_to(data, snr_range)
        return train(denoiser, loss, draw_batch, task=task, **options)


def _check_examples(name: str, value: Tensor) -> np.ndarray:
    data = check_data(name, value)
    if np.iscomplexobj(data) or data.ndim < 2:
        raise ValueError(
            f"{name} has shape {data.shape} and dtype {data.dtype}; use real [count, ..., "
            "features], with the real and imaginary parts of complex values along the last axis."
        )
    return data
