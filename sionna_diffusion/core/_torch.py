"""The backend seam on PyTorch. ``_tensorflow`` has the same names, and documents them."""

import contextlib
import contextvars
import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import torch
from sionna.phy import config
from torch.fx.experimental.symbolic_shapes import has_static_value
from torch.utils.checkpoint import checkpoint

from sionna_diffusion.core import _torch_module
from sionna_diffusion.core._nested import filled, leaves, map_leaves
from sionna_diffusion.core._torch_settings import under_present_settings, unrounded
from sionna_diffusion.core._types import Tensor

Module = _torch_module.Module
MODES = {None: "eager", "graph": "torch.compile"}
QUICK_MODE: str | None = None
ACCELERATOR_CHUNKS = 32
#: About a gigabyte of logits. A larger batch leaves the compiled graph, to bound its memory.
_MAX_CHUNKS_AS_ONE = 256

make_complex = torch.complex
real = torch.real
imag = torch.imag
maximum = torch.amax
cholesky = keras.ops.cholesky
is_complex = torch.is_complex
no_gradients = torch.no_grad
RECOMPILES = True
outside_graphs = contextlib.nullcontext
untraced = torch.compiler.disable


def no_autograph(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def peak(x: Tensor, axis: int) -> Tensor:
    return torch.amax(x.detach(), axis, keepdim=True)


def clip(x: Tensor, low: float, high: float = np.inf) -> Tensor:
    return torch.clamp(x, low, high)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    a, b = (x.value if isinstance(x, keras.Variable) else x for x in (a, b))
    return unrounded(torch.matmul, a, b)


def matmul_transposed(a: Tensor, b: Tensor) -> Tensor:
    return unrounded(torch.matmul, a, b.mT)


def fft(real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
    if real.numel() == 0:
        return real, imag
    spectrum = torch.fft.fft(torch.complex(real, imag))
    return spectrum.real, spectrum.imag


def convolve(x: Tensor, kernel: Tensor, bias: Tensor, strides: tuple[int, ...]) -> Tensor:
    padding = [size // 2 for size in kernel.shape[:2]]
    kernel = kernel.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
    x = x.permute(0, 3, 1, 2)
    if torch.compiler.is_compiling():
        product = functools.partial(torch.conv2d, stride=strides, padding=padding)
        return unrounded(product, x, kernel, is_convolution=True).permute(0, 2, 3, 1) + bias
    return torch.conv2d(x, kernel, bias, strides, padding).permute(0, 2, 3, 1)


def take(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    if axis == -1 and x.ndim > 1:
        return torch.gather(x, -1, indices.long().expand(*x.shape[:-1], -1))
    return torch.index_select(x, axis, indices)


def take_in_rows(x: Tensor, indices: Tensor) -> Tensor:
    return torch.gather(x, 1, indices.long())


def sum_into(values: Tensor, indices: Tensor, size: int) -> Tensor:
    return values.new_zeros(values.shape[0], size).scatter_add(1, indices.long(), values)


def known_value(x: Tensor) -> np.ndarray | None:
    if torch.compiler.is_compiling() or x.is_meta:
        return None
    return x.numpy(force=True)


def is_eager() -> bool:
    return not torch.compiler.is_compiling()


def once_set(is_set: bool, flag: Tensor, then: Callable[[], Any], before: Callable[[], Any]) -> Any:
    # PyTorch compiles anew when ``is_set`` changes.
    return then() if is_set else before()


def skips_keras_dispatch() -> bool:
    # Keras's bookkeeping around a call would break the compiled graph.
    return torch.compiler.is_compiling()


def compile_function(function: Callable[..., Any], graph_mode: str | None) -> Callable[..., Any]:
    if graph_mode is None:
        return function

    def call(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    # PyTorch compiles one code object only eight times, and a sweep may have more links.
    fresh = types.FunctionType(call.__code__.replace(), call.__globals__, closure=call.__closure__)
    return torch.compile(fresh)


_COMPILES_STEPS = contextvars.ContextVar("compiles_steps", default=False)


@torch.compiler.disable
def _with_compiled_steps(function: Callable[..., Tensor], *args: Any) -> Tensor:
    token = _COMPILES_STEPS.set(True)
    try:
        return function(*args)
    finally:
        _COMPILES_STEPS.reset(token)


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x), x)[0]


def count_multiplications(function: Callable[[], Any]) -> int:
    from torch.utils.flop_counter import FlopCounterMode

    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        function()
    return counter.get_total_flops() // 2


def call_with_loops(function: Callable[..., Tensor], *args: Any) -> Tensor:
    # Tracing a loop would unroll it into minutes of compilation, so only its step is compiled.
    if torch.compiler.is_compiling():
        return _with_compiled_steps(function, *args)
    return function(*args)


def repeat(step: Callable[[Any, Tensor], Any], state: Any, rows: Tensor) -> Any:
    if torch.compiler.is_compiling():
        return _with_compiled_steps(repeat, step, state, rows)
    step = torch.compile(step) if _COMPILES_STEPS.get() else step
    for row in rows:
        state = step(state, row)
    return state


@torch.compiler.disable
def repeat_while(
    step: Callable[[Any], Any], state: Any, goes_on: Callable[[Any], Tensor], count: int
) -> Any:
    for _ in range(count):
        if not goes_on(state):
            break
        state = step(state)
    return state


def map_chunks(
    function: Callable[..., Any], arrays: Sequence[Any], size: int, is_random: bool = False
) -> Any:
    first = leaves(arrays)[0]
    num_rows, is_compiling = first.shape[0], torch.compiler.is_compiling()
    if is_compiling and not has_static_value(num_rows):
        # A graph holds one number of chunks, so that for any batch size holds one chunk.
        if num_rows <= size * _MAX_CHUNKS_AS_ONE:
            return function(*arrays)
        return _map_chunks_eagerly(function, arrays, size, is_random)
    if first.device.type != "cpu":
        size *= ACCELERATOR_CHUNKS
    elif is_compiling:
        size *= 16  # Each chunk is compiled separately, and fused kernels hold less memory.
    num_chunks = -(-num_rows // size)
    if num_chunks <= 1:
        return function(*arrays)
    pieces = zip(*(array.tensor_split(num_chunks) for array in leaves(arrays)), strict=True)
    outputs = [function(*filled(arrays, piece)) for piece in pieces]
    return map_leaves(lambda *parts: torch.cat(parts), *outputs)


_map_chunks_eagerly = torch.compiler.disable(map_chunks)


def recomputed(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    # Autograd is on by default here, and would keep kilobytes for every symbol.
    if not torch.is_grad_enabled():
        return function
    if not torch.compiler.is_compiling():
        function = under_present_settings(function)
    return functools.partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)


def as_graph(function: Callable[..., Any], num_batched: int = 1) -> Callable[..., Any]:
    return function


@torch.compiler.disable
def on_host(
    function: Callable[[np.ndarray], np.ndarray],
    rows: Tensor,
    shape: Sequence[int],
    dtype: str = "int32",
) -> Tensor:
    return torch.as_tensor(function(rows.numpy(force=True)).astype(dtype), device=rows.device)


def _draw(eager: Callable[..., Tensor], compiled: Callable[..., Tensor], x: Tensor) -> Tensor:
    # A compiled graph cannot hold a generator; Sionna seeds the default one as well.
    if torch.compiler.is_compiling() or x.is_meta:
        return compiled(x)
    generator = config.torch_rng(str(x.device))
    return eager(x.shape, dtype=x.dtype, device=x.device, generator=generator)


def normal_like(x: Tensor) -> Tensor:
    return _draw(torch.randn, torch.randn_like, x)


def uniform_like(x: Tensor) -> Tensor:
    return _draw(torch.rand, torch.rand_like, x)


def _generators() -> dict[Any, int]:
    """Each generator with the offset of its seed, which no other device's presence may change."""
    generators = {}
    for name in config.available_devices:
        device = torch.device(name)
        index = 0 if device.index is None else 1 + device.index
        offset = 0 if name == config.device else 2 + 2 * index
        generators[config.torch_rng(name)] = offset
        if name == "cpu":
            generators[torch.default_generator] = offset + 1
        elif device.type == "cuda":
            generators[torch.cuda.default_generators[device.index]] = offset + 1
    return generators


def seed_generators(seed: int) -> None:
    for generator, offset in _generators().items():
        generator.manual_seed(seed + offset)


def generator_state() -> Any:
    return [generator.get_state() for generator in _generators()]


def restore_generators(state: Any) -> None:
    for generator, snapshot in zip(_generators(), state, strict=True):
        generator.set_state(snapshot)


def training_data(draw: Callable[[int], Any], steps: range) -> Any:
    """The batches ``draw(step)``, each a tuple of arrays, in a form that Keras's ``fit`` takes."""
    return (draw(step) for step in steps)
