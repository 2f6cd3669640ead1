"""Watching a training run."""

from typing import Any

import keras
import pandas as pd


class StepLog(keras.callbacks.Callback):
    """Notes the loss of every step."""

    def __init__(self) -> None:
        super().__init__()
        self._losses, self._total = list[float](), 0.0

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        # Keras reports the mean of the epoch so far.
        total = (batch + 1) * float(logs["loss"])
        self._losses.append(total - (self._total if batch else 0))
        self._total = total

    def curve(self) -> pd.DataFrame:
        """The ``loss`` at each ``step``, averaged over the last tenth of the run's length."""
        losses = pd.Series(self._losses).rolling(max(len(self._losses) // 10, 1), 1).mean()
        return pd.DataFrame({"step": 1 + losses.index, "loss": losses})
