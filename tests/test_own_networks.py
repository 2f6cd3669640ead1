"""A user's own Keras network trains, copies and saves inside each layer that takes one."""

import keras
import numpy as np
import pytest
from keras import layers, ops
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.ofdm import ResourceGrid

import sionna_diffusion as sd
from tests.helpers import as_array, complex_normal, decibels, qam_points
from tests.networks import Shrinker, TwoLayers, linear_map


@pytest.fixture(autouse=True)
def _seeded_keras():
    keras.utils.set_random_seed(0)


pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
TILE, SYMBOLS = (4, 4, 3), (6, 2)


def somp():
    return sd.PolarSOMP(sd.HybridCombiner(16, 4, 4), 28e9, 2, min_distance=0.5)


def image_link(**parts):
    return sd.ImageLink(1 / 8, tile_size=4, num_channels=4, num_blocks=0, **parts)


def grey_tiles(count, seed):
    return np.random.default_rng(seed).random((count, 1, 1, 1)) * np.ones(TILE)


def assert_survives(layer, copy, inputs, folder):
    layer.save(folder / "layer.keras")
    outputs = []
    for variant in (layer, copy, keras.saving.load_model(folder / "layer.keras")):
        config.seed = 1
        outputs.append(as_array(variant(*inputs)))
    np.testing.assert_allclose(outputs[1:], outputs[:1] * 2, atol=1e-5)
    assert not {id(weight) for weight in layer.weights} & {id(weight) for weight in copy.weights}


def test_two_layers_learn_qpsk_to_the_mmse(tmp_path):
    network = TwoLayers()
    receiver = sd.DiffusionReceiver(denoiser=network)
    receiver.fit_source(3 * qam_points(2), (-2, 8), num_steps=500, learning_rate=0.03)
    x = np.random.default_rng(1).choice(3 * qam_points(2), 50_000)
    for snr_db in (0, 3, 5):
        no = 9 * 10 ** (-snr_db / 10)
        error = decibels(sd.evaluation.mse(x, receiver(x + complex_normal(len(x), no), no)) / 9)
        assert -0.15 < error - decibels(sd.evaluation.mmse(qam_points(2), snr_db)) < 0.4
    assert receiver.denoiser is network
    assert_survives(receiver, receiver.with_sampler("mean"), (x[:9], 2.0), tmp_path)
    sample = as_array(receiver.with_sampler("ddim", 3)(x[:9], np.linspace(2, 3, 9)))
    assert np.abs(sample - x[:9]).max() < 1


def test_the_equalizer_beats_lmmse_with_it(tmp_path):
    blocks = np.random.default_rng(0).choice(qam_points(2), (600, 4))
    equalizer = sd.CDDMEqualizer(4, covariance=False, network=TwoLayers())
    y = blocks[:300] + complex_normal((300, 4), 0.2)
    np.testing.assert_allclose(as_array(equalizer(y, 0.2)), y / 1.2, atol=1e-5)
    options = {"fading_share": 0, "num_steps": 150, "batch_size": 64, "learning_rate": 0.05}
    equalizer.fit_source(blocks[300:], 7, **options)
    ours, linear = (
        decibels(abs(x - blocks[:300]) ** 2) for x in (as_array(equalizer(y, 0.2)), y / 1.2)
    )
    assert ours < linear - 1
    assert_survives(equalizer, equalizer.with_sampler("mean"), (y[:3], 0.2), tmp_path)


@pytest.mark.slow
def test_the_refiner_beats_its_first_stage_with_it(tmp_path):
    first, model = somp(), sd.NearFieldChannel(16, 28e9, 1, 1, 2)
    generate = GenerateOFDMChannel(model, ResourceGrid(1, 8, 1e6), normalize_channel=True)
    refiner = sd.DiffusionRefiner(first, num_delays=4, network=TwoLayers())
    options = {"num_examples": 64, "num_steps": 80, "batch_size": 16, "learning_rate": 0.01}
    refiner.fit_channels(generate, 0, **options)
    h = as_array(sd.nearfield.from_sionna(generate(50)))
    y = first.combiner(h, 1.0)
    before, after = (decibels(sd.evaluation.nmse(h, e(y, 1.0)[0])) for e in (first, refiner))
    assert after < before - 1.5
    refiner.save(tmp_path / "layer.keras")
    loaded = keras.saving.load_model(tmp_path / "layer.keras")
    np.testing.assert_allclose(as_array(loaded(y, 1.0)), as_array(refiner(y, 1.0)), atol=1e-5)


