"""The backend seam on TensorFlow. ``_torch`` has the same names."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_diffusion.core import _tensorflow_module
from sionna_diffusion.core._nested import filled, leaves, map_batched, map_leaves, skeleton
from sionna_diffusion.core._tensorflow_settings import (
    is_on_accelerator,
    may_cache_graphs,
    sionnas_generator,
    unrounded,
)
from sionna_diffusion.core._types import Tensor

Module = _tensorflow_module.Module
#: Values of ``graph_mode`` that differ on this backend, with their names.
MODES = {None: "eager", "graph": "graph", "xla": "XLA"}
#: The fastest mode for a run of seconds, where compile time counts.
QUICK_MODE: str | None = "xla"
#: A GPU takes this many of a CPU's chunks as one: it needs long kernels, not a warm cache.
ACCELERATOR_CHUNKS = 32
_IS_OWN_GRAPH = contextvars.ContextVar("is_own_graph", default=False)

make_complex = tf.complex
real = tf.math.real
imag = tf.math.imag
#: Along an axis; unlike Keras's, it takes an empty batch.
maximum = tf.reduce_max
no_gradients = contextlib.nullcontext
#: Whether a compiled function notices that a layer has been rebuilt.
RECOMPILES = False
#: For building something that outlives the graph that is being traced.
outside_graphs = tf.init_scope
#: Our code never branches on tensor values, and converting it would only slow tracing.
no_autograph = tf.autograph.experimental.do_not_convert
#: For a function that PyTorch must not compile, such as one with side effects in Python.
untraced = no_autograph


def is_complex(x: Tensor) -> bool:
    """Whether the tensor ``x`` has a complex dtype."""
    return x.dtype.is_complex


def peak(x: Tensor, axis: int) -> Tensor:
    """The maximum along ``axis``, which is kept, with no gradient. The batch may be empty."""
    return tf.stop_gradient(tf.reduce_max(x, axis, keepdims=True))


def clip(x: Tensor, low: float, high: float = np.inf) -> Tensor:
    """Like Keras's, for bounds that are numbers, but faster."""
    return tf.maximum(x if high == np.inf else tf.minimum(x, high), low)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` on the last two axes. Unlike Keras's, it is never rounded to TF32."""
    has_vector = min(len(a.shape), len(b.shape)) == 1
    return unrounded(keras.ops.matmul if has_vector else tf.matmul, a, b)


def matmul_transposed(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b.T`` on the last two axes, without copying ``b``."""
    return unrounded(functools.partial(tf.matmul, transpose_b=True), a, b)


def fft(real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
    """The DFT along the last axis, of any length, in the precision given."""
    spectrum = tf.signal.fft(tf.complex(real, imag))
    return tf.math.real(spectrum), tf.math.imag(spectrum)


def convolve(x: Tensor, kernel: Tensor, bias: Tensor, strides: tuple[int, ...]) -> Tensor:
    """Images through a kernel of odd size, centred on every stride-th pixel from the first on."""
    if x.shape[0] == 0:  # TensorFlow would return an empty input as it is.
        sizes = (-(-size // stride) for size, stride in zip(x.shape[1:3], strides, strict=True))
        return tf.zeros([0, *sizes, kernel.shape[-1]], x.dtype)
    padding = [[0, 0], *([size // 2] * 2 for size in kernel.shape[:2]), [0, 0]]
    if x.shape[0] == 1 and x.dtype == tf.float32 and not is_on_accelerator(x):
        # Without AVX-512, oneDNN takes 500 times as long for one image in 2D as for one in 3D.
        volume = tf.pad(x, padding)[None]
        return tf.nn.conv3d(volume, kernel[None], (1, 1, *strides, 1), "VALID")[0] + bias
    is_same = all(stride == 1 for stride in strides)
    product = functools.partial(
        tf.nn.conv2d, strides=strides, padding="SAME" if is_same else padding
    )
    return tf.nn.bias_add(unrounded(product, x, kernel, is_convolution=True), bias)


def take(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    """Like Keras's, for a vector of ``indices`` that are not negative, but faster."""
    # TensorFlow gathers single values slowly, but eagerly each further operation costs as much as
    # 20,000 of them.
    is_small = tf.executing_eagerly() and math.prod(x.shape[:-1]) * indices.shape[0] < 2**17
    if axis == -1 and x.shape.rank > 1 and not is_small:
        *leading, size = x.shape if x.shape.is_fully_defined() else keras.ops.shape(x)
        rows = tf.gather(tf.transpose(tf.reshape(x, [-1, size])), indices)
        return tf.reshape(tf.transpose(rows), [*leading, indices.shape[0]])
    return tf.gather(x, indices, axis=axis)


def take_in_rows(x: Tensor, indices: Tensor) -> Tensor:
    """``x[row, indices[row, place]]`` for each row and place."""
    return tf.gather(x, indices, axis=1, batch_dims=1)


def sum_into(values: Tensor, indices: Tensor, size: int) -> Tensor:
    """Rows of ``size`` zeros, to which each of a row's ``values`` is added at its index."""
    count = tf.shape(values)[0]
    places = indices + size * tf.range(count)[:, None]
    return tf.reshape(tf.math.unsorted_segment_sum(values, places, count * size), (-1, size))


def known_value(x: Tensor) -> np.ndarray | None:
    """The value of ``x``, or None while it is symbolic."""
    value = tf.get_static_value(x)
    return None if value is None else np.asarray(value)


def is_eager() -> bool:
    """Whether operations run at once, so that their values can steer Python."""
    return tf.executing_eagerly()


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor. XLA's is forty times slower, so a graph that it may get has halves."""
    size = matrix.shape[-1]
    if size <= 16 or _IS_OWN_GRAPH.get() or tf.executing_eagerly():
        return tf.linalg.cholesky(matrix)
    half = size // 2
    first = cholesky(matrix[..., :half, :half])
    below = tf.linalg.triangular_solve(first, matrix[..., :half, half:])
    below = tf.linalg.matrix_transpose(below)
    last = cholesky(matrix[..., half:, half:] - matmul_transposed(below, below))
    above = tf.zeros_like(matrix[..., :half, half:])
    return tf.concat([tf.concat([first, above], -1), tf.concat([below, last], -1)], -2)


def once_set(is_set: bool, flag: Tensor, then: Callable[[], Any], before: Callable[[], Any]) -> Any:
    """``then()`` if a weight's ``flag`` is above 0. A graph traced earlier gets both."""
    if is_set or tf.executing_eagerly():
        return then() if is_set else before()
    return tf.cond(flag > 0, then, before)


def skips_keras_dispatch() -> bool:
    """Whether a layer should go straight to its ``call``."""
    return False


def compile_function(function: Callable[..., Any], graph_mode: str | None) -> Callable[..., Any]:
    """``function`` run eagerly (None), as a graph (``"graph"``) or by XLA (``"xla"``)."""
    if graph_mode is None:
        return function
    sionnas_generator()
    return tf.function(function, jit_compile=graph_mode == "xla")


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Of the scalar ``function(x)`` with respect to ``x``, also where gradients are off."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        value = function(x)
    return tape.gradient(value, x)


def count_multiplications(function: Callable[[], Any]) -> int:
    """Those of the matrix products and convolutions in ``function``, which is traced, not run."""
    total = 0
    for op in tf.function(function, autograph=False).get_concrete_function().graph.get_operations():
        if op.type in ("While", "StatelessWhile"):
            raise ValueError("function has a loop, or a batch so large that it runs in chunks.")
        if op.type in ("Conv2D", "Conv3D"):
            terms = op.inputs[1].shape[:-1].num_elements()
        elif op.type == "MatMul" or op.type.startswith("BatchMatMul"):
            is_transposed = op.get_attr("transpose_a" if op.type == "MatMul" else "adj_x")
            terms = op.inputs[0].shape[-2 if is_transposed else -1]
        else:
            continue
        total += terms * op.outputs[0].shape.num_elements()
    return total


def call_with_loops(function: Callable[..., Tensor], *args: Any) -> Tensor:
    """Calls a function that uses `repeat`, in the way that compiles soonest."""
    return function(*args)


def repeat(step: Callable[[Any, Tensor], Any], state: Any, rows: Tensor) -> Any:
    """Folds ``state = step(state, row)`` over the first axis of ``rows``, without unrolling.

    Here and in the other loops, a state is a tensor, or tensors nested as `_nested` describes.
    """
    return _loop(lambda index, x: step(x, rows[index]), state, lambda _: True, rows.shape[0])


def repeat_while(
    step: Callable[[Any], Any], state: Any, goes_on: Callable[[Any], Tensor], count: int
) -> Any:
    """Repeats ``state = step(state)`` while ``goes_on(state)``, at most ``count`` times."""
    return _loop(lambda _, x: step(x), state, goes_on, count)


def _loop(step: Callable[..., Any], state: Any, goes_on: Callable[[Any], Any], count: int) -> Any:
    def body(index: Tensor, flat: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        pairs = zip(leaves(step(index, filled(state, flat))), leaves(state), strict=True)
        return index + 1, [tf.ensure_shape(new, old.shape) for new, old in pairs]

    _, last = tf.while_loop(
        lambda index, flat: tf.logical_and(index < count, goes_on(filled(state, flat))),
        body,
        (0, leaves(state)),
        maximum_iterations=count,
    )
    return filled(state, last)


def _traced(function: Callable[..., Any], inputs: Any, specs: Sequence[Any]) -> tuple[Any, Any]:
    """``function(*inputs)`` as a graph between lists of tensors, and how its outputs nest."""
    inputs, outputs = skeleton(inputs), []

    def flat(*tensors: Tensor) -> list[Tensor]:
        result = function(*filled(inputs, tensors))
        outputs.append(skeleton(result))
        return leaves(result)

    return tf.function(flat, autograph=False).get_concrete_function(*specs), outputs[0]


def map_chunks(
    function: Callable[..., Any], arrays: Sequence[Any], size: int, is_random: bool = False
) -> Any:
    """Applies a row-wise ``function`` to ``arrays`` in chunks, of ``size`` rows on a CPU.

    Both its inputs and its outputs may be nested. The chunks of a function that ``is_random`` run
    strictly in turn, so that a seed repeats.
    """
    first = leaves(arrays)[0]
    size *= ACCELERATOR_CHUNKS if is_on_accelerator(first) else 1
    num_rows = first.shape[0]
    if num_rows is not None and num_rows <= size:
        return function(*arrays)
    if tf.executing_eagerly():
        starts = range(0, num_rows, size)
        pieces = [function(*map_leaves(lambda x, i=i: x[i : i + size], arrays)) for i in starts]
        return map_leaves(lambda *parts: tf.concat(parts, 0), *pieces)

    if num_rows is None:
        num_rows = tf.shape(first)[0]
        # `convolve` must know in advance of a batch of no image or of one, so neither may reach it.
        least_rows = tf.maximum(num_rows, min(size, 2))
    else:
        least_rows = num_rows
    num_chunks = -(-least_rows // size)
    size = -(-least_rows // num_chunks)

    def split(array: Tensor) -> Tensor:
        # Padding with ones keeps the logarithm of a padded variance finite.
        padding = [[0, num_chunks * size - num_rows]] + [[0, 0]] * (array.shape.rank - 1)
        padded = tf.pad(array, padding, constant_values=1)
        return tf.reshape(padded, [num_chunks, size, *array.shape[1:]])

    inputs = [split(array) for array in leaves(arrays)]
    graph, outputs = _traced(
        function, arrays, [tf.TensorSpec(x.shape[1:], x.dtype) for x in inputs]
    )
    shapes = [(x.shape[1:], x.dtype) for x in graph.structured_outputs]
    # XLA compiles the body twice if the results start empty, as in ``tf.map_fn``, and then crashes
    # on a loop in it that reads variables.
    results = [_as_list(tf.zeros([num_chunks, size, *shape], dtype)) for shape, dtype in shapes]
    chunks = [_as_list(x) for x in inputs]

    def body(index: Tensor, results: list[Any]) -> tuple[Tensor, list[Any]]:
        found = graph(*(chunk.read(index) for chunk in chunks))
        return index + 1, [all_.write(index, x) for all_, x in zip(results, found, strict=True)]

    _, results = tf.while_loop(
        lambda index, _: index < num_chunks,
        body,
        (0, results),
        # With a second chunk in flight, no core idles through the small operations of the first.
        parallel_iterations=1 if is_random else 2,
        maximum_iterations=num_chunks,
    )
    pairs = zip(results, shapes, strict=True)
    joined = (tf.reshape(x.stack(), [num_chunks * size, *shape]) for x, (shape, _) in pairs)
    return filled(outputs, (x[:num_rows] for x in joined))


def _as_list(x: Tensor) -> Any:
    return tf.TensorArray(x.dtype, tf.shape(x)[0]).unstack(x)


def recomputed(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """``function``, keeping no activations unless asked to. Here only a tape keeps them."""
    return function


def _spec(axis: int | None, x: Tensor) -> Any:
    shape = x.shape.as_list()
    if axis is not None and shape:
        shape[axis] = None
    return _cached_spec(tuple(shape), x.dtype)


_cached_spec = functools.lru_cache(4096)(tf.TensorSpec)


def as_graph(function: Callable[..., Any], num_batched: int = 1) -> Callable[..., Any]:
    """``function`` of tensors, run as a graph even in eager mode, where each small op is slow.

    The batch size of the first ``num_batched`` arguments may vary without a new trace. Arguments
    and outputs may be nested, or None.
    """
    graphs: dict[tuple[Any, ...], Any] = {}

    def call(*inputs: Any) -> Any:
        if not tf.executing_eagerly() or not may_cache_graphs():
            return function(*inputs)
        specs = leaves(map_batched(_spec, inputs[:num_batched]))
        specs += [_spec(None, x) for x in leaves(inputs[num_batched:])]
        key = *specs, *(x is None for x in inputs)
        if key not in graphs:
            token = _IS_OWN_GRAPH.set(True)
            try:
                graphs[key] = _traced(function, inputs, specs)
            finally:
                _IS_OWN_GRAPH.reset(token)
        graph, outputs = graphs[key]
        return filled(outputs, graph(*leaves(inputs)))

    return call


def on_host(
    function: Callable[[np.ndarray], np.ndarray],
    rows: Tensor,
    shape: Sequence[int],
    dtype: str = "int32",
) -> Tensor:
    """A NumPy function from ``rows`` to ``[len(rows), *shape]``. XLA cannot run it."""

    def run(array: np.ndarray) -> np.ndarray:
        return function(array).astype(dtype)

    if tf.executing_eagerly():
        return tf.convert_to_tensor(run(rows.numpy()))
    result = tf.numpy_function(run, [tf.stop_gradient(rows)], tf.as_dtype(dtype), stateful=False)
    return tf.ensure_shape(result, [rows.shape[0], *shape])


def normal_like(x: Tensor) -> Tensor:
    """Standard normal draws from Sionna's generator, shaped like the real tensor ``x``."""
    return tf.ensure_shape(sionnas_generator().normal(tf.shape(x), dtype=x.dtype), x.shape)


def uniform_like(x: Tensor) -> Tensor:
    """Uniform draws in [0, 1) from Sionna's generator, shaped like the real tensor ``x``."""
    return tf.ensure_shape(sionnas_generator().uniform(tf.shape(x), dtype=x.dtype), x.shape)


def seed_generators(seed: int) -> None:
    """Seeds the framework's generators that Sionna draws from."""
    sionnas_generator().reset_from_seed(seed)


def generator_state() -> Any:
    """A snapshot of those generators."""
    return sionnas_generator().state.numpy()


def restore_generators(state: Any) -> None:
    """Returns those generators to a snapshot."""
    sionnas_generator().reset(state)


def training_data(draw: Callable[[int], Any], steps: range) -> Any:
    """The batches ``draw(step)``, each a tuple of arrays, in a form that Keras's ``fit`` takes.

    Keras would make a data set of a generator, and tune it. TensorFlow 2.22 then waits up to a
    minute for the tuner when the fit is over, and may print a traceback.
    """
    first = {step: draw(step) for step in steps[:2]}
    structure = first[steps[0]]

    def arrays(step: int) -> list[np.ndarray]:
        batch = first[step] if step in first else draw(step)
        return [np.asarray(leaf) for leaf in keras.tree.flatten(batch) if leaf is not None]

    one, other = arrays(steps[0]), arrays(steps[:2][-1])

    def load(step: Tensor) -> Any:
        dtypes = [tf.as_dtype(array.dtype) for array in one]
        tensors = tf.numpy_function(lambda step: arrays(int(step)), [step], dtypes)
        for tensor, a, b in zip(tensors, one, other, strict=True):
            sizes = zip(a.shape[1:], b.shape[1:], strict=True)
            tensor.set_shape([None, *(m if m == n else None for m, n in sizes)])
        filled = iter(tensors)
        return keras.tree.map_structure(lambda x: x if x is None else next(filled), structure)

    options = tf.data.Options()
    options.autotune.enabled = False
    data = tf.data.Dataset.range(steps.start, steps.stop).map(no_autograph(load))
    return data.prefetch(2).with_options(options)
