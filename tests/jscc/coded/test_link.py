"""The link for photographs whose transmitter is told the SNR."""

import copy
import functools
from pathlib import Path

import keras
import numpy as np
import pytest

import sionna_diffusion as sd
from sionna_diffusion import jscc
from sionna_diffusion.core._backend import backend
from sionna_diffusion.jscc._modem import Modem
from tests.helpers import ON_TORCH, as_array, complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")
LINEAR = {"architecture": "adaptive", "num_channels": 2, "num_blocks": 0}
STORED = Path(__file__).parents[2] / "fixtures/coded-v2"


@pytest.fixture(scope="module")
def photo():
    return jscc.sample_images("test")[0][:256, 96:352]


@functools.cache
def shipped(snr_db=None, **options):
    return sd.ImageLink.from_pretrained("photo-awgn", design_snr_db=snr_db, **options)


def quality(link, image, snr_db):
    with backend.no_gradients():
        return float(jscc.psnr(image, link(image, 10 ** (-snr_db / 10))))


@pytest.mark.parametrize(
    ("snr_db", "gain_db"),
    [(0, 2), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(-3, 3), (10, 0.1), (25, 1.5)])],
)
def test_it_beats_the_link_that_is_not_told_with_the_same_symbols_and_power(photo, snr_db, gain_db):
    link, no = shipped(snr_db), 10 ** (-snr_db / 10)
    x = as_array(link.encoder(photo))
    assert x.shape == (256 * 256 * 3 // 12,)
    assert 0.999 < np.mean(np.abs(x) ** 2) < 1.00001
    other = copy.deepcopy(link.decoder)  # It has nothing but the symbols.
    received = other(x + complex_normal(x.shape, no), no, size=(256, 256))
    assert float(jscc.psnr(photo, received)) > quality(shipped(), photo, snr_db) + gain_db


@pytest.mark.slow
def test_it_beats_avif_gains_above_its_design_and_has_a_cliff_below(photo):
    below, at, above = (quality(shipped(10), photo, snr_db) for snr_db in (7, 10, 16))
    assert below < 20
    assert quality(jscc.DigitalImageLink("avif"), photo, 10) < at < above - 0.3
    pairs = zip(shipped(10).get_weights(), shipped(0).get_weights(), strict=True)
    assert all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.parametrize("block", [0, 5])
def test_a_lost_block_spoils_only_some_rows(photo, block, monkeypatch):
    link, demodulate, seen = shipped(0), Modem.demodulate, []

    def losing(self, y, no):
        bits = demodulate(self, y, no)
        bits[len(seen) + np.arange(len(bits)) == block] ^= 1
        seen.extend(bits)
        return bits

    x = link.encoder(photo)
    whole = as_array(link.decoder(x, 1.0, size=(256, 256)))
    monkeypatch.setattr(Modem, "demodulate", losing)
    damaged = as_array(link.decoder(x, 1.0, size=(256, 256)))
    errors = [
        np.mean((x - photo / 255) ** 2, (1, 2)).reshape(8, 32).mean(1) for x in (whole, damaged)
    ]
    assert np.sum(errors[1] > 1.5 * errors[0]) >= 1
    assert np.sum(errors[1] < 1.5 * errors[0]) >= 3  # The block may reach into a second slice.


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_channel",
    [
        sd.RayleighFading,
        lambda: sd.PassbandChannel(sd.PassbandModulator(), sd.Clipper(1.5)),
        lambda: lambda x, no: sd.AdditiveNoise("gaussian")(x / 2, no),
    ],
    ids=["fading", "clipper", "a loss that the receiver is not told"],
)
def test_it_takes_the_rate_that_its_channel_bears(photo, make_channel):
    link = shipped(10).with_channel(make_channel())
    found = quality(link, photo, 10)
    assert quality(shipped(0), photo, 0) + 1 < found < quality(shipped(10), photo, 10)
    assert found > quality(shipped().with_channel(make_channel()), photo, 10)


def test_blank_and_noisy_pictures_of_an_odd_size_in_a_batch_and_in_double_precision():
    shape, link = (70, 50, 3), sd.ImageLink(design_snr_db=20, precision="double", **LINEAR)
    noise = np.random.default_rng(0).random(shape)
    images = np.stack([noise, np.zeros(shape), np.full(shape, 0.5), np.ones(shape)]).reshape(
        2, 2, *shape
    )
    assert (np.mean(np.abs(as_array(link.encoder(images))) ** 2, -1) < 1.00001).all()
    received = as_array(link(images, np.array([0.01, 0.0]))).reshape(4, *shape)
    assert received.dtype == np.float64
    np.testing.assert_allclose(received[1:], images.reshape(4, *shape)[1:], atol=4e-3)
    assert np.mean((received[0] - noise) ** 2) < np.var(noise)
    assert as_array(link(images[:0], 0.01)).shape == (0, 2, *shape)


def test_noise_or_nan_decodes_to_grey():
    y = complex_normal((3, 1024)) * np.array([[1], [np.nan], [0]])
    received = sd.ImageLink(design_snr_db=10, **LINEAR).decoder(y, 0.1, size=(64, 64))
    np.testing.assert_allclose(as_array(received), 0.5, atol=1e-6)


def test_symbols_that_a_stored_link_sent_decode_as_they_did(tmp_path):
    link = keras.saving.load_model(STORED / "link.keras")
    link.save(tmp_path / "again.keras")
    link = keras.saving.load_model(tmp_path / "again.keras")
    with np.load(STORED / "link.npz") as stored:
        received = link.decoder(stored["x"], 0.01, size=stored["received"].shape[:2])
        np.testing.assert_allclose(as_array(received), stored["received"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.portable
def test_training_saves_bits_and_gives_both_ends_one_context(photo):
    link = sd.ImageLink(design_snr_db=20, **LINEAR)
    before = quality(link, photo, 20)
    link.fit_images(jscc.sample_images("train"), (15, 25), num_steps=20, verbose=False)
    assert link.trained_snr_db == (15, 25)
    assert quality(link, photo, 20) > before + 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shipped(25.5), "design_snr_db is 25.5.*-3.*25"),
        (lambda: sd.ImageLink(design_snr_db=-4, **LINEAR), "design_snr_db is -4"),
        (lambda: sd.ImageLink(design_snr_db=np.nan, **LINEAR), "design_snr_db is nan"),
        (lambda: sd.ImageLink(design_snr_db=10), "needs the link for photographs"),
        (lambda: sd.ImageLink(denoise=True), "denoise needs"),
        (lambda: sd.ImageLink(encoder=shipped(0).encoder, **LINEAR), "differ in design_snr_db"),
        (lambda: shipped(0)(np.zeros((32, 32, 3)), 1.0), "256 symbols, too few"),
        (lambda: shipped(0).refine_symbols(np.zeros((96, 96, 3)), 1.0), "no gradient"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.skipif(ON_TORCH, reason="PyTorch's compiler leaves the link out of its graph.")
def test_tensorflows_graph_is_refused_by_name():
    with pytest.raises(ValueError, match=r"outside tf\.function"):
        backend.compile_function(shipped(0), "graph")(keras.ops.zeros((96, 96, 3)), 1.0)
