import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.channel import AWGN

import sionna_diffusion as sd
from sionna_diffusion import jscc
from sionna_diffusion.experiments.common.images import tiles_of
from sionna_diffusion.jscc._compression import compress
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._pictures import from_tiles, to_tiles
from tests.helpers import as_array, as_tensor, complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
SMALL = {"tile_size": 8, "num_channels": 16, "num_blocks": 1}


@pytest.fixture(scope="module")
def tiles():
    return tiles_of(jscc.sample_images("test"))


def mean_psnr(link, images, no=0.1):
    return as_array(jscc.psnr(images, link(images, no))).mean()


@given(st.integers(1, 20), st.integers(1, 20), st.floats(0.01, 0.6))
def test_any_size_and_ratio_gives_packets_of_unit_power(height, width, ratio):
    link, images = (
        sd.ImageLink(ratio, **SMALL),
        np.random.default_rng(0).random((2, height, width, 3)),
    )
    assert link.bandwidth_ratio == round(192 * ratio) / 192
    x = as_array(link.encoder(images))
    assert x.shape == (2, -(-height // 8) * -(-width // 8) * round(192 * ratio))
    packets = x.reshape(-1, link.encoder.symbols_per_tile)
    np.testing.assert_allclose(np.mean(np.abs(packets) ** 2, -1), 1, rtol=1e-5)
    received = as_array(link(images, 0.0))
    np.testing.assert_allclose(
        as_array(link.decoder(x, 0.0, size=(height, width))), received, atol=1e-5
    )
    restored = from_tiles(to_tiles(as_tensor(images), 8), height, width)
    np.testing.assert_allclose(as_array(restored), images, atol=1e-7)


def test_a_known_gain_is_undone():
    link, images = sd.ImageLink(**SMALL), np.random.default_rng(0).random((2, 8, 16, 3))
    h = as_tensor(complex_normal((2, 2, 16)))
    faded = link.with_channel(lambda x, no: (h * x, h))
    np.testing.assert_allclose(as_array(faded(images, 0.0)), as_array(link(images, 0.0)), atol=1e-4)


def test_a_passband_in_pieces_gives_the_same_picture(monkeypatch):
    channel = sd.PassbandChannel(sd.PassbandModulator(), sd.Clipper(2.0))
    link, images = (
        sd.ImageLink(1 / 12, channel, **SMALL),
        np.random.default_rng(0).random((2, 8, 40, 3)),
    )
    whole = as_array(link(images, 0.0))
    monkeypatch.setattr(jscc._chain, "_PACKETS_AT_A_TIME", 2)
    np.testing.assert_allclose(as_array(link(images, 0.0)), whole, atol=1e-4)


def test_the_shipped_links(tiles):
    plain, clipped = (
        sd.ImageLink.from_pretrained(f"cifar10-{name}") for name in ("awgn", "clipped")
    )
    by_snr = [mean_psnr(plain, tiles, no) for no in (1.0, 0.1, 0.01)]
    assert 22 < by_snr[0] < by_snr[1] - 3 < by_snr[2] - 4
    assert by_snr[1] > 30
    for channel in (AWGN(), sd.PassbandChannel(sd.PassbandModulator())):
        assert mean_psnr(plain.with_channel(channel), tiles) == pytest.approx(by_snr[1], abs=0.1)
    not_retrained = mean_psnr(plain.with_channel(clipped.channel), tiles)
    assert not_retrained + 1 < mean_psnr(clipped, tiles) < by_snr[1]
    peaks = as_array(sd.papr_db(clipped.channel.transmit(clipped.encoder(tiles))))
    assert np.percentile(peaks, 95) < 6


@pytest.mark.parametrize(
    ("loss", "measure", "gain", "mixed_precision"),
    [("psnr", jscc.psnr, 2, True), ("ms-ssim", jscc.ms_ssim, 0.1, False)],
)
def test_training_gains_on_other_images(loss, measure, gain, mixed_precision, tiles):
    link, unseen = sd.ImageLink(tile_size=12, num_channels=8, num_blocks=0), tiles[:20]
    before = as_array(measure(unseen, link(unseen, 0.1))).mean()
    options = {"num_steps": 40, "learning_rate": 0.03, "mixed_precision": mixed_precision}
    link.fit_images(jscc.sample_images("train"), loss=loss, **options)
    assert as_array(measure(unseen, link(unseen, 0.1))).mean() > before + gain
    assert link.trained_snr_db == (10, 10)


def test_the_papr_loss_lowers_the_papr(tiles):
    channel = sd.PassbandChannel(
        sd.PassbandModulator("ifdma", fft_size=32, samples_per_symbol=5, carrier_frequency=12e6)
    )
    link, images = sd.ImageLink(1 / 12, channel, **SMALL | {"num_blocks": 0}), tiles[:50, :8, :8]

    def papr():
        return float(sd.waveform.papr_loss(channel.transmit(as_array(link.encoder(images)))))

    before = papr()
    link.fit_images(images, loss="mse", papr_weight=1.0, num_steps=30, learning_rate=0.02)
    assert papr() < 0.85 * before


def test_only_a_layer_is_saved_as_the_channel(tmp_path):
    link = sd.ImageLink(1 / 12, AWGN(), **SMALL)
    with pytest.raises(ValueError, match=r"AWGN, which cannot be saved.*with_channel"):
        link.save(tmp_path / "link.keras")
    assert list(tmp_path.iterdir()) == []
    link.with_channel(sd.PassbandChannel(sd.PassbandModulator(), sd.Clipper(3))).save(
        tmp_path / "link.keras"
    )
    assert keras.saving.load_model(tmp_path / "link.keras").channel.clipper.ratio == 3


def test_crops_cover_every_place_and_fill_small_images():
    ramp = np.arange(3 * 5 * 3, dtype=np.uint8).reshape(3, 5, 3)
    drawn = Crops([ramp, np.ones((1, 1, 3))], 2).draw(np.random.default_rng(0), 500)
    assert len(np.unique(np.rint(255 * drawn), axis=0)) == 2 * 4 * 2 + 1


@pytest.mark.parametrize("codec", ["avif", "hevc", "webp", "jpeg2000"])
def test_a_codec_fills_its_budget(codec, tiles):
    (small, poor), (large, good) = (compress(tiles[47], codec, budget) for budget in (80, 240))
    assert 60 < len(small) <= 80
    assert 200 < len(large) <= 240
    assert 20 < float(jscc.psnr(tiles[47], poor)) < float(jscc.psnr(tiles[47], good)) - 2


def test_the_digital_link_stays_under_capacity_and_falls_off_a_cliff(tiles):
    link = jscc.DigitalImageLink("webp", design_snr_db=10)
    mode = link.mode(32, 32, 0.1)
    assert 2 <= mode.k / mode.num_symbols < np.log2(11)
    expected = [compress(tile, "webp", mode.k // 8)[1] / 255 for tile in tiles[:3]]
    np.testing.assert_allclose(link(tiles[:3], 0.05), expected, atol=1e-6)
    assert (link(tiles[:3], 0.3) == 0.5).all()
    assert (jscc.DigitalImageLink("webp")(tiles[:3], 10.0) == 0.5).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda link: link(np.full((8, 8, 3), 200.0), 0.1),
            "from 200 to 200; use floats from 0 to 1",
        ),
        (lambda link: link(np.zeros((3, 8, 8)), 0.1), r"\(3, 8, 8\); use real"),
        (lambda link: link.decoder(np.ones(32), 0.1), "32 values.*16"),
        (
            lambda link: link.with_channel(lambda x, no: x[..., 1:])(np.zeros((8, 8, 3)), 0),
            "channel returned",
        ),
        (lambda link: link.fit_images("photos"), "read_images"),
        (lambda link: link.fit_images([np.full((8, 8, 3), np.nan)]), r"images\[0\] runs from nan"),
        (lambda link: link.fit_images(np.zeros((1, 8, 8, 3)), papr_weight=1), "PassbandChannel"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sd.ImageLink(**SMALL))


@pytest.mark.slow
def test_stripes_unlike_any_training_image_do_not_overflow_the_network():
    stripes = np.stack([np.indices((32, 32, 3))[axis] // k % 2 for axis in (0, 1) for k in (1, 2)])
    link, options = (
        sd.ImageLink.from_pretrained("cifar10-awgn"),
        {"batch_size": 8, "verbose": False},
    )
    history = link.fit_images(stripes.astype(float), 20, loss="mse", num_steps=2, **options)
    assert history["loss"][0] < 1e6  # Unbounded, the decoder's values reach 1e27.
    assert all(np.isfinite(weight).all() for weight in link.get_weights())
