"""What a link of your own needs from the framework, in the same words on both Sionnas."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._random import seed_sionna


def compile_function(function: Callable[..., Any], graph_mode: str | None) -> Callable[..., Any]:
    """Compiles ``function`` in the way that `sweep` compiles a link.

    Use it to share one compiled link among several sweeps, or to compile only a part of a link.
    ``graph_mode`` is None, ``"graph"`` or ``"xla"``. On PyTorch both mean ``torch.compile``.
    """
    check_choice("graph_mode", graph_mode, (None, "graph", "xla"))
    return backend.compile_function(function, graph_mode)


def count_multiplications(function: Callable[..., Any], *inputs: Any) -> int:
    """Counts the multiplications in the matrix products and convolutions of a function.

    The function is called as ``function(*inputs)``. Papers call the counted products
    multiply-accumulate operations (MACs). Give one small example: on TensorFlow, a loop cannot be
    counted, and layers loop over the chunks of a large batch.

    Examples
    --------
    >>> sd.evaluation.count_multiplications(keras.layers.Dense(5), np.ones((2, 3), "float32"))
    30
    """
    return backend.count_multiplications(lambda: function(*inputs))


def no_gradients() -> AbstractContextManager[Any]:
    """Returns a context manager that is ``torch.no_grad()`` on PyTorch.

    On TensorFlow it does nothing.
    """
    return backend.no_gradients()


def reseed(seed: int) -> None:
    """Restarts Sionna's generators and NumPy's global one, so that links get the same noise.

    Setting ``config.seed`` makes new generators, which a link that is already compiled does not
    see. This restarts the present ones.
    """
    seed_sionna(check_integer("seed", seed, 0))
