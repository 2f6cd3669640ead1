"""Devices and global settings on TensorFlow. ``_torch_settings`` has the same names."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import tensorflow as tf
from sionna.phy import config

from sionna_diffusion.core._types import Tensor

_TRACES_FOR_TF32 = contextvars.ContextVar("traces_for_tf32", default=False)
_HAS_STAND_INS = contextvars.ContextVar("has_stand_ins", default=False)
_is_tf32_enabled = tf.config.experimental.tensor_float_32_execution_enabled


def check_device(device: Any) -> str | None:
    """The name of a layer's ``device``. None stands for where Sionna's blocks compute."""
    if device is None:
        return None
    names = [d.name.removeprefix("/device:") for d in tf.config.list_logical_devices()]
    name = str(device).upper().replace("CUDA", "GPU").removeprefix("/").removeprefix("DEVICE:")
    name = name if ":" in name else f"{name}:0"
    if name not in names:
        raise ValueError(f"device is {device!r}; use one of {', '.join(map(repr, names))}.")
    return name


def device_of(value: Any) -> str | None:
    """The device to which ``value`` binds a computation. Here, tensors move by themselves."""
    return None


def chosen_device() -> str | None:
    """The device that the user chose for Sionna's blocks, or None if it is the default."""
    chosen = tf.zeros(()).device
    with tf.device(None):
        return None if chosen == tf.zeros(()).device else chosen.rpartition("/")[2]


def worker_environment() -> dict[str, str]:
    """The variables that give a child process the GPUs of this one, on the same terms."""
    present, visible = tf.config.list_physical_devices("GPU"), tf.config.get_visible_devices("GPU")
    variables = {}
    if visible != present:
        listed = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = listed.split(",") if listed else list(map(str, range(len(present))))
        chosen = [names[present.index(gpu)] for gpu in visible]
        variables["CUDA_VISIBLE_DEVICES"] = ",".join(chosen) or "-1"
    if any(map(tf.config.experimental.get_memory_growth, visible)):
        variables["TF_FORCE_GPU_ALLOW_GROWTH"] = "true"
    return variables


def sionna_on(device: str | None) -> contextlib.AbstractContextManager[Any]:
    """A scope in which Sionna's blocks are built on ``device``; None changes nothing."""
    return contextlib.nullcontext() if device is None else tf.device(device)


def has_own_settings(device: str | None) -> bool:
    """Whether `own_settings` would change nothing."""
    return device is None and not _is_tf32_enabled()


@contextlib.contextmanager
def own_settings(device: str | None) -> Iterator[None]:
    """A scope that computes on ``device``, and in which float32 means float32."""
    had_tf32 = _is_tf32_enabled()
    token = _TRACES_FOR_TF32.set(not tf.executing_eagerly()) if had_tf32 else None
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        with sionna_on(device):
            yield
    finally:
        if token is not None:
            _TRACES_FOR_TF32.reset(token)
            tf.config.experimental.enable_tensor_float_32_execution(True)


def is_on_accelerator(x: Tensor) -> bool:
    """Whether operations on ``x`` will run on something other than a CPU."""
    if x.device:
        return "CPU" not in x.device.upper()
    # A graph is placed only when it runs, on a GPU if there is one.
    return bool(tf.config.get_visible_devices("GPU"))


def _halves(x: Tensor) -> tuple[Tensor, Tensor]:
    high = tf.bitwise.bitwise_and(tf.bitcast(tf.stop_gradient(x), tf.int32) + 2**12, -(2**13))
    high = tf.bitcast(high, tf.float32)
    return high, x - high


def unrounded(
    product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor, is_convolution: bool = False
) -> Tensor:
    """The bilinear ``product(a, b)``, at full precision even if it rounds its operands to TF32.

    A user's graph runs after `own_settings` has ended. There, each operand is split into what
    survives the rounding and the rest.
    """
    if not _TRACES_FOR_TF32.get() or a.dtype != tf.float32:
        return product(a, b)
    a, b = tf.convert_to_tensor(a), tf.convert_to_tensor(b)
    if not is_on_accelerator(a) and not is_on_accelerator(b):
        return product(a, b)
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    return product(a_high, b_high) + (product(a_high, b_low) + product(a_low, b))


def outside_strategy(function: Callable[[], Any]) -> Any:
    """Calls it. A strategy's scope cannot be left for a while, but holds only in its own thread."""
    if not tf.distribute.has_strategy():
        return function()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@contextlib.contextmanager
def training(variables: list[keras.Variable]) -> Iterator[None]:
    """A scope with gradients, in which no strategy distributes these ``variables``."""
    spread = [(v, v._value) for v in variables if hasattr(v._value, "distribute_strategy")]
    for variable, copies in spread:
        variable._value = tf.Variable(copies.numpy(), trainable=variable.trainable)
    token = _HAS_STAND_INS.set(bool(spread) or _HAS_STAND_INS.get())
    try:
        yield
    finally:
        _HAS_STAND_INS.reset(token)
        for variable, copies in spread:
            copies.assign(variable._value)
            variable._value = copies


def sionnas_generator() -> Any:
    """Sionna creates its generator on first use, which a compiled function may not do."""
    if config._tf_rng is None:
        with tf.init_scope():
            return outside_strategy(lambda: config.tf_rng)
    return config.tf_rng


def may_cache_graphs() -> bool:
    """Not while `training` has plain variables stand in for distributed ones."""
    return not _HAS_STAND_INS.get()
