"""How much an experiment trains and simulates."""

import enum
from typing import TypeVar

import keras

Value = TypeVar("Value")


class Size(enum.Enum):
    """Tiny only shows that the code runs, quick takes minutes, and full is for publishing."""

    TINY = "tiny"
    QUICK = "quick"
    FULL = "full"

    def pick(self, *, tiny: Value, quick: Value, full: Value) -> Value:
        """The value for this size."""
        return {"tiny": tiny, "quick": quick, "full": full}[self.value]

    @property
    def graph_mode(self) -> str | None:
        """How to compile a link. XLA repays its time within a run, and torch.compile does not."""
        return "xla" if keras.backend.backend() == "tensorflow" and self is not Size.TINY else None
