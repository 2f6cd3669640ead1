"""Watching a training run."""

import time
from typing import Any

import keras
import numpy as np
import pandas as pd


class StepLog(keras.callbacks.Callback):
    """Notes the loss and the time of every step, and ends the run after ``limit`` steps."""

    def __init__(self, limit: float = np.inf) -> None:
        super().__init__()
        self._limit, self._times, self._losses = limit, list[float](), list[float]()
        self._total = 0.0

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._times.append(time.perf_counter())
        # Keras reports the mean of the epoch so far.
        total = (batch + 1) * float(logs["loss"])
        self._losses.append(total - (self._total if batch else 0))
        self._total = total
        self.model.stop_training |= len(self._times) >= self._limit

    @property
    def step_seconds(self) -> float:
        """The usual time of a step. The first one, which compiles, is left out."""
        return float(np.median(np.diff(self._times)))

    def curve(self) -> pd.DataFrame:
        """The ``loss`` at each ``step``, averaged over the last tenth of the run's length."""
        losses = pd.Series(self._losses).rolling(max(len(self._losses) // 10, 1), 1).mean()
        return pd.DataFrame({"step": 1 + losses.index, "loss": losses})
