"""The adaptive link as a whole, untrained and as it is shipped."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion import jscc
from sionna_diffusion.core._backend import backend
from sionna_diffusion.jscc._adaptive import _windows
from tests.helpers import as_array, as_tensor, complex_normal, gradients

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")
LINEAR = {"architecture": "adaptive", "num_channels": 2, "num_blocks": 0}


@pytest.fixture(scope="module")
def photo():
    return jscc.sample_images("test")[0][:256, 96:352]


@pytest.fixture(scope="module")
def shipped():
    return sd.ImageLink.from_pretrained("photo-awgn")


def quality(link, image, no=0.1):
    with backend.no_gradients():
        return as_array(jscc.psnr(image, link(image, no))).mean()


@settings(max_examples=6)
@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([1 / 48, 0.05, 1 / 6]))
def test_the_symbols_hold_all_that_the_decoder_needs_and_have_unit_power(height, width, ratio):
    rng, shape = np.random.default_rng(0), (height, width, 3)
    images = np.stack([rng.random(shape), np.zeros(shape), np.full(shape, 0.5), np.ones(shape)])
    sender, receiver = (sd.ImageLink(ratio, **LINEAR) for _ in range(2))
    x = as_array(sender.encoder(images))
    assert x.shape == (4, -(-height // 32) * -(-width // 32) * round(3072 * ratio))
    np.testing.assert_allclose(np.mean(np.abs(x) ** 2, -1), 1, rtol=1e-5)
    received = as_array(receiver.decoder(x, 0.0, size=(height, width)))
    np.testing.assert_allclose(received[1:], images[1:], atol=5e-3)
    assert np.mean((received[0] - images[0]) ** 2) <= np.var(images[0]) + 1e-3


def test_a_blank_half_lends_its_symbols_to_the_busy_one(photo):
    link, busy = sd.ImageLink(**LINEAR), photo[:128, :128]
    padded = np.concatenate([busy, np.full_like(busy, 128)])
    assert float(jscc.psnr(busy, as_array(link(padded, 0.1))[:128])) > quality(link, busy) + 1.5


def test_the_shipped_link_from_0_to_20_db(shipped, photo):
    by_snr = [quality(shipped, photo, no) for no in (1.0, 0.316, 0.1, 0.01)]
    assert by_snr[0] > 22
    assert (np.diff(by_snr) > 1.5).all()
    assert by_snr[2] > quality(sd.ImageLink.from_pretrained("cifar10-awgn"), photo) + 1
    assert by_snr[2] > quality(sd.ImageLink(**LINEAR), photo) + 0.3


def test_there_are_no_seams(shipped, photo):
    errors = as_array(shipped(photo, 0.316)) - photo / 255
    for axis in (0, 1):
        jumps = np.mean(np.diff(errors, axis=axis) ** 2, (1 - axis, 2))
        assert jumps[31::32].mean() < 1.3 * jumps.mean()


def test_one_set_of_weights_serves_all_ratios(shipped, photo):
    low, high = (
        quality(sd.ImageLink.from_pretrained("photo-awgn", bandwidth_ratio=ratio), photo)
        for ratio in (1 / 48, 1 / 6)
    )
    assert 27 < low < quality(shipped, photo) - 4 < high - 6


def test_packets_have_equal_power_and_lose_little_to_clipping(shipped, photo):
    link = sd.ImageLink.from_pretrained("photo-clipped")
    packets = as_array(link.encoder(photo)).reshape(-1, 256)
    assert np.std(np.mean(np.abs(packets) ** 2, 1)) < 0.2
    assert as_array(sd.papr_db(link.channel.transmit(packets))).max() < 6
    assert 0 < quality(shipped, photo) - quality(link, photo) < 0.8


def test_in_fading_the_gains_help_but_no_more_than_capacity_allows(photo):
    photo = np.stack([photo[:128]] * 8)  # A few wrong digits sway one picture by half a dB.
    told, not_told = (
        quality(sd.ImageLink(1 / 12, sd.RayleighFading(), use_gains=use, **LINEAR), photo)
        for use in (True, False)
    )
    # At 10 dB the MMSE equalizer leaves 6.0 dB, and AWGN of 8.1 dB has the fading's capacity.
    link = sd.ImageLink(**LINEAR)
    assert not_told == pytest.approx(quality(link, photo, 10**-0.6), abs=0.4)
    assert not_told + 0.4 < told < quality(link, photo, 10**-0.81)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gain_db"), [("photo-cddm", 0.15), ("photo-clipped", 0.2)])
def test_denoising_beats_the_linear_receiver_and_the_plain_link(name, gain_db, photo):
    link = sd.ImageLink.from_pretrained(name)
    options = {"bandwidth_ratio": link.bandwidth_ratio, "channel": link.channel}
    rivals = [
        sd.ImageLink.from_pretrained("photo-awgn", use_gains=x, **options) for x in (True, False)
    ]
    found = []
    for each in (link, *rivals):
        config.seed = 1
        found.append(quality(each, np.stack([photo] * 3), 0.01))
    assert found[0] > max(found[1], found[2] + gain_db)


def test_pure_noise_decodes_to_a_picture(shipped):
    received = as_array(shipped.decoder(complex_normal((3, 1024), 100), 1e-3, size=(64, 64)))
    assert ((received >= 0) & (received <= 1)).all()


@pytest.mark.parametrize("no", [0.0, 0.1, 1e3])
def test_gradients_are_finite_and_reach_both_ends(no, photo):
    link, images = sd.ImageLink(**LINEAR), as_tensor([photo[:32, :64] / 255, np.zeros((32, 64, 3))])
    ends = link.encoder._codec._sender, link.decoder._codec._receiver._restorer
    exits = [end._network._exit.kernel for end in ends]
    found = gradients(lambda x: ops.mean(ops.square(link(x, no) - x)), [images], exits)
    assert all(np.isfinite(gradient).all() and (no > 1 or gradient.any()) for gradient in found)


def test_training_learns_classes_and_keeps_them_afterwards(photo):
    link, images = sd.ImageLink(**LINEAR), jscc.sample_images("train")
    before = quality(link, photo)
    link.fit_images(images, num_steps=1, batch_size=288, learning_rate=1e-5, verbose=False)
    tables = [as_array(end.non_trainable_weights[0]) for end in (link.encoder, link.decoder)]
    np.testing.assert_array_equal(*tables)
    assert not np.array_equal(tables[0], sd.ImageLink(**LINEAR).encoder.non_trainable_weights[0])
    assert quality(link, photo) > before - 2
    link.fit_images([photo], num_steps=1, verbose=False)
    np.testing.assert_array_equal(as_array(link.encoder.non_trainable_weights[0]), tables[0])


def test_windows_give_the_same_picture_and_show_progress(shipped, monkeypatch, capsys):
    image = jscc.sample_images("test")[0][:64, :448]

    def sent_and_received():
        with backend.no_gradients():
            x = as_array(shipped.encoder(image))
            return x, as_array(shipped.decoder(x, 0.1, size=image.shape[:2]))

    whole = sent_and_received()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_windows, "_SIDE", 4)
    for ours, expected in zip(sent_and_received(), whole, strict=True):
        np.testing.assert_allclose(ours, expected, atol=2e-3)
    assert all(map(capsys.readouterr().err.__contains__, ("Encoding", "Decoding")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.ImageLink(1 / 100, **LINEAR), "at least 40/3072"),
        (lambda: sd.ImageLink(encoder=jscc.ImageEncoder(**LINEAR)), "'adaptive' needs both"),
        (lambda: sd.ImageLink(tile_size=64, **LINEAR), "tile_size=32"),
        (lambda: sd.ImageLink(**LINEAR).with_equalizer(), "CDDMEqualizer cannot"),
        (lambda: sd.ImageLink(**LINEAR)(np.zeros((1, 70_000, 3)), 0.1), "width is 70000.*65536"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
