"""How the refiner's network is trained, on examples that have passed the first stage."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion import Objective, linear_schedule, train, uniform_steps
from sionna_diffusion.nearfield._denoiser import Conditioning

SCHEDULE = linear_schedule()
PUBLISHED_OBJECTIVE = Objective(uniform_steps(SCHEDULE), "noise")


def _mostly_top_level(rng: np.random.Generator, count: int) -> np.ndarray:
    """Most steps go to the top level, whose denoiser is the default estimator."""
    levels = np.exp(rng.uniform(math.log(0.02), math.log(20), count))
    return np.where(rng.random(count) < 0.6, SCHEDULE[-1], levels)


# The error of a complex entry, in logarithms, so that all SNRs and noise levels count alike.
DEFAULT_OBJECTIVE = Objective(_mostly_top_level, weighting=lambda sigma: 2.0, logarithmic=True)


class Task(NamedTuple):
    """The ``examples`` of one array. Each names its combiner by an index into ``grams``."""

    denoise: Callable[..., tuple[Tensor, Tensor]]
    grams: Tensor
    examples: Sequence[np.ndarray]


def fit_network(
    layer: keras.Layer, tasks: Sequence[Task], objective: Objective, batch_size: int, **options: Any
) -> History:
    """Trains ``layer`` on a batch of each task a step, to denoise and to know its own error."""

    def draw(task: Task, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        chosen = rng.integers(len(task.examples[0]), size=batch_size)
        x0, *conditioning = (array[chosen] for array in task.examples)
        return *objective.draw(rng, x0), *conditioning

    def loss_of(
        task: Task, x0: Tensor, x: Tensor, sigma: Tensor, weights: Tensor, *given: Tensor
    ) -> Tensor:
        gram = ops.take(task.grams, ops.cast(given[0], "int32"), 0)
        x0_hat, expected = task.denoise(gram, Conditioning(*given[1:]), x, sigma, True)
        error = 2 * ops.mean(ops.square(x0_hat - x0), (1, 2, 3)) + 1e-9
        ratio = ops.stop_gradient(error) / (expected[:, 0, 0] + 1e-9)
        return objective.loss(x0_hat, x0, weights) + 0.1 * ops.mean(ratio - ops.log(ratio))

    def loss(*batch: Tensor) -> Tensor:
        size = len(batch) // len(tasks)
        return sum(loss_of(t, *batch[i * size :][:size]) for i, t in enumerate(tasks)) / len(tasks)

    return train(layer, loss, lambda rng: sum((draw(task, rng) for task in tasks), ()), **options)
