import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import AWGN

import sionna_diffusion as sd
from sionna_diffusion.evaluation import exact_mutual_information
from tests.helpers import as_array, qam_points


def test_on_awgn_it_reaches_maxwell_boltzmann_with_uniform_signs():
    snr_dbs = np.array([0, 10])
    found = sd.DiffusionShaper(sd.DiffusionDemapper("qam", 6), num_samples=2**14)(
        10 ** (-snr_dbs / 10)
    )
    for probabilities, snr_db, expected in zip(found, snr_dbs, [1.0000, 3.4520], strict=True):
        rate = exact_mutual_information(qam_points(6), snr_db, probabilities)
        assert rate == pytest.approx(expected, abs=0.005)
        np.testing.assert_allclose(probabilities, np.tile(probabilities[:16], 4), rtol=1e-6)


def test_through_an_amplifier_it_beats_the_best_maxwell_boltzmann(tmp_path):
    amplifier, awgn, demapper = sd.RappAmplifier(3.0), AWGN(), sd.DiffusionDemapper("qam", 6)
    demapper.fit_link(
        lambda x, no: awgn(amplifier(x), no), 10, shape=(4096,), num_symbols=1, num_steps=5
    )

    def rate(probabilities):
        sent = as_array(amplifier(sd.ShapedConstellation("qam", 6, probabilities).points))
        return exact_mutual_information(
            sent, 10 + 10 * np.log10(probabilities @ abs(sent) ** 2), probabilities
        )

    ours = rate(sd.DiffusionShaper(demapper, num_samples=2**15)(0.1))
    assert ours > rate(sd.maxwell_boltzmann(6, 10, distort=amplifier)) + 0.005
    assert ours < rate(sd.blahut_arimoto(6, 10, distort=amplifier)) + 1e-3

    demapper.save(tmp_path / "demapper.keras")
    loaded = keras.saving.load_model(tmp_path / "demapper.keras")
    with pytest.raises(ValueError, match="Give DiffusionShaper that link"):
        sd.DiffusionShaper(loaded, num_samples=500)(0.1)


def test_the_seed_reproduces_it():
    shaper, results = sd.DiffusionShaper(sd.DiffusionDemapper("qam", 4), num_samples=500), []
    for config.seed in (1, 1, 2):
        results.append(shaper(0.1))
    assert np.array_equal(results[0], results[1])
    assert not np.array_equal(results[0], results[2])


def test_the_published_algorithms_move_probability_outward_and_lose_the_symbol():
    shaper = sd.DiffusionShaper(sd.DiffusionDemapper("qam", 6), "published", num_samples=4000)
    assert shaper(10.0) @ abs(qam_points(6)) ** 2 == pytest.approx(1.48, abs=0.04)
    sent = np.arange(2048) % 64
    assert 0.03 < np.mean(shaper.reconstruct(qam_points(6)[sent]) == sent) < 0.15


def test_wrong_arguments_are_named():
    demapper = sd.DiffusionDemapper("qam", 4)
    with pytest.raises(ValueError, match="demapper is a str"):
        sd.DiffusionShaper("qam")
    with pytest.raises(ValueError, match="from 1 to 8388608"):
        sd.DiffusionShaper(demapper, num_samples=10**9)
    with pytest.raises(ValueError, match="no is -10"):
        sd.DiffusionShaper(demapper)(-10)
