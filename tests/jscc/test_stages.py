import keras
import numpy as np
import pytest
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.experiments.cddm.system import OFDM, make_channel
from sionna_diffusion.experiments.common.images import tiles_of
from tests.helpers import as_array, decibels

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
IMAGES = np.random.default_rng(0).random((8, 4, 4, 3))


def small_link():
    config.seed = 3
    network = {"num_channels": 2, "attention_levels": ()}
    equalizer = sd.CDDMEqualizer(6, (1, 1), covariance=False, network=network)
    sizes = {"tile_size": 4, "num_channels": 4, "num_blocks": 0}
    return sd.ImageLink(1 / 8, sd.RayleighFading(), equalizer=equalizer, spread=False, **sizes)


def changed(layer, other):
    return not all(map(np.array_equal, layer.get_weights(), other.get_weights()))


def test_an_interrupted_run_goes_on_at_its_stage(tmp_path):
    steps = []

    def count(*args, **kwargs):
        steps.append(None)
        if len(steps) == 4:
            raise KeyboardInterrupt

    callback = keras.callbacks.LambdaCallback(on_train_batch_end=count)
    options = {"num_steps": (3, 2, 1), "checkpoint": tmp_path / "run.npz", "callbacks": [callback]}
    link, fresh = small_link(), small_link()
    with pytest.raises(KeyboardInterrupt):
        link.fit_stages(IMAGES, **options)
    assert not changed(link, fresh)
    with pytest.raises(ValueError, match="snr_db"):
        link.fit_stages(IMAGES, 5, **options)

    assert len(link.fit_stages(IMAGES, **options)["loss"]) == 3
    assert len(steps) == 4 + 2 + 1
    assert list(tmp_path.iterdir()) == []
    assert all(changed(*(getattr(x, n) for x in (link, fresh))) for n in ("encoder", "equalizer"))
    assert (link.trained_snr_db, link.equalizer.trained_snr_db) == ((10, 10), (10, 40))


def test_the_last_stage_trains_the_decoder_alone():
    link, fresh = small_link(), small_link()
    link.fit_stages(IMAGES, num_steps=(0, 0, 2))
    names = "encoder", "equalizer", "decoder"
    assert [changed(getattr(link, n), getattr(fresh, n)) for n in names] == [False, False, True]


def test_an_untrained_equalizer_changes_nothing():
    link, outputs = small_link(), []
    for variant in (link, link.with_equalizer(None), link.with_equalizer()):
        config.seed = 1
        outputs.append(as_array(variant(IMAGES, 0.1)))
    np.testing.assert_allclose(outputs[1:], outputs[:1] * 2, atol=1e-5)
    with pytest.raises(ValueError, match="CDDMEqualizer of 6 symbols"):
        link.with_equalizer(sd.CDDMEqualizer(5))
    with pytest.raises(ValueError, match="with_equalizer"):
        link.with_equalizer(None).fit_stages(IMAGES)


def test_the_shipped_equalizer_beats_lmmse_and_runs_over_ofdm():
    link, alone = (sd.ImageLink.from_pretrained(f"cifar10-{name}") for name in ("cddm", "fading"))
    tiles = tiles_of(sd.jscc.sample_images("test"))[::4]
    x = as_array(link.encoder(tiles))
    y, h, _ = map(as_array, link.channel(x, 0.1))
    scalar = h.conj() * y / (np.abs(h) ** 2 + 0.1)
    estimates = link.equalizer(y, 0.1, h), link.equalizer.linear_estimate(y, 0.1, h), scalar
    errors = [decibels(np.abs(as_array(estimate) - x) ** 2) for estimate in estimates]
    assert errors[0] + 1.5 < errors[1] + 0.5 < errors[2]

    def mean_psnr(link):
        config.seed = 2
        return as_array(sd.jscc.psnr(tiles, link(tiles, 0.03))).mean()

    assert mean_psnr(link) > mean_psnr(alone) + 0.2
    assert 27 < mean_psnr(link.with_channel(make_channel(OFDM))) < mean_psnr(link)


def test_each_option_reaches_the_stages_that_take_it():
    def losses(**options):
        link = small_link().with_channel(None)
        return link.fit_stages(IMAGES, num_steps=(1, 1, 0), verbose=False, **options)["loss"]

    plain, changed = losses(), losses(mixed_precision=True, weighting="noise")
    assert changed[0] != plain[0]
    assert changed[0] == pytest.approx(plain[0], rel=0.02)
    assert changed[1] != pytest.approx(plain[1], rel=0.02)
