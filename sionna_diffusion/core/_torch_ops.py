"""``keras.ops`` with short cuts for the operations that we call most.

On a small tensor, Keras's checks take ten times as long as PyTorch's work. A real tensor of
floats needs none of them, and anything else goes through Keras.
"""

import types
from collections.abc import Callable
from typing import Any

import keras
import torch

_FLOATS = torch.float32, torch.float64
_SHORT_CUTS: dict[str, Callable[..., Any]] = {
    "reshape": torch.reshape,
    "swapaxes": torch.swapaxes,
    "sum": lambda x, axis=None, keepdims=False: torch.sum(x, axis, keepdims),
    "mean": lambda x, axis=None, keepdims=False: torch.mean(x, axis, keepdims),
    "concatenate": lambda xs, axis=0: torch.cat(xs, axis),
    "stack": lambda xs, axis=0: torch.stack(xs, axis),
    "stop_gradient": torch.detach,
}
_SHORT_CUTS |= {
    n: getattr(torch, n) for n in ("abs", "exp", "log", "relu", "rsqrt", "sqrt", "square")
}


def _with_short_cut(short: Callable[..., Any], general: Callable[..., Any]) -> Callable[..., Any]:
    def operation(x: Any, *args: Any, **kwargs: Any) -> Any:
        items = x if isinstance(x, list) else [x]
        is_plain = all(isinstance(item, torch.Tensor) and item.dtype in _FLOATS for item in items)
        # To PyTorch an empty list of axes means all of them.
        is_empty = any(
            isinstance(a, tuple | list) and len(a) == 0 for a in (*args, *kwargs.values())
        )
        return (short if is_plain and not is_empty else general)(x, *args, **kwargs)

    return operation


ops = types.ModuleType("ops")
vars(ops).update({name: value for name, value in vars(keras.ops).items() if name[0] != "_"})
vars(ops).update({n: _with_short_cut(f, getattr(keras.ops, n)) for n, f in _SHORT_CUTS.items()})
