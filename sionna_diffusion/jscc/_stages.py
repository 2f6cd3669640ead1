"""Training in stages, which resumes at the stage where it stopped."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._types import History, PathLike
from sionna_diffusion.diffusion._checkpoint import Batch, Checkpoint, TrainingState

#: Takes the path of its own checkpoint, and a seed that is the same when it resumes.
Stage = Callable[[Path | None, int], History]


def run_stages(
    model: LearnedBlock,
    stages: Sequence[Stage],
    task: dict[str, Any],
    checkpoint: PathLike | None,
    draw_batch: Callable[[np.random.Generator], Batch],
) -> History:
    """Runs the stages on ``model``. ``checkpoint`` holds its weights after each."""
    state, store = TrainingState(seed=draw_seed()), None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, task, model.weights, draw_batch)
        state = store.restore() or state
        for layer in model._flatten_layers():
            if isinstance(layer, LearnedBlock):
                layer._read_training_record()
    for index in range(state.step, len(stages)):
        own = None if checkpoint is None else Path(checkpoint).with_suffix(f".stage{index + 1}.npz")
        if store is not None:
            store.save(state)
        state.losses += stages[index](own, state.seed)["loss"]
        state.step += 1
    if store is not None:
        store.remove()
    return {"loss": state.losses}
