"""A transmitter that refines its symbols through the decoder."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from sionna.phy import config

import sionna_diffusion as sd
from tests.helpers import as_array, complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
PHOTO = sd.jscc.sample_images("test")[0]


def small_link(**options):
    return sd.ImageLink(1 / 6, tile_size=4, num_channels=4, num_blocks=0, **options)


def psnr_behind_noise(link, x, image, no):
    y = as_array(x) + complex_normal((8, x.shape[-1]), no)
    received = as_array(link.decoder(y, no, size=image.shape[:2]))
    return -10 * np.log10(np.mean((received - image / 255) ** 2))


class Coordinates(keras.Layer):
    """A decoder that shows its 48 inputs as they are, around grey."""

    def call(self, x):
        return 0.5 + 0.1 * ops.reshape(x, (-1, 4, 4, 3))


def test_behind_a_linear_decoder_the_symbols_point_along_the_image():
    """On the sphere of unit power, that is the nearest point, whatever the encoder began with."""
    link = sd.ImageLink(1 / 2, tile_size=4, num_channels=4, num_blocks=0, decoder=Coordinates())
    wanted = complex_normal(24)
    image = 0.5 + 0.1 * np.stack([wanted.real, wanted.imag], -1).reshape(4, 4, 3)
    found = as_array(link.refine_symbols(image, 1.0, 150))
    np.testing.assert_allclose(found, wanted / np.mean(np.abs(wanted) ** 2) ** 0.5, atol=0.03)


@pytest.mark.parametrize("name", ["cifar10-awgn", "photo-awgn"])
def test_a_shipped_link_gains_on_noise_that_it_has_not_seen(name):
    link, image = sd.ImageLink.from_pretrained(name), PHOTO[100:160, 120:184]
    weights = link.get_weights()
    plain, refined = link.encoder(image), link.refine_symbols(image, 0.1, 4)
    before, after = (psnr_behind_noise(link, x, image, 0.1) for x in (plain, refined))
    assert before + 0.03 < after < before + 1
    assert refined.shape == plain.shape
    assert np.mean(np.abs(as_array(refined)) ** 2) == pytest.approx(1, rel=1e-4)
    assert all(map(np.array_equal, weights, link.get_weights()))


@settings(max_examples=8)
@given(
    st.lists(st.integers(0, 2), max_size=2),
    st.integers(1, 9),
    st.sampled_from([0.0, 0.1, 100.0]),
    st.sampled_from(["single", "double"]),
)
def test_each_packet_keeps_its_shape_and_its_unit_power(leading, height, no, precision):
    link = small_link(precision=precision)
    images = np.random.default_rng(0).random((*leading, height, 6, 3))
    plain, refined = as_array(link.encoder(images)), as_array(link.refine_symbols(images, no, 2))
    assert (refined.shape, refined.dtype) == (plain.shape, plain.dtype)
    np.testing.assert_allclose(np.mean(np.abs(refined.reshape(-1, 8)) ** 2, 1), 1, rtol=1e-4)


def test_each_image_has_its_own_noise_in_any_part_of_a_batch():
    link, images = small_link(), np.tile(PHOTO[:256, :256], (2, 1, 1, 1))

    def refined(no):
        config.seed = 1
        return as_array(link.refine_symbols(images, no, 1))

    mixed = refined(np.array([0.01, 1.0]))
    np.testing.assert_array_equal(mixed[0], refined(0.01)[0])
    np.testing.assert_array_equal(mixed[1], refined(1.0)[1])


@pytest.mark.parametrize(
    ("shape", "no", "num_steps", "message"),
    [
        ((4, 4, 3), 0.1, 0, "num_steps is 0"),
        ((4, 4, 3), -1.0, 1, "no "),
        ((4, 4), 0.1, 1, "images has shape"),
        ((1025, 2048, 3), 0.1, 1, "limit for refining is 2,097,152"),
    ],
)
def test_bad_input_is_named(shape, no, num_steps, message):
    with pytest.raises(ValueError, match=message):
        small_link().refine_symbols(np.zeros(shape, np.uint8), no, num_steps)
