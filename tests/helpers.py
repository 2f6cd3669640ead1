"""What the tests need from either framework, and plain NumPy references."""

import functools
import inspect
from unittest import mock

import keras
import numpy as np
from scipy.special import logsumexp
from sionna.phy.mapping import qam

import sionna_diffusion as sd
from sionna_diffusion.core._backend import backend

PUBLIC_MODULES = [sd, *(m for m in map(sd.__dict__.get, sd.__all__) if inspect.ismodule(m))]
ON_TORCH = keras.backend.backend() == "torch"
if ON_TORCH:
    import torch
else:
    import tensorflow as tf


def as_array(value):
    value = value.value if isinstance(value, keras.Variable) else merged(value)
    return np.asarray(keras.ops.convert_to_numpy(value))


def merged(output):
    """A tuple such as ``(h_hat, err_var)`` as one real tensor; any other output as it is."""
    if not isinstance(output, tuple):
        return output
    *signals, err_var = output
    halves = [half(signal) for signal in signals for half in (backend.real, backend.imag)]
    return keras.ops.concatenate([*halves, err_var], -1)


def decibels(value):
    return 10 * np.log10(np.mean(as_array(value)))


def as_tensor(value, precision="single"):
    value = np.asarray(value)
    dtypes = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}[precision]
    return keras.ops.convert_to_tensor(value.astype(dtypes[np.iscomplexobj(value)]))


def complex_normal(shape, variance=1.0, seed=0):
    pairs = np.random.default_rng(seed).normal(size=(*np.atleast_1d(shape), 2))
    return pairs @ [1, 1j] * np.sqrt(np.asarray(variance) / 2)


def qam_points(num_bits):
    return np.asarray(qam(num_bits, precision="double"))


def labels(num_bits):
    return np.array([[int(c) for c in np.binary_repr(i, num_bits)] for i in range(2**num_bits)])


def reference_llrs(logits):
    """``[..., n, num_points]`` logits as ``[..., n * num_bits]`` LLRs, bit by bit."""
    table = labels(logits.shape[-1].bit_length() - 1).T
    llrs = [logsumexp(logits[..., b == 1], -1) - logsumexp(logits[..., b == 0], -1) for b in table]
    return np.stack(llrs, -1).reshape(*logits.shape[:-2], -1)


def gradients(function, inputs, variables=()):
    """The gradients of a real scalar function, for the inputs and then the Keras variables."""
    weights = [variable.value for variable in variables]
    if ON_TORCH:
        inputs = [tensor.clone().requires_grad_() for tensor in inputs]
        found = torch.autograd.grad(function(*inputs), inputs + weights, allow_unused=True)
    else:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            value = function(*inputs)
        found = tape.gradient(value, [*inputs, *weights])
    return [None if gradient is None else as_array(gradient) for gradient in found]


class Compiled:
    """A function compiled for an unknown batch size, which counts how often it was traced."""

    def __init__(self, function, examples, xla=False):
        self.num_traces = 0
        if ON_TORCH:
            torch.compiler.reset()
            self._function = torch.compile(function, backend=self._count)
            return
        specs = [tf.TensorSpec([None, *t.shape[1:]][: len(t.shape)], t.dtype) for t in examples]
        self._function = tf.function(
            lambda *inputs: self._count(function)(*inputs),
            input_signature=specs,
            jit_compile=xla,
            autograph=False,
        )

    def _count(self, traced, *_):
        self.num_traces += 1
        return traced

    def __call__(self, *inputs):
        if ON_TORCH:
            for tensor in inputs:
                if tensor.ndim:
                    torch._dynamo.maybe_mark_dynamic(tensor, 0)
            # A sampler compiles its own step, for which generating code takes minutes.
            with mock.patch("torch.compile", functools.partial(torch.compile, backend="eager")):
                return self._function(*inputs)
        return self._function(*inputs)


def untraced():
    """Layers that are built in this context run eagerly, which for one call is far quicker."""
    return mock.patch.object(backend, "as_graph", lambda function, *_, **__: function)
