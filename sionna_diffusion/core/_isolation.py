"""Runs our code on its own device, and apart from what users set for their own models."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import keras

from sionna_diffusion.core._backend import backend, settings

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

#: Keras calls these itself, from a call that is already isolated or that is symbolic.
_INNER_METHODS = ("call", "compute_output_spec")


def _has_own_dtypes() -> bool:
    return keras.config.floatx() == "float32" and keras.config.x64_mode() != "off"


@contextlib.contextmanager
def _own_dtypes() -> Iterator[None]:
    keras.config.dtype_policy()  # Its first call fixes the policy at the present floatx.
    floatx, mode = keras.config.floatx(), keras.config.x64_mode()
    keras.config.set_floatx("float32")
    keras.config.set_x64_mode("explicit_x64")
    try:
        yield
    finally:
        keras.config.set_floatx(floatx)
        keras.config.set_x64_mode(mode)


@contextlib.contextmanager
def building(device: str | None) -> Iterator[None]:
    """The scope of a constructor or a fit, which also holds for the blocks that they create."""
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32")
    try:
        with _own_dtypes(), settings.own_settings(device), settings.sionna_on(device):
            yield
    finally:
        keras.config.set_dtype_policy(policy)


def device_among(values: Any) -> str | None:
    """The device of the first of ``values`` that has one."""
    for value in values:
        if device := getattr(value, "_device", None) or settings.device_of(value):
            return device
    return None


def isolated(function: Function) -> Function:
    """``function`` at full precision, on the device of its first layer or tensor, or Sionna's."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        device = device_among((*args, *kwargs.values()))
        if _has_own_dtypes():
            if settings.has_own_settings(device):
                return function(*args, **kwargs)
            with settings.own_settings(device):
                return function(*args, **kwargs)
        with _own_dtypes(), settings.own_settings(device):
            return function(*args, **kwargs)

    return cast(Function, backend.no_autograph(run))


def isolated_training(function: Function, is_method: bool = False) -> Function:
    """Like `isolated`, for a function that trains its first argument, or a method that fits."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        subject = args[0] if args else kwargs.get("layer")
        variables = subject.variables if isinstance(subject, keras.Layer) else []
        device = device_among([subject, *(variable.value for variable in variables)])

        def train() -> Any:
            with building(device), settings.training([] if is_method else variables):
                return function(*args, **kwargs)

        return settings.outside_strategy(train)

    return cast(Function, run)


def isolate_constructor(cls: type) -> None:
    """Has ``cls`` built on its ``device=``, which it then keeps as ``_device``."""
    if (method := vars(cls).get("__init__")) is None:
        return

    @functools.wraps(method)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        device = settings.check_device(kwargs.get("device"))
        with building(device):
            method(self, *args, **kwargs)
            vars(self).setdefault("_device", device)
            if type(self).__init__ is construct and isinstance(self, backend.Module):
                self._after_construction()

    construct.__signature__ = inspect.signature(method)  # type: ignore[attr-defined]
    cls.__init__ = construct  # type: ignore[misc]


def isolated_class(cls: Class) -> Class:
    """``cls`` with its constructor, its call, and each public method and property `isolated`."""
    isolate_constructor(cls)
    for name, member in list(vars(cls).items()):
        if name in _INNER_METHODS or (name.startswith("_") and name != "__call__"):
            continue
        if isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(isolated(member.fget)))
        elif inspect.isfunction(member) and name.startswith("fit"):
            setattr(cls, name, isolated_training(member, is_method=True))
        elif inspect.isfunction(member):
            setattr(cls, name, isolated(member))
    return cls
