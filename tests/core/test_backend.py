import ast
from pathlib import Path

import numpy as np
import pytest
from keras import ops
from scipy import signal

from sionna_diffusion.core import _backend
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._fading import in_rows
from tests import helpers
from tests.helpers import ON_TORCH, Compiled, as_array, as_tensor, complex_normal, gradients


@pytest.mark.parametrize("part", ["", "_module", "_settings"])
def test_both_backends_define_the_same_names(part):
    def names(file):
        found = set()
        for node in ast.parse(Path(_backend.__file__).with_name(file).read_text()).body:
            targets = getattr(node, "targets", [getattr(node, "target", node)])
            found |= {getattr(t, "id", getattr(t, "name", "_")) for t in targets}
        return {name for name in found if not name.startswith("_")}

    # What only the framework's own side of the seam uses.
    inner = {"is_on_accelerator", "may_cache_graphs", "sionnas_generator", "under_present_settings"}
    assert names(f"_tensorflow{part}.py") - inner == names(f"_torch{part}.py") - inner


@pytest.mark.parametrize("mode", ["eager", "graph"] + ["xla"] * (not ON_TORCH))
@pytest.mark.parametrize("num_rows", [2, 3, 50])
def test_chunks_give_the_values_and_gradients_of_the_whole(mode, num_rows):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(num_rows, 2)), rng.uniform(1, 2, (num_rows, 1))
    inputs = [as_tensor(a), as_tensor(b)]

    def chunked(a, b):
        return backend.map_chunks(backend.recomputed(lambda a, b: a * ops.log(b)), [a, b], 3)

    def slope(a, b):
        with helpers.tf.GradientTape() as tape:
            tape.watch(a)
            total = ops.sum(chunked(a, b))
        return tape.gradient(total, a)

    function = chunked if mode == "eager" else Compiled(chunked, inputs, mode == "xla")
    np.testing.assert_allclose(as_array(function(*inputs)), a * np.log(b), rtol=1e-5)
    if mode == "xla":
        # XLA differentiates a loop only if the tape is inside the compiled function.
        found = as_array(Compiled(slope, inputs, xla=True)(*inputs))
    else:
        found = gradients(lambda a, b: ops.sum(function(a, b)), inputs)[0]
    np.testing.assert_allclose(found, np.log(b) * [1, 1], rtol=1e-5)


def chunk_lengths(rows, size):
    lengths = []
    backend.map_chunks(lambda chunk: lengths.append(chunk.shape[0]) or chunk, [rows], size)
    return lengths


def test_an_accelerator_takes_larger_chunks():
    assert chunk_lengths(ops.zeros((256, 1)), 2) == [2] * 128
    if ON_TORCH:
        found = chunk_lengths(helpers.torch.zeros((256, 1), device="meta"), 2)
    else:
        graph = helpers.tf.Graph()
        with graph.as_default(), graph.device("GPU:0"):
            found = chunk_lengths(ops.zeros((256, 1)), 2)
    assert set(found) == {64}


def test_one_graph_serves_any_number_of_chunks():
    def chunked(x):
        return backend.map_chunks(ops.square, [x], 4)

    compiled = Compiled(chunked, [ops.ones((3, 1))])
    for num_rows in (3, 9, 50, 1000, 1100, 2000):
        x = np.arange(num_rows)[:, None]
        np.testing.assert_array_equal(as_array(compiled(as_tensor(x))), x**2)
        # Past a bound on memory, PyTorch runs the chunks outside its graph.
        assert compiled.num_traces == 1 or (ON_TORCH and num_rows > 1024)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("strides", [(1, 1), (2, 1), (2, 2)])
def test_convolution_equals_scipys(count, strides):
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(count, 6, 7, 2)), rng.normal(size=(3, 5, 2, 1))
    found = backend.convolve(as_tensor(x), as_tensor(kernel), ops.ones(1), strides)
    padded = np.pad(x, [(0, 0), (1, 1), (2, 2), (0, 0)])
    expected = signal.correlate(padded, kernel[None, ..., 0], "valid") + 1
    np.testing.assert_allclose(
        as_array(found), expected[:, :: strides[0], :: strides[1]], atol=1e-5
    )


def test_an_empty_batch_passes_convolutions_in_a_graph_for_any_batch():
    def twice(x):
        x = backend.convolve(x, ops.ones((3, 3, 2, 7)), ops.zeros(7), (1, 1))
        return backend.convolve(x, ops.ones((3, 3, 7, 5)), ops.zeros(5), (2, 2))

    chunked = backend.as_graph(lambda x: backend.map_chunks(twice, [x], 4))
    assert tuple(chunked(ops.zeros((0, 6, 6, 2))).shape) == (0, 3, 3, 5)


def test_one_graph_serves_any_shape_of_the_symbols():
    traces = []

    def function(y, no, h, err_var):
        traces.append(None)
        return ops.abs(y) * no

    graph = backend.as_graph(function, 4)
    for shape in [(3, 5), (2, 7, 4)]:
        y, no = complex_normal(shape), np.arange(1.0, shape[0] + 1)
        rows = graph(*in_rows(as_tensor(y), as_tensor(no), None, None))
        np.testing.assert_allclose(as_array(rows), (abs(y).T * no).T.ravel(), rtol=1e-5)
    assert len(traces) == (2 if ON_TORCH else 1)


@pytest.mark.skipif(ON_TORCH, reason="PyTorch's workers are told a device by its name.")
def test_workers_see_the_gpus_that_their_caller_sees(monkeypatch):
    switches = helpers.tf.config
    monkeypatch.setattr(switches, "list_physical_devices", lambda kind: ["first", "second"])
    monkeypatch.setattr(switches, "get_visible_devices", lambda kind: ["second"])
    monkeypatch.setattr(switches.experimental, "get_memory_growth", lambda gpu: True)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    expected = {"CUDA_VISIBLE_DEVICES": "6", "TF_FORCE_GPU_ALLOW_GROWTH": "true"}
    assert _backend.settings.worker_environment() == expected
