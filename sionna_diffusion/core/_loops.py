"""A loop in which each example of a batch stops by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._nested import map_batched
from sionna_diffusion.core._types import Tensor

#: From a state to the next state, each example's result so far, and whether it is done.
Step = Callable[[Any], tuple[Any, Any, Tensor]]


def until_done(step: Step, state: Any, result: Any, done: Tensor, count: int) -> tuple[Any, Any]:
    """The last state, and each example's result once it was done or had taken ``count`` steps.

    Examples that are ``done`` from the start keep the given ``result``. All examples take steps
    until the last is done, which keeps the shapes fixed.
    """

    def advance(carried: Any) -> Any:
        state, result, done = carried
        state, found, stops = step(state)
        return state, where_rows(done, result, found), done | stops

    return backend.repeat_while(advance, (state, result, done), _any_left, count)[:2]


def dropping_done(step: Step, state: Any, count: int, least: int = 1) -> Any:
    """The results of `until_done`, outside a graph, where finished examples can leave the batch.

    They leave once there are ``least`` of them, since that copies the state.
    """
    state, result, done = step(state)
    rows, places, results = np.arange(done.shape[0]), [], []
    for _ in range(count - 1):
        is_done = np.asarray(backend.known_value(done))
        if is_done.all():
            break
        if is_done.sum() >= least:
            places.append(rows[is_done])
            results.append(_take(result, np.flatnonzero(is_done)))
            state, result, done = _take((state, result, done), np.flatnonzero(~is_done))
            rows, is_done = rows[~is_done], is_done[~is_done]
        state, found, stops = step(state)
        result, done = where_rows(done, result, found) if is_done.any() else found, done | stops
    if not results:
        return result
    joined = map_batched(lambda axis, *parts: ops.concatenate(list(parts), axis), *results, result)
    return _take(joined, np.argsort(np.concatenate([*places, rows])))


def where_rows(chosen: Tensor, old: Any, new: Any) -> Any:
    """``old`` for the examples that are ``chosen``, and ``new`` for the others."""

    def choose(axis: int, old: Tensor, new: Tensor) -> Tensor:
        shape = [1] * len(old.shape)
        shape[axis] = -1
        return ops.where(ops.reshape(chosen, shape), old, new)

    return map_batched(choose, old, new)


def _any_left(carried: Any) -> Tensor:
    return ops.any(~carried[2])


def _take(structure: Any, rows: np.ndarray) -> Any:
    indices = ops.convert_to_tensor(rows.astype(np.int32))
    return map_batched(lambda axis, x: backend.take(x, indices, axis), structure)
