"""The state of an unfinished training run, as one file."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._files import atomic_path, check_format_version, check_same_settings
from sionna_diffusion.core._random import preserved_generators, seed_sionna
from sionna_diffusion.core._types import PathLike

FORMAT_VERSION = 2
_NUM_PROBES = 16

Batch = tuple[np.ndarray, ...]


@dataclasses.dataclass
class TrainingState:
    """What a run needs, beside its variables, to go on."""

    seed: int
    step: int = 0
    losses: list[float] = dataclasses.field(default_factory=list)
    best_loss: float = math.inf
    best_weights: list[np.ndarray] = dataclasses.field(default_factory=list)


class Checkpoint:
    """A ``.npz`` file with a JSON header, the variables, and the best weights so far.

    Keras's ``BackupAndRestore`` is not used: it overwrites its files in place, and deletes the
    whole folder that it is given.
    """

    def __init__(
        self,
        path: PathLike,
        settings: dict[str, Any],
        variables: Sequence[keras.Variable],
        draw_batch: Callable[[np.random.Generator], Batch],
    ) -> None:
        self.path = Path(path)
        self._variables = variables
        self._settings = settings | {"shapes": [list(v.shape) for v in variables]}
        if self.path.is_dir():
            raise ValueError(f"checkpoint {path} is a folder; name a file, such as run.npz in it.")
        self._draw_batch = draw_batch
        moments = np.array([_moments(batch) for batch in self.probes()])
        self._data = np.stack([moments.mean(0), moments.var(0, ddof=1) / _NUM_PROBES])

    def probes(self) -> Iterator[Batch]:
        """Batches that show what the data are like, and leave the random numbers as they were."""
        for index in range(_NUM_PROBES):
            with preserved_generators():
                seed_sionna(index)
                batch = self._draw_batch(np.random.default_rng(index))
            yield batch

    def refusal(self, evidence: str) -> ValueError:
        """The error for a checkpoint of other data."""
        return ValueError(
            f"The checkpoint {self.path} is of another link or source: {evidence}. Delete it, or "
            "choose another path."
        )

    def save(self, state: TrainingState) -> None:
        """Replaces the file by the current state."""
        header: dict[str, Any] = dict(vars(state))
        header |= {"format_version": FORMAT_VERSION, "settings": self._settings}
        header["data"] = self._data.tolist()
        values = [variable.numpy() for variable in self._variables] + header.pop("best_weights")
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, *values, header=json.dumps(header))

    def restore(self) -> TrainingState | None:
        """Loads the variables and returns the state, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                header = json.loads(str(archive["header"]))
                values = [archive[f"arr_{index}"] for index in range(len(archive.files) - 1)]
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{self.path} is not a training checkpoint ({error}); choose another path."
            ) from error
        what = f"The checkpoint {self.path}"
        check_format_version(what, header.pop("format_version", None), FORMAT_VERSION)
        check_same_settings(what, header.pop("settings"), self._settings)
        # A run that is started again may draw other samples, so only their moments must agree.
        (ours, variance), theirs = self._data, np.array(header.pop("data", self._data))
        if theirs.shape != self._data.shape or np.any(
            np.abs(theirs[0] - ours) > 7 * np.sqrt(theirs[1] + variance) + 0.02 * np.abs(ours)
        ):
            raise self.refusal("its data had another distribution")
        for variable, value in zip(self._variables, values, strict=False):
            variable.assign(value)
        return TrainingState(**header, best_weights=values[len(self._variables) :])

    def remove(self) -> None:
        """Deletes the file, so that a later run does not mistake it for its own."""
        self.path.unlink(missing_ok=True)


def _moments(batch: Batch) -> list[float]:
    """Of each array's values, and of the length of its rows."""
    moments = []
    for array in batch:
        sizes = np.abs(np.atleast_1d(array)).astype(float)
        rows = np.sqrt(np.sum(sizes**2, -1))
        moments += [np.mean(x) for x in (np.real(array), sizes, np.sqrt(sizes), sizes**2, rows)]
    return [float(moment) for moment in moments]
