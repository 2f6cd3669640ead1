import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sionna_diffusion as sd
from sionna_diffusion.receivers._cddm._block_data import BlockData, block_objective
from sionna_diffusion.receivers._cddm._gaussian_prior import GaussianPrior
from tests.helpers import Compiled, as_array, as_tensor, complex_normal, decibels

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
TINY = {"network": {"num_channels": 8, "attention_levels": ()}}
LENGTH = 32
LAGS = np.arange(LENGTH)[:, None] - np.arange(LENGTH)
COVARIANCE = 3 * 0.95 ** np.abs(LAGS) * np.exp(0.3j * LAGS)


def gaussian_blocks(count, seed=0):
    return complex_normal((count, LENGTH), seed=seed) @ np.linalg.cholesky(COVARIANCE).T


def exact_lmmse(z, variance, covariance=COVARIANCE):
    matrices = covariance + variance[..., None] * np.eye(len(covariance))
    return np.linalg.solve(matrices, z[..., None])[..., 0] @ covariance.T


@pytest.fixture(scope="module")
def fitted():
    equalizer = sd.CDDMEqualizer(LENGTH, **TINY)
    equalizer.fit_source(gaussian_blocks, num_steps=5, verbose=False)
    return equalizer


@pytest.mark.parametrize("h", [None, np.array([0.2j, 1 - 1j, 0.0])])
def test_equalizing_and_diffusing_have_the_moments_of_proposition_1(h):
    equalizer, x, count = sd.CDDMEqualizer(3, **TINY), np.array([1, 1j, -1 - 1j]), 40_000
    no = sd.diffusion.linear_schedule()[92] ** 2
    gains = None if h is None else np.tile(h, (count, 1))
    signal = 1 if h is None else np.abs(h) ** 2 / (np.abs(h) ** 2 + no)
    noise = np.ones(3) if h is None else np.abs(h) / (np.abs(h) ** 2 + no)
    y = x * (1 if h is None else h) + complex_normal((count, 3), no)
    for samples in (
        as_array(equalizer.normalize(y, no, gains)),
        as_array(equalizer.diffuse(np.tile(x, (count, 1)), 93, no, gains)),
    ):
        np.testing.assert_allclose(samples.mean(0), signal * x / np.sqrt(1 + no), atol=0.006)
        np.testing.assert_allclose(samples.var(0), no / (1 + no) * noise**2, rtol=0.02, atol=2e-4)


def test_the_matched_steps_are_the_papers():
    no = 10 ** (-np.array([5, 7, 8, 10, 15, 20]) / 10)
    free, capped = (sd.CDDMEqualizer(2, max_step=cap, **TINY) for cap in (None, 93))
    assert as_array(free.matched_step(no)).tolist() == [162, 131, 117, 93, 52, 27]
    assert as_array(capped.matched_step(no)).tolist() == [93, 93, 93, 93, 52, 27]


@settings(max_examples=6)
@given(st.integers(1, 20), st.sampled_from([None, (2, 3), (5, 5)]), st.booleans())
def test_untrained_it_is_the_mmse_equalizer(length, shape, covariance):
    y, h = complex_normal((2, length)), complex_normal((2, length), seed=1)
    x_hat = sd.CDDMEqualizer(length, shape, covariance=covariance, **TINY)(y, 0.2, h, 0.1)
    np.testing.assert_allclose(as_array(x_hat), h.conj() * y / (np.abs(h) ** 2 + 0.3), atol=1e-5)


@pytest.mark.parametrize("no", [1.0, 0.03])
@pytest.mark.parametrize("channel", ["awgn", "fading", "estimated"])
def test_a_gaussian_source_gets_its_lmmse_estimate(fitted, channel, no):
    x = gaussian_blocks(500, seed=5)
    y, h, err_var = map(as_array, sd.RayleighFading(0.3 * (channel == "estimated"))(x, no))
    if channel == "awgn":
        y, h = x + complex_normal(x.shape, no, seed=6), np.ones(x.shape)
    best = exact_lmmse(y / h, (no + 3 * err_var) / np.abs(h) ** 2)
    for estimate in (fitted, fitted.linear_estimate):
        error = as_array(estimate(y, no, h, err_var)) - x
        assert decibels(np.abs(error) ** 2) == pytest.approx(
            decibels(np.abs(best - x) ** 2), abs=0.05
        )


