"""A fit gives the same weights on any device and under any of the user's settings."""

import contextlib
import functools

import numpy as np
import pytest
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.ofdm._detection._known_link import link_around
from tests import layer_cases
from tests.contract.hardware import devices_of, sionna_on
from tests.contract.samples import SAMPLES, seeded
from tests.contract.test_settings import reduced_precision
from tests.helpers import ON_TORCH, Compiled, as_array, complex_normal, qam_points

if ON_TORCH:
    import torch
else:
    import tensorflow as tf

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")
FEW = {"num_steps": 2, "verbose": False}
IMAGES = np.random.default_rng(0).random((4, 8, 8, 3))


def link(x, no):
    return sd.AdditiveNoise("gaussian")(sd.RappAmplifier(3.0)(x), no)


def fit_link(layer, **options):
    return layer.fit_link(link, shape=(2, 16), num_symbols=1024, **options)


def fit_grid(layer, **options):
    amplifier = sd.RappAmplifier(3.0, device=layer.device)
    hardware = sd.OFDMHardware(layer_cases.tiny_grid(), amplifier, device=layer.device)
    with sionna_on(layer.device):
        link = link_around(layer._cells, hardware, "perfect", False)
    return layer.fit_link(link, num_symbols=512, **options)


FITS = {
    "mlp": lambda layer: layer.fit_source(complex_normal((99, 2)).real, batch_size=8, **FEW),
    "receiver-untrained": lambda layer: layer.fit_source(qam_points(2), batch_size=8, **FEW),
    "own-denoiser": lambda layer: layer.fit_source(qam_points(2), batch_size=8, **FEW),
    "demapper-memory": functools.partial(fit_link, batch_size=8, **FEW),
    "fitted-demapper": fit_link,
    "equalizer": lambda layer: layer.fit_source(complex_normal((40, 6)), batch_size=4, **FEW),
    "refiner": lambda layer: layer.fit_channels(
        complex_normal((8, 8, 3)), num_examples=8, batch_size=2, **FEW
    ),
    "channel-estimator": lambda layer: layer.fit_channels(
        complex_normal((8, 2, 2, layer_cases.LENGTH)), batch_size=2, **FEW
    ),
    "image-link": lambda layer: layer.fit_images(IMAGES, batch_size=2, **FEW),
    "detector": functools.partial(fit_grid, **FEW),
    "fitted-detector": fit_grid,
}
fits = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "mlp")) for name in FITS]
)


def outcome(name, layer):
    config.seed = 5
    history = FITS[name](layer) or {}
    weights = [np.ravel(weight) for weight in layer.get_weights()]
    return history.get("loss", []), np.concatenate(weights)


@functools.cache
def usual_outcome(name):
    return outcome(name, SAMPLES[name].twin())


def assert_as_usual(name, found):
    for ours, theirs in zip(usual_outcome(name), found, strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=1e-4, atol=1e-5)


def test_every_kind_of_layer_that_fits_has_a_fit_here():
    kinds = {case.cls for case in layer_cases.CASES.values()}
    fitting = {cls for cls in kinds if any(name.startswith("fit_") for name in dir(cls))}
    assert fitting == {type(SAMPLES[name].layer) for name in FITS}


@fits
def test_a_fit_runs_on_the_layers_device(name, request):
    usual_outcome(name), SAMPLES[name].layer
    device = request.getfixturevalue("device")
    with sionna_on(device):
        layer = SAMPLES[name].twin(device=device)
    assert_as_usual(name, outcome(name, layer))
    assert devices_of(layer.weights) == {device}


@fits
def test_a_function_that_was_compiled_before_a_fit_follows_it(name):
    if ON_TORCH and name not in ("mlp", "channel-estimator"):
        pytest.skip("PyTorch reads the weights at each call, and only the estimator branches.")
    layer, inputs = SAMPLES[name].make(), SAMPLES[name].inputs
    compiled = Compiled(layer, inputs)
    before = seeded(compiled, *inputs)
    outcome(name, layer)
    after = seeded(compiled, *inputs)
    assert not np.array_equal(before, after)
    np.testing.assert_allclose(after, seeded(Compiled(layer, inputs), *inputs), 1e-4, 1e-5)


@contextlib.contextmanager
def unusual_training():
    scope = (
        torch.no_grad() if ON_TORCH else tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope()
    )
    with scope, reduced_precision():
        yield


@fits
def test_a_fit_ignores_the_users_settings(name):
    usual_outcome(name)
    with unusual_training():
        found = outcome(name, SAMPLES[name].twin())
    assert_as_usual(name, found)


@pytest.mark.slow
@pytest.mark.skipif(ON_TORCH, reason="Only TensorFlow has strategies.")
def test_a_compiled_fit_of_distributed_weights_gives_the_usual_loss():
    def losses(scope):
        with scope:
            layer = SAMPLES["own-denoiser"].twin()
        config.seed = 5
        history = layer.fit_source(qam_points(2), num_steps=21, batch_size=8, verbose=False)
        return [*history["loss"], *as_array(layer([0.5], 0.1))]

    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    np.testing.assert_allclose(losses(strategy.scope()), losses(contextlib.nullcontext()), 1e-5)