@pytest.mark.slow
def test_an_image_link_learns_with_both_ends_and_an_equalizer(tmp_path):
    encoder, equalizer = linear_map(SYMBOLS), Shrinker()
    link = image_link(
        encoder=encoder, decoder=linear_map(TILE, keras.Input(SYMBOLS)), equalizer=equalizer
    )
    start, tiles = encoder.get_weights()[0], grey_tiles(200, 1)
    link.fit_stages(grey_tiles(200, 0), 6, num_steps=(150, 60, 2), learning_rate=0.05, loss="mse")
    # Always answering with the mean grey has an error of 1/12.
    assert np.mean((as_array(link(tiles, 0.25)) - tiles) ** 2) < 1 / 12 / 4
    assert not np.allclose(encoder.get_weights()[0], start)
    assert equalizer.get_weights()[0] == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(np.mean(abs(as_array(link.encoder(tiles))) ** 2, -1), 1, rtol=1e-4)
    assert_survives(link, link.with_channel(None), (tiles[:3], 0.25), tmp_path)


def test_an_equalizer_that_takes_no_gains_gets_zero_forced_symbols():
    equalizer = Shrinker()
    equalizer.set_weights([np.array(1.0)])
    plain = image_link(channel=sd.RayleighFading(), spread=False)
    outputs = []
    for link in (plain, plain.with_equalizer(equalizer)):
        config.seed = 1
        outputs.append(as_array(link(grey_tiles(3, 0), 0.3)))
    np.testing.assert_allclose(*outputs, atol=1e-5)


def test_ends_of_the_library_can_be_mixed():
    encoder = sd.jscc.ImageEncoder(1 / 8, tile_size=4, num_channels=8, num_blocks=1)
    link = image_link(encoder=encoder)
    assert link.encoder is encoder
    assert link.with_channel(None).encoder.num_channels == 8
    with pytest.raises(ValueError, match=r"bandwidth_ratio=0.125, tile_size=4.*the same"):
        sd.ImageLink(encoder=encoder)


def test_an_unregistered_class_and_a_functional_model_serve_too():
    class Local(keras.Layer):
        def call(self, x, sigma):
            return x / (1 + 2 * sigma**2)

    x, sigma = keras.Input((2,)), keras.Input((1,))
    y = complex_normal(6)
    for denoiser in (Local(), keras.Model([x, sigma], x / (1 + 2 * ops.square(sigma)))):
        receiver = sd.DiffusionReceiver(denoiser=denoiser).with_sampler("mean")
        np.testing.assert_allclose(as_array(receiver(y, 0.5)), y / 1.5, atol=1e-6)
    with pytest.raises(ValueError, match="no trainable weights"):
        receiver.fit_source([1, -1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: (sd.DiffusionReceiver(denoiser=TwoLayers()), "fit_source", [1, -1]),
        lambda: (sd.CDDMEqualizer(2, network=TwoLayers()), "fit_source", complex_normal((20, 2))),
        lambda: (image_link(encoder=linear_map(SYMBOLS)), "fit_images", grey_tiles(2, 0)),
    ],
    ids=["receiver", "equalizer", "link"],
)
def test_an_interrupted_run_leaves_the_network_as_it_was(make):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    layer, method, data = make()
    before, callback = layer.get_weights(), keras.callbacks.LambdaCallback(on_epoch_end=interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(layer, method)(data, num_steps=2, callbacks=[callback])
    assert all(map(np.array_equal, before, layer.get_weights()))


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda net: sd.DiffusionReceiver(denoiser=net), r"x \[n, 2\], sigma \[n, 1\].* \[n, 2\]"),
        (lambda net: sd.CDDMEqualizer(8, network=net), r"-> real \[n, 1, 2, 24\]"),
        (lambda net: sd.DiffusionRefiner(somp(), network=net), r"-> real \[n, 20, 16, 25\]"),
        (lambda net: image_link(encoder=net), r"tiles \[n, 4, 4, 3\]\) -> real \[n, 6, 2\]"),
        (lambda net: image_link(decoder=net), r"x \[n, 6, 2\].* -> real \[n, 4, 4, 3\]"),
        (lambda net: image_link(equalizer=net), r"y \[n, 6\].* -> complex \[n, 6\]"),
    ],
)
def test_a_network_of_the_wrong_shapes_is_refused_with_the_right_ones(make, expected):
    for network in (layers.Dense(7), layers.Reshape((7,))):
        with pytest.raises(ValueError, match=expected):
            make(network)
