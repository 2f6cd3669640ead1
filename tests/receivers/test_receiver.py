import warnings

import numpy as np
import pytest
from sionna.phy.mapping import Constellation

import sionna_diffusion as sd
from sionna_diffusion.experiments.receiver.system import draw_symbols, source_points
from tests.helpers import as_array, complex_normal, qam_points


def db(value):
    return 10 * np.log10(float(as_array(value)))


def transmit(points, count, no):
    x = np.random.default_rng(1).choice(points, count)
    return x, x + complex_normal(count, no)


@pytest.mark.filterwarnings("ignore:.*untrained")
def test_untrained_it_is_the_lmmse_estimate():
    y, h = complex_normal(50), complex_normal(50, seed=1)
    x_hat = sd.DiffusionReceiver()(y, 0.3, h, err_var=0.1)
    np.testing.assert_allclose(as_array(x_hat), h.conj() * y / (abs(h) ** 2 + 0.4), atol=1e-5)


def test_with_a_constellation_it_applies_bayes_rule_at_any_power_and_path_loss():
    points, y, h = 3 * qam_points(4), complex_normal(20_000, 9), complex_normal(20_000, seed=1)
    weights = np.exp(-(abs(y[:, None] - h[:, None] * points) ** 2) / (2.0 + 9 * 0.1))
    receiver = sd.DiffusionReceiver(constellation=points)
    for loss in (1, 1e-6):
        x_hat = as_array(receiver(y * loss, 2.0 * loss**2, h * loss, 0.1 * loss**2))
        np.testing.assert_allclose(x_hat, weights @ points / weights.sum(1), atol=1e-4)


def test_a_posterior_sample_has_twice_the_least_error():
    x, y = transmit(qam_points(4), 20_000, 0.3)
    mean = sd.DiffusionReceiver(constellation=Constellation("qam", 4))
    limit = db(sd.evaluation.mmse(qam_points(4), -10 * np.log10(0.3)))
    assert db(sd.evaluation.mse(x, mean(y, 0.3))) == pytest.approx(limit, abs=0.1)
    sample = mean.with_sampler("ddpm")(y, 0.3)
    assert db(sd.evaluation.mse(x, sample)) == pytest.approx(limit + 3.01, abs=0.15)


def test_the_published_start_forgets_even_a_clean_symbol():
    x, y = transmit(qam_points(4), 10_000, 0.01)
    published = sd.DiffusionReceiver("ddpm", start="last", constellation=qam_points(4))
    x_hat = as_array(published(y, 0.01))
    assert db(sd.evaluation.mse(x, x_hat)) == pytest.approx(-1.5, abs=0.2)
    assert np.mean(abs(x - x_hat) > 0.1) == pytest.approx(0.79, abs=0.02)


def test_the_trajectory_runs_from_y_to_the_output():
    y = complex_normal((2, 5))
    receiver = sd.DiffusionReceiver("ddim", 4, "last", qam_points(2))
    states = as_array(receiver.trajectory(y, 0.1))
    assert states.shape == (5, 2, 5)
    np.testing.assert_allclose(states[0], y, atol=1e-6)
    np.testing.assert_allclose(states[-1], as_array(receiver(y, 0.1)), atol=1e-6)


@pytest.mark.parametrize("snr_db", [-10, 0, 10])
def test_the_shipped_receiver_is_at_the_limit(snr_db):
    x, no = draw_symbols("swiss roll", 100_000), 10 ** (-snr_db / 10)
    x_hat = sd.DiffusionReceiver.from_pretrained("swiss-roll")(x + complex_normal(len(x), no), no)
    limit = db(sd.evaluation.mmse(source_points("swiss roll"), snr_db))
    assert db(sd.evaluation.mse(x, x_hat)) == pytest.approx(limit, abs=0.1)


def test_a_short_fit_beats_lmmse_on_a_source_of_any_power_and_mean():
    points, receiver = 40 + 100 * qam_points(2), sd.DiffusionReceiver()
    history = receiver.fit_source(
        lambda count: np.resize(points, count),
        (0, 12),
        num_steps=200,
        batch_size=128,
        verbose=False,
    )
    assert history["loss"][1] < history["loss"][0]
    assert receiver.trained_snr_db == (0, 12)
    x, y = transmit(points, 5000, 1500)
    assert db(sd.evaluation.mse(x, receiver(y, 1500))) < db(1 / (1 / 1e4 + 1 / 1500)) - 3


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([1, np.inf], {}, r"samples holds inf at index \(1,\)"),
        ([], {}, "samples is empty"),
        ("data.npy", {}, "use numbers"),
        (np.zeros(9), {}, "two different values"),
        ([1, -1], {"snr_db": (10, 0)}, r"\(lowest, highest\)"),
        ([1, -1], {"num_steps": 0}, "num_steps is 0"),
    ],
)
def test_unusable_training_input_is_refused(samples, options, message):
    with pytest.raises(ValueError, match=message):
        sd.DiffusionReceiver().fit_source(samples, **options)


def test_an_exact_receiver_has_nothing_to_learn():
    with pytest.raises(ValueError, match="denoiser is exact"):
        sd.DiffusionReceiver(constellation=[1, -1]).fit_source([1, -1])


def test_the_published_chain_has_no_range_of_snrs_to_leave():
    published = sd.DiffusionReceiver.from_pretrained("swiss-roll").with_sampler("ddpm", 2, "last")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*outside its trained range")
        assert np.isfinite(as_array(published([1j], 1e-9))).all()
