"""Calls written for Sionna's ``Demapper``, whose order of inputs and axes differ from ours.

Its third input is the prior and ours is ``h``. Its ``no`` lines up with the last axes of ``y`` and
ours with the first. Inputs that have only Sionna's meaning get it. Those that could have either
keep ours, with a warning.
"""

import functools
from collections.abc import Callable
from typing import Any

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.core._warnings import warn
from sionna_diffusion.receivers._demapping._bit_prior import fits_first_axes, is_prior_shape

_ADVICE = "Write prior= for LLRs of the bits, or h= for gains."


def _fits_last_axes(shape: tuple[Any, ...], y: tuple[Any, ...]) -> bool:
    pairs = zip(shape[::-1], y[::-1], strict=False)
    return len(shape) <= len(y) and all(a is not None and (a == 1 or a == b) for a, b in pairs)


def line_up(y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The last three, with leading axes added where they can only belong to the last of ``y``."""
    return _lined_up("no", no, y), _lined_up("h", h, y), _lined_up("err_var", err_var, y)


def _lined_up(name: str, value: Tensor, y: Tensor) -> Tensor:
    if value is None:
        return None
    shape, target = tuple(value.shape), tuple(y.shape)
    missing = len(target) - len(shape)
    if missing <= 0 or all(size == 1 for size in shape) or not _fits_last_axes(shape, target):
        return value
    if not fits_first_axes(shape, target):
        return value[(None,) * missing]
    warn(
        f"{name} has shape {shape} and is lined up with the first axis of y, of shape {target}. "
        f"Sionna's Demapper would line it up with the last axis. Reshape it to "
        f"{(1,) * missing + shape} for that, or to {shape + (1,) * missing} for the first."
    )
    return value


def takes_prior_third(method: Callable[..., Any]) -> Callable[..., Any]:
    """For a demapper's ``method(y, no, h, ...)``, which may be called ``(y, no, prior)``."""

    @backend.no_autograph
    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        is_unclear = len(args) == 3 and args[2] is not None and "prior" not in kwargs
        if is_unclear and ("h" in kwargs or _is_prior(self, args[0], args[2])):
            return method(self, *args[:2], prior=args[2], **kwargs)
        return method(self, *args, **kwargs)

    return call


def _is_prior(demapper: Any, y: Any, third: Any) -> bool:
    third = demapper._convert("h", third)
    if "complex" in str(third.dtype):
        return False
    shape, target = tuple(third.shape), tuple(demapper._convert("y", y).shape)
    is_for_bits = is_prior_shape(shape, target, demapper.num_bits_per_symbol)
    if not fits_first_axes(shape, target):
        if is_for_bits:
            return True
        if not _fits_last_axes(shape, target):
            raise ValueError(
                f"The third input has shape {shape}, which is neither that of a gain h for y of "
                f"shape {target}, nor that of a prior, {(*target, demapper.num_bits_per_symbol)}."
            )
    # Sionna's SymbolDemapper takes a prior on the points there.
    if is_for_bits or is_prior_shape(shape, target, 2**demapper.num_bits_per_symbol):
        name = type(demapper).__name__
        warn(f"{name} takes its third input for h, where Sionna's takes the prior. {_ADVICE}")
    return False