@pytest.mark.parametrize("coherence", [1, 16])
@pytest.mark.parametrize("source", ["smooth", "low rank", "half white", "repeated"])
def test_message_passing_reaches_the_exact_solution(source, coherence):
    rng, size = np.random.default_rng(0), 128
    smooth = 0.99 ** np.abs(np.arange(size)[:, None] - np.arange(size))
    factor = {
        "smooth": np.linalg.cholesky(smooth),
        "low rank": rng.normal(size=(size, size // 4)) / np.sqrt(size / 4),
        "half white": np.where(
            np.arange(size)[:, None] < 64, np.linalg.cholesky(smooth), np.eye(size)
        ),
        "repeated": np.repeat(np.eye(size // 2), 2, 0),
    }[source]
    x = rng.normal(size=(20_200, factor.shape[1])) @ factor.T
    prior, x = GaussianPrior(*map(as_tensor, GaussianPrior.fit(x[200:], True))), x[:200]
    for no in (0.3, 0.01):
        variance = no / np.repeat(rng.exponential(size=(200, size // coherence)), coherence, 1)
        z = x + np.sqrt(variance) * rng.normal(size=x.shape)
        found = as_array(prior.estimate(as_tensor(z), as_tensor(variance))[0])
        best = exact_lmmse(z, variance, factor @ factor.T)
        loss = decibels((found - x) ** 2) - decibels((best - x) ** 2)
        assert -0.05 < loss < (0.1 if coherence == 1 else 1.0)


def test_few_blocks_fake_no_structure():
    equalizer, x = sd.CDDMEqualizer(LENGTH, **TINY), complex_normal((500, LENGTH), seed=1)
    equalizer.fit_source(complex_normal((60, LENGTH)), num_steps=1, verbose=False)
    error = as_array(equalizer(x + complex_normal(x.shape, 0.1, seed=2), 0.1)) - x
    assert decibels(np.abs(error) ** 2) < decibels(0.1 / 1.1) + 0.2


def test_the_network_gains_where_lmmse_cannot():
    def blocks(count, seed=0):
        """White, but each block has its power in a random half."""
        is_first = np.random.default_rng(seed).random((count, 1)) < 0.5
        return complex_normal((count, 16), 2.0, seed + 1) * (is_first == (np.arange(16) < 8))

    equalizer, x = sd.CDDMEqualizer(16, (2, 8), **TINY), blocks(500, seed=5)
    equalizer.fit_source(blocks(3000), 5, num_steps=100, learning_rate=0.02, verbose=False)
    y = x + complex_normal(x.shape, 0.316, seed=9)
    ours, linear = (
        decibels(np.abs(as_array(f(y, 0.316)) - x) ** 2)
        for f in (equalizer, equalizer.linear_estimate)
    )
    knowing_the_half = decibels(0.5 * 2 * 0.316 / 2.316)
    assert knowing_the_half - 0.1 < ours < linear - 1


@pytest.mark.parametrize("is_compiled", [False, True])
def test_the_published_sampler_is_algorithm_2(is_compiled):
    schedule, no = sd.diffusion.linear_schedule(40, 1e-3, 0.05), np.array([0.02, 0.9])
    y, h = complex_normal((2, 3)), complex_normal((2, 3), seed=1)
    alpha_bar = np.append(1, 1 / (1 + schedule**2))
    expected = []
    for received, gain, variance in zip(y, h, no, strict=True):
        signal, noise = np.abs(gain) ** [[2], [1]] / (np.abs(gain) ** 2 + variance)
        x = signal * received / gain / np.sqrt(1 + variance)
        for t in range(min(12, 1 + np.argmin(np.abs(variance - schedule**2))), 0, -1):
            # The best prediction of the noise, for the white source of an untrained equalizer.
            spread = alpha_bar[t] * signal**2 + (1 - alpha_bar[t]) * noise**2
            z = np.sqrt(1 - alpha_bar[t]) * noise**2 * x / spread
            x0 = (x - np.sqrt(1 - alpha_bar[t]) * z) / np.sqrt(alpha_bar[t])
            x = np.sqrt(alpha_bar[t - 1]) * x0 + np.sqrt(1 - alpha_bar[t - 1]) * z
        expected.append(x)
    equalizer = sd.CDDMEqualizer(3, schedule=schedule, covariance=False, **TINY)
    sample, inputs = equalizer.with_sampler("ddim", 12), [as_tensor(v) for v in (y, no, h)]
    sample = Compiled(sample, inputs) if is_compiled else sample
    np.testing.assert_allclose(as_array(sample(*inputs)), expected, atol=1e-4)


@pytest.mark.parametrize("weighting", ["noise", "coloured"])
def test_the_papers_losses(weighting):
    schedule = np.array([0.5])
    data = BlockData(
        complex_normal((50, 4)), 4, block_objective(schedule, (-9, -9), 1.0, weighting)
    )
    clean, noisy, variance, weights = data.draw(np.random.default_rng(0), 20)
    gain = 0.5 / np.sqrt(variance)
    signal, noise = gain**2 / (gain**2 + 0.25), gain / (gain**2 + 0.25)
    # Returning the noisy value predicts no noise, so the error is the noise itself.
    epsilon = signal * (noisy - clean) / (0.5 * noise)
    expected = epsilon**2 * (noise**2 if weighting == "coloured" else 1)
    np.testing.assert_allclose(weights * (noisy - clean) ** 2, expected, rtol=1e-3)


def test_the_entropy_condition_for_a_white_source():
    table = sd.CDDMEqualizer(8, **TINY).entropy_condition(complex_normal((8000, 8)), [20, 200])
    sigma, lower = sd.diffusion.linear_schedule()[[[19, 199], [18, 198]]]
    np.testing.assert_allclose(table["power"], sigma**2 / (1 + sigma**2), rtol=0.02)
    np.testing.assert_allclose(table["error"], 1 / (1 + sigma**2), rtol=0.02)
    # A step scales x by a constant. The bound counts the spread of x0's part as noise too.
    factor = (1 + sigma * lower) / (1 + sigma**2)
    after = ((factor - 1) ** 2 + (factor * sigma) ** 2) / (1 + lower**2)
    expected = np.log(sigma**2 / (1 + sigma**2) / after) / 2
    np.testing.assert_allclose(table["entropy_drop"], expected, atol=1e-3)
    assert (table["holds"] == (table["entropy_drop"] >= 0)).all()


def test_what_it_learned_is_saved(fitted, tmp_path):
    fitted.save(tmp_path / "equalizer.keras")
    loaded, y = keras.saving.load_model(tmp_path / "equalizer.keras"), gaussian_blocks(3)
    np.testing.assert_allclose(as_array(loaded(y, 0.5)), as_array(fitted(y, 0.5)), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e(np.ones(5), 0.1), "5 values.*block has 4"),
        (lambda e: e.fit_source(np.ones((50, 5))), r"\(50, 5\); use \[..., 4\]"),
        (lambda e: e.fit_source(np.ones((3, 4))), "number of blocks is 3"),
        (lambda e: e.fit_source(np.zeros((30, 4))), "only zeros"),
        (lambda e: e.fit_source(np.ones((30, 4)), weighting="snr"), "weighting is 'snr'"),
        (lambda e: sd.CDDMEqualizer(1025, covariance=True), "limit is 1024"),
        (lambda e: sd.CDDMEqualizer(4, network={"width": 3}), "key of network is 'width'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sd.CDDMEqualizer(4, **TINY))
