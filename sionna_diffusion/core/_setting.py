"""A layer's setting that may be a tensor, so that a gradient reaches it."""

from collections.abc import Callable
from typing import Any

import keras

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor


class Setting:
    """A number that passes ``check``, or the user's scalar tensor, which is read at each call.

    This is no layer, so that a variable stays the user's, and a saved layer holds its number.
    """

    def __init__(self, name: str, value: Any, check: Callable[[Any], float]) -> None:
        self._name, self.is_tensor = name, isinstance(value, keras.Variable) or ops.is_tensor(value)
        self.given = value if self.is_tensor else check(value)
        if self.is_tensor:
            if len(value.shape):
                raise ValueError(f"{name} has shape {tuple(value.shape)}; use a scalar.")
            if (known := backend.known_value(self.value("double"))) is not None:
                check(float(known))

    def value(self, precision: str) -> float | Tensor:
        """For a call."""
        return to_tensor(self._name, self.given, precision) if self.is_tensor else self.given

    def __float__(self) -> float:
        return float(to_numpy(self.given))
