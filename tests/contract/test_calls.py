"""The conventions that every public layer keeps when it is called."""

import logging
import subprocess
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import ops
from sionna.phy import config

import sionna_diffusion as sd
from tests.contract.samples import BATCH, built_once, cases, seeded, tensors
from tests.helpers import ON_TORCH, PUBLIC_MODULES, Compiled, as_array, gradients, merged, untraced
from tests.layer_cases import CASES, built

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")


def takes(name):
    return lambda case: name in case.inputs(BATCH)


def takes_tensors(case):
    return case.via is None


def projection(output):
    """A real scalar that depends on every output value."""
    output = merged(output)
    if "complex" in str(output.dtype):
        output = ops.stack([ops.real(output), ops.imag(output)], -1)
    weights = np.random.default_rng(5).normal(size=tuple(output.shape))
    return ops.sum(output * ops.convert_to_tensor(weights, output.dtype))


def test_every_public_layer_has_a_case():
    public = [getattr(m, name) for m in PUBLIC_MODULES for name in m.__all__]
    layers = {item for item in public if isinstance(item, type) and issubclass(item, keras.Layer)}
    # It holds a channel model of Sionna's, which cannot be saved, and has tests of its own.
    assert layers == {case.cls for case in CASES.values()} | {sd.GridChannel}
    for layer in layers:
        assert all(f"{title}\n" in layer.__doc__ for title in ("Parameters", "Input", "Output"))


@cases(takes_tensors)
def test_arrays_numbers_and_tensors_give_the_same(case):
    layer, inputs = built_once(case), case.inputs(BATCH)
    expected = seeded(layer, *tensors(inputs))
    np.testing.assert_array_equal(seeded(layer, **inputs), expected)
    np.testing.assert_array_equal(seeded(layer, *(v.tolist() for v in inputs.values())), expected)


@cases(takes_tensors)
def test_any_leading_axes(case):
    layer = built_once(case)
    flat = seeded(layer, **case.inputs((4,)))
    nested = seeded(layer, **case.inputs((2, 1, 2)))
    assert nested.shape == (2, 1, 2, *flat.shape[1:])
    np.testing.assert_allclose(nested.reshape(flat.shape), flat, rtol=1e-4, atol=1e-4)
    assert as_array(layer(**case.inputs(()))).shape == flat.shape[1:]
    assert as_array(layer(**case.inputs((0,)))).shape == (0, *flat.shape[1:])


@cases(takes("no"))
def test_no_aligns_with_the_leading_axes(case):
    layer, levels = built_once(case), np.geomspace(0.01, 0.3, 6)
    # As long as the last axis, so that aligning with that one would go unnoticed by shape.
    inputs = case.inputs((6,))
    together = seeded(layer, **inputs | {"no": levels})
    for row in (0, 5):
        alone = seeded(layer, **inputs | {"no": levels[row]})
        np.testing.assert_allclose(together[row], alone[row], rtol=1e-3, atol=1e-3)


@cases()
def test_precision(case):
    inputs = case.inputs(BATCH)
    single = seeded(lambda: case.runner(case.make())(*tensors(inputs, "double")))
    double = seeded(lambda: case.runner(case.make(precision="double"))(*tensors(inputs)))
    config.precision = "double"
    by_default = as_array(case.runner(case.make())(*tensors(inputs)))
    assert single.dtype in (np.float32, np.complex64)
    assert double.dtype == by_default.dtype == np.result_type(single, np.float64)
    if not case.random:
        np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-3)


@cases()
def test_sionnas_seed_reproduces_weights_and_outputs(case):
    def run(seed):
        config.seed = seed
        layer = case.make()
        return [as_array(case.runner(layer)(*tensors(case.inputs(BATCH)))), *layer.get_weights()]

    first, again, other = run(1), run(1), run(2)
    assert all(map(np.array_equal, first, again))
    is_network = case.untrained if case.network is None else case.network
    assert np.array_equal(first[0], other[0]) != case.random or (is_network and not case.random)
    assert not is_network or not all(map(np.array_equal, first, other))


