"""Tensors nested in tuples, lists and records, such as the state of a loop.

A record is anything with ``__match_args__``, as a ``NamedTuple`` or a `Split` has. Its tensors
have their batch along the first axis, unless it names another as ``batch_axis``.
"""

from collections.abc import Callable, Iterable
from typing import Any

from sionna_diffusion.core._types import Tensor


def map_batched(function: Callable[..., Any], first: Any, *others: Any, axis: int = 0) -> Any:
    """``function(batch axis, tensor, its counterparts in the others)`` for each tensor."""
    if first is None:
        return None
    if names := getattr(first, "__match_args__", None):
        axis = getattr(first, "batch_axis", axis)
        fields = ([getattr(item, name) for item in (first, *others)] for name in names)
        return type(first)(*(map_batched(function, *field, axis=axis) for field in fields))
    if isinstance(first, tuple | list):
        items = zip(first, *others, strict=True)
        return tuple(map_batched(function, *item, axis=axis) for item in items)
    return function(axis, first, *others)


def map_leaves(function: Callable[..., Any], *structures: Any) -> Any:
    """``function`` of the tensors that have the same place in all ``structures``."""
    return map_batched(lambda _, *tensors: function(*tensors), *structures)


def leaves(structure: Any) -> list[Tensor]:
    """The tensors, in order."""
    found: list[Tensor] = []
    map_leaves(found.append, structure)
    return found


def skeleton(structure: Any) -> Any:
    """``structure`` without its tensors, for `filled`."""
    return map_leaves(lambda _: 0, structure)


def filled(structure: Any, tensors: Iterable[Tensor]) -> Any:
    """``structure`` with these ``tensors`` in the place of its own."""
    remaining = iter(tensors)
    return map_leaves(lambda _: next(remaining), structure)
