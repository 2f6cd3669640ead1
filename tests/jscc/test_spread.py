"""An image link that spreads its symbols, and the turns of its denoiser and MMSE equalizer."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import exp1
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.core._split import Split
from sionna_diffusion.jscc._despreading import despread
from sionna_diffusion.jscc._spreading import Spreading
from tests.helpers import as_array, as_tensor, decibels

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
IMAGES = np.random.default_rng(0).random((4, 8, 12, 3))
SIZES = {"tile_size": 4, "num_channels": 4, "num_blocks": 0}


def gaussian(rng, shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def through_fading(x, no, denoise, seed=0):
    """The despread symbols, their stated noise, and what was received."""
    rng, spreading = np.random.default_rng(seed), Spreading("float32")
    sent = spreading.spread(Split.constant(x, "float32")).numpy()
    h = gaussian(rng, x.shape)
    y = h * sent + no**0.5 * gaussian(rng, x.shape)
    total = np.abs(h) ** 2 + no
    packets, error = Split.constant(h.conj() * y / total, "float32"), as_tensor(no / total)
    result = despread(spreading, packets, error, denoise)
    return as_array(result["y"]), as_array(result["no"])


def shrinking(powers):
    powers = as_tensor(powers)
    return lambda y, no: Split.of(y).scaled(powers / (powers + no)).joined()


def noise_behind_mmse(no):
    """In Rayleigh fading, for symbols of unit power."""
    error = no * np.exp(no) * exp1(no)
    return error / (1 - error)


@pytest.mark.parametrize("no", [1.0, 0.1, 0.01])
def test_without_a_denoiser_fading_is_the_white_noise_of_the_closed_form(no):
    x = gaussian(np.random.default_rng(1), (1, 64, 512))
    y, stated = through_fading(x, no, None)
    expected = decibels(noise_behind_mmse(no))
    assert decibels(stated) == pytest.approx(expected, abs=0.15)
    assert decibels(np.abs(y - x) ** 2) == pytest.approx(expected, abs=0.15)


def test_with_a_gaussian_prior_the_turns_reach_the_state_evolution():
    powers = np.tile([3.85, 0.05, 0.05, 0.05], 128)
    x = gaussian(np.random.default_rng(1), (1, 64, 512)) * powers**0.5
    y, stated = through_fading(x, 0.1, shrinking(powers))
    doubt = 1.0
    for _ in range(50):
        noise = doubt * noise_behind_mmse(0.1 / doubt)
        doubt = 1 / (1 / np.mean(powers * noise / (powers + noise)) - 1 / noise)
    assert decibels(noise) < decibels(noise_behind_mmse(0.1)) - 2
    assert decibels(stated) == pytest.approx(decibels(noise), abs=0.15)
    assert decibels(np.abs(y - x) ** 2) == pytest.approx(decibels(noise), abs=0.15)


@given(st.floats(-10, 50), st.integers(0, 99))
def test_a_denoiser_that_knows_nothing_changes_next_to_nothing(snr_db, seed):
    x, no = gaussian(np.random.default_rng(seed), (1, 8, 256)), 10 ** (-snr_db / 10)
    errors = [
        decibels(np.abs(through_fading(x, no, denoise, seed + 100)[0] - x) ** 2)
        for denoise in (None, shrinking(1.0))
    ]
    assert errors[1] == pytest.approx(errors[0], abs=0.3)


def seeded(link, no=0.1):
    config.seed = 1
    return as_array(link(IMAGES, no))


def test_without_noise_spreading_changes_nothing_but_the_packets():
    sent = []

    def channel(x, no):
        sent.append(as_array(x))
        return x

    outputs = []
    for spread in (False, True):
        config.seed = 3
        outputs.append(seeded(sd.ImageLink(1 / 8, channel, spread=spread, **SIZES), 0.01))
    np.testing.assert_allclose(*outputs, atol=1e-5)
    assert not np.allclose(*sent, atol=0.1)
    np.testing.assert_allclose(np.mean(np.abs(sent[1]) ** 2, (1, 2)), 1, rtol=1e-5)


class Gain(keras.Layer):
    def build(self):
        self.gain = self.add_weight(shape=(), initializer="ones")

    def call(self, y, no):
        return Split.of(y).scaled(self.gain / (1 + no) ** 2).joined()


def test_it_trains_in_stages_with_an_equalizer_of_your_own():
    equalizer = Gain()
    link = sd.ImageLink(1 / 8, sd.RayleighFading(), equalizer=equalizer, spread=True, **SIZES)
    link.fit_stages(IMAGES, num_steps=(1, 5, 1), verbose=False)
    assert float(equalizer.gain.numpy()) > 1  # It shrank twice as much as it should.
    assert np.isfinite(seeded(link)).all()


def test_a_dncnn_behind_the_channel_takes_the_equalizers_place(tmp_path):
    link = sd.ImageLink(1 / 8, sd.RayleighFading(), spread=True, **SIZES)
    dncnn, seen = sd.baselines.DnCNN(6, (1, 1)), []
    inner = dncnn._denoise
    dncnn._denoise = lambda z, variance: seen.append(as_array(variance)) or inner(z, variance)
    seeded(link.with_channel(dncnn.after(link.channel)))
    assert len(seen) > 1
    assert all(np.ptp(variance, axis=1).max() == 0 for variance in seen)  # White noise.

    link.save(tmp_path / "link.keras")
    np.testing.assert_array_equal(
        seeded(keras.saving.load_model(tmp_path / "link.keras")), seeded(link)
    )


def test_a_list_of_byte_images_is_their_stack():
    link, images = sd.ImageLink(1 / 8, **SIZES), (255 * IMAGES).astype(np.uint8)
    np.testing.assert_array_equal(*(as_array(link.encoder(x)) for x in (images, list(images))))


def test_an_adaptive_link_refuses_it():
    with pytest.raises(ValueError, match="always spreads"):
        sd.ImageLink(architecture="adaptive", num_channels=4, num_blocks=0, spread=True)


def test_an_equalizer_of_your_own_learns_on_pictures_of_many_tiles():
    equalizer, sizes = Gain(), {"architecture": "adaptive", "num_channels": 2, "num_blocks": 0}
    link = sd.ImageLink(1 / 48, equalizer=equalizer, **sizes)
    link.fit_stages(
        sd.jscc.sample_images("test"), num_steps=(0, 3, 0), batch_size=72, verbose=False
    )
    assert float(equalizer.gain.numpy()) > 1  # It shrank twice as much as it should.