@cases()
@pytest.mark.parametrize(
    "xla", [False] if ON_TORCH else [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_compiles_once_for_any_batch_size_and_no(case, xla):
    if xla and case.on_host:
        pytest.skip("The docs list this layer as an exception.")
    layer, inputs = case.runner(case.make()), case.inputs(BATCH)
    expected = as_array(layer(*tensors(inputs)))
    compiled = Compiled(layer, tensors(inputs), xla)
    first, second = (as_array(compiled(*tensors(inputs))) for _ in range(2))
    assert first.shape == expected.shape
    if case.random:
        assert not np.array_equal(first, second)
    else:
        np.testing.assert_allclose(first, expected, rtol=1e-3, atol=1e-3)

    if ON_TORCH and case.on_host:
        # PyTorch learns that the batch size varies after a split only by seeing a second one.
        compiled(*tensors(case.inputs((4,))))
    num_traces, larger = compiled.num_traces, case.inputs((5,))
    if "no" in larger:
        larger["no"] = larger["no"] / 2
    assert len(as_array(compiled(*tensors(larger)))) == 5
    assert compiled.num_traces == num_traces
    # A Python 0.0 as an argument of keras.ops is one way to break PyTorch's graph.
    assert num_traces == 1 or case.on_host or (ON_TORCH and case.eager_on_torch)


@cases(takes_tensors)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_spoils_only_its_own_example(case, value):
    layer, inputs = case.runner(built_once(case)), case.inputs(BATCH)
    expected, (name, first) = seeded(layer, *tensors(inputs)), next(iter(inputs.items()))
    if name in ("bits", "inputs", "indices", "images") or first.dtype.kind not in "fc":
        pytest.skip("It takes no signal, or refuses such a value by name.")
    spoiled = first.copy()
    spoiled[0] = value
    found = seeded(layer, *tensors(inputs | {name: spoiled}))
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-4, atol=1e-5)


@cases(takes_tensors)
def test_finite_and_silent_at_the_extremes(case, caplog):
    layer, usual = built_once(case), case.inputs(BATCH)
    variants = [usual | {name: np.zeros_like(usual[name])} for name in usual]
    variants.append({name: np.zeros_like(value) for name, value in usual.items()})
    if "no" in usual:
        variants += [base | {"no": no} for no in (1e-12, 1e3) for base in (usual, variants[-1])]
    with caplog.at_level(logging.WARNING), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*imaginary")
        for inputs in variants:
            assert np.isfinite(as_array(layer(**inputs))).all()
            if case.gradient:
                found = gradients(
                    lambda *t: projection(layer(*t)), tensors(inputs), layer.trainable_variables
                )
                assert all(g is None or np.isfinite(g).all() for g in found)
    assert "imaginary" not in caplog.text


@cases(lambda case: case.gradient)
def test_gradients(case):
    layer, inputs = case.make(precision="double"), case.inputs(BATCH)

    def value(*arguments):
        config.seed = 11
        return projection(layer(*arguments))

    found = gradients(value, tensors(inputs, "double"))
    if case.gradient == "straight-through":
        np.testing.assert_array_equal(found, gradients(projection, tensors(inputs, "double")))
        return
    rng = np.random.default_rng(3)
    for (name, base), gradient in zip(inputs.items(), found, strict=True):
        step = 2e-4 * base * rng.normal(size=base.shape)
        if np.iscomplexobj(base):
            step = step * np.exp(1j * rng.normal(size=base.shape))
        ends = [
            float(as_array(value(*(inputs | {name: base + s}).values()))) for s in (step, -step)
        ]
        predicted = 0 if gradient is None else np.vdot(gradient, step).real
        measured = (ends[0] - ends[1]) / 2
        assert predicted == pytest.approx(measured, rel=case.gradient_tolerance, abs=3e-6), name


@cases(lambda case: case.identity)
def test_an_impairment_of_zero_is_the_identity(case):
    x = case.inputs(BATCH)["x"]
    layer = case.cls(*built(case.identity), precision="double")
    np.testing.assert_allclose(as_array(layer(x)), x, rtol=1e-14)


@cases()
def test_wrong_arguments_are_named(case):
    for name, args in case.bad.items():
        with pytest.raises(ValueError, match=name):
            case.cls(*built(args))
    with pytest.raises(ValueError, match=r"half.*single"):
        case.make(precision="half")
    with pytest.raises(ValueError, match="presicion"):
        case.make(presicion="double")
    inputs = case.inputs(BATCH)
    first = next(iter(inputs))
    if takes_tensors(case):
        with pytest.raises(ValueError, match=f"{first} is 'text'"):
            built_once(case)(**inputs | {first: "text"})


@cases(takes("no"))
def test_a_wrong_no_is_named(case):
    layer, inputs = built_once(case), case.inputs(BATCH)
    wrong = [(-3, "no holds -3"), (np.nan, "no holds nan"), (1j, "no is complex")]
    for no, message in [*wrong, (np.ones(4), r"no has shape \(4,\)"), (None, "no is None")]:
        with pytest.raises(ValueError, match=message):
            layer(**inputs | {"no": no})


@cases(takes("no"))
def test_the_list_of_old_sionna_is_named(case):
    inputs = case.inputs(BATCH)
    needed = list(inputs)[: list(inputs).index("no") + 1]
    with pytest.raises(
        ValueError, match=rf"{needed[1]} is missing. Call layer\({', '.join(needed)}"
    ):
        built_once(case)([inputs[name] for name in needed])


@cases(takes_tensors)
def test_warns_once_and_only_when_it_should(case):
    def messages(layer, inputs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            layer(**inputs), layer(**inputs)
        assert {w.filename for w in caught if issubclass(w.category, UserWarning)} <= {__file__}
        return [str(w.message) for w in caught if issubclass(w.category, UserWarning)]

    inputs = case.inputs(BATCH)
    assert ["untrained" in text for text in messages(case.make(), inputs)] == [
        True
    ] * case.untrained
    if case.pretrained and case.warned_snr:
        (text,) = messages(case.make(), inputs | {"no": 1e-5})
        assert f"{case.warned_snr}, outside its trained range" in text


@cases(takes_tensors)
def test_works_and_saves_inside_a_keras_model(case, tmp_path):
    layer, inputs = case.make(), case.inputs(BATCH)
    first, *others = tensors(inputs)
    symbol = keras.Input(tuple(first.shape[1:]), dtype=as_array(first).dtype.name)
    constants = [as_array(t).flat[0].item() for t in others if "complex" not in str(t.dtype)][:1]
    signals, symbols = [first], [symbol]
    if "h_hat" in inputs:
        signals.append(others[0])
        symbols.append(keras.Input(tuple(others[0].shape[1:]), dtype="complex64"))
        constants *= 2
    model = keras.Model(symbols, layer(*symbols, *constants))
    model.save(tmp_path / "model.keras")
    expected = seeded(layer, *signals, *constants)
    outputs = map(as_array, keras.tree.flatten(layer(*signals, *constants)))
    specs = [((None, *output.shape[1:]), output.dtype.name) for output in outputs]
    assert [(symbol.shape, symbol.dtype) for symbol in model.outputs] == specs
    with untraced():
        loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(
        seeded(lambda: keras.tree.lists_to_tuples(loaded(signals))), expected, rtol=1e-4, atol=1e-4
    )


LOAD_AND_RUN = """
import pathlib, sys
import sionna_diffusion, keras, numpy as np
from sionna.phy import config
from tests.contract.test_calls import BATCH, CASES, as_array, tensors
for path in pathlib.Path(sys.argv[1]).glob("*.keras"):
    layer = keras.saving.load_model(path, safe_mode=True)
    config.seed = 11
    case = CASES[path.stem]
    output = case.runner(layer)(*tensors(case.inputs(BATCH), "double"))
    np.save(path.with_suffix(".npy"), as_array(output))
"""


@pytest.mark.slow
def test_every_layer_loads_in_a_new_process(tmp_path):
    expected = {}
    for name, case in CASES.items():
        layer = case.make(precision="double")
        layer.save(tmp_path / f"{name}.keras")
        expected[name] = seeded(case.runner(layer), *tensors(case.inputs(BATCH), "double"))
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", LOAD_AND_RUN, tmp_path], cwd=root, check=True)
    for name, output in expected.items():
        loaded = np.load(tmp_path / f"{name}.npy")
        assert loaded.dtype == output.dtype
        np.testing.assert_allclose(loaded, output, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: sd.CDDMEqualizer(4), "fit_source"),
        (lambda: sd.diffusion.MLPDenoiser(), "fit_source"),
        (
            lambda: sd.DiffusionRefiner(sd.PolarSOMP(sd.HybridCombiner(16, 4, 4), 28e9)),
            "fit_channels",
        ),
        (lambda: sd.ImageLink(num_channels=4), "fit_images"),
        (lambda: sd.ImageLink(num_channels=4).with_equalizer(), "fit_stages"),
    ],
)
def test_a_wrong_training_option_is_named_before_any_work(make, method):
    fit, images = getattr(make(), method), np.zeros((1, 32, 32, 3))
    with pytest.raises(ValueError, match="no option 'chekpoint'"):
        fit(images, chekpoint="run.npz")
    with pytest.raises(ValueError, match="learning_rate is -1"):
        fit(images, learning_rate=-1)
