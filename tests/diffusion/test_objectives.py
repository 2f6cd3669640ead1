"""Each objective against its optimum on a Gaussian source, whose denoiser is x / (1 + sigma^2)."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import digamma

import sionna_diffusion as sd
from sionna_diffusion.diffusion import Objective, fit_denoiser, log_uniform_levels, uniform_steps
from sionna_diffusion.nearfield._refiner_fit import DEFAULT_OBJECTIVE
from sionna_diffusion.receivers._cddm._block_data import block_objective
from tests.helpers import as_array, complex_normal, qam_points

STEPS = np.array([0.3, 0.7, 2.0])
LEVELS = uniform_steps(STEPS)


def over_steps(function):
    return np.mean(function(STEPS**2))


def in_fading(function):
    """The mean of ``function(level^2, |h|^2)``."""
    return np.mean([quad(lambda g, v=v: function(v, g) * np.exp(-g), 0, 50)[0] for v in STEPS**2])


def refiners_optimum():
    def logarithm(log_sigma):
        return np.log(2 / (1 + np.exp(-2 * log_sigma)))

    bounds = np.log([0.02, 20])
    mean = 0.4 * quad(logarithm, *bounds)[0] / np.ptp(bounds) + 0.6 * logarithm(np.log(157.41))
    return mean + digamma(4) - np.log(4)  # Of the mean of eight squares.


OPTIMA = {
    "signal": (Objective(LEVELS), over_steps(lambda v: v / (1 + v))),
    "noise": (Objective(LEVELS, "noise"), over_steps(lambda v: 1 / (1 + v))),
    "own weights": (Objective(LEVELS, weighting=np.square), over_steps(lambda v: v * v / (1 + v))),
    "receiver": (Objective(log_uniform_levels(0.03, 30), weighting="relative"), 1.0),
    "equalizer": (block_objective(sd.diffusion.linear_schedule(), (0, 40), 0.5, "mse"), 1.0),
    "refiner": (DEFAULT_OBJECTIVE, refiners_optimum()),
    "CDDM (25)": (Objective(LEVELS, "noise", fading_share=1), in_fading(lambda v, g: g / (g + v))),
    "CDDM (22)": (
        Objective(LEVELS, "noise", "coloured", fading_share=1),
        in_fading(lambda v, g: g / (g + v) ** 2 * g / (g + v)),
    ),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_wiener_filter_reaches_the_closed_form_and_others_do_worse(name):
    objective, optimum = OPTIMA[name]
    rng = np.random.default_rng(0)
    x0, x, sigma, weights = objective.draw(rng, rng.standard_normal((100_000, 4, 2)))
    best, *others = (
        float(objective.loss(x / (1 + caution * sigma**2), x0, weights))
        for caution in (1, 0.7, 1.4)
    )
    assert best == pytest.approx(optimum, rel=0.02, abs=0.01)
    assert best < min(others)


@given(st.floats(0.01, 100), st.floats(0, 1), st.sampled_from(["signal", "noise"]))
def test_the_noise_has_the_level_that_the_denoiser_is_told(level, share, prediction):
    objective = Objective(uniform_steps([level]), prediction, "relative", fading_share=share)
    x0, x, sigma, weights = objective.draw(np.random.default_rng(0), np.ones((500, 10, 2)))
    assert np.std((x - x0) / sigma) == pytest.approx(1, abs=0.03)
    assert np.isfinite(weights).all()


class Linear(keras.Layer):
    def __init__(self):
        super().__init__()
        self.gains = self.add_weight(shape=(2,), initializer="zeros")

    def call(self, x, sigma, conditioning):
        return self.gains[0] * x + self.gains[1] * conditioning


def test_a_denoiser_learns_to_weigh_its_input_against_its_conditioning():
    samples, noise = np.random.default_rng(0).standard_normal((2, 20_000, 1))
    denoiser, objective = Linear(), Objective(uniform_steps([0.5]), "noise")
    options = {"num_steps": 200, "learning_rate": 0.05, "verbose": False}
    history = fit_denoiser(denoiser, samples, objective, conditioning=samples + noise, **options)
    # The precisions of the source, of x and of the conditioning are 1, 4 and 1.
    np.testing.assert_allclose(as_array(denoiser.gains), [4 / 6, 1 / 6], atol=0.02)
    assert history["loss"][-1] == pytest.approx(4 / 6, rel=0.03)


def test_the_published_objective_is_that_of_each_layers_schedule():
    # An untrained layer is the Wiener filter, so its first loss is the optimum above.
    options = {"objective": "published", "num_steps": 1, "batch_size": 20_000, "verbose": False}
    receiver = sd.DiffusionReceiver(schedule=STEPS)
    loss = receiver.fit_source(complex_normal(20_000), **options)["loss"][0]
    assert loss == pytest.approx(over_steps(lambda v: 0.5 / (0.5 + v)), rel=0.03)
    assert receiver.trained_snr_db == pytest.approx(10 * np.log10(0.5 / STEPS[[2, 0]] ** 2))
    network = {"num_channels": 2, "attention_levels": ()}
    equalizer = sd.CDDMEqualizer(2, schedule=STEPS, covariance=False, network=network)
    for weighting, name in (("mse", "CDDM (25)"), ("coloured", "CDDM (22)")):
        blocks = complex_normal((20_000, 2))
        history = equalizer.fit_source(blocks, fading_share=1, weighting=weighting, **options)
        assert history["loss"][0] == pytest.approx(OPTIMA[name][1], rel=0.04)


def test_a_run_does_not_resume_under_another_objective(tmp_path):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    options = {"conditioning": np.ones((2, 1)), "num_steps": 1, "checkpoint": tmp_path / "run.npz"}
    stop = keras.callbacks.LambdaCallback(on_epoch_end=interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_denoiser(Linear(), [[1], [-1]], Objective(LEVELS), callbacks=[stop], **options)
    with pytest.raises(ValueError, match="objective"):
        fit_denoiser(Linear(), [[1], [-1]], Objective(LEVELS, weighting="relative"), **options)


def fit(samples=((1,), (-1,)), objective=OPTIMA["noise"][0], **options):
    fit_denoiser(keras.layers.Dense(1), samples, objective, num_steps=1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Objective(STEPS), r"use sd.diffusion.uniform_steps\(schedule\)"),
        (lambda: Objective(LEVELS, "epsilon"), "use one of 'signal', 'noise'"),
        (lambda: log_uniform_levels(2, 1), "high is 1"),
        (lambda: fit(objective=Objective(lambda rng, n: np.zeros(n))), "positive noise levels"),
        (lambda: fit(objective="noise"), "use a sd.diffusion.Objective"),
        (lambda: fit([[1j], [1]]), "real and imaginary parts"),
        (lambda: fit(conditioning=np.ones((3, 1))), "one for each sample"),
        (lambda: fit(conditioning=np.ones((2, 1))), "no third input"),
        (lambda: sd.DiffusionReceiver().fit_source([1, -1], objective="ddpm"), "use 'published'"),
        (
            lambda: sd.DiffusionReceiver().fit_source(qam_points(2), 5, objective="published"),
            "snr_db is given, but the objective sets that",
        ),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
