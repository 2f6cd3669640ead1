import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.evaluation import snr_at_error_rate, snr_table
from tests.evaluation.links import thresholds

sweep = functools.partial(sd.evaluation.sweep, max_batches=10_000, verbose=False)
CURVES = {
    "waterfall": (lambda x: stats.norm.sf(x, 5, 0.5), 1, "bler", 0.1, 50, 0.15),
    "qpsk": (lambda x: stats.norm.sf(np.sqrt(2 * 10 ** (x / 10))), 200, "ber", 1e-3, 100, 0.3),
    "rayleigh": (lambda x: 1 - np.exp(-(10 ** (-x / 10))), 1, "bler", 0.01, 4000, 0.8),
}


def link_of(rate, length=1):
    def link(batch_size, snr_db):
        shape = batch_size, length
        return np.zeros(shape, bool), config.np_rng.random(shape) < rate(snr_db)

    return link


def search(name, seed, start):
    curve, length, rate, target, batch_size, width = CURVES[name]
    options = {f"search_{rate}": target, "search_width_db": width}
    table = sweep(link_of(curve, length), {"snr_db": start}, batch_size, seed=seed, **options)
    low, high = (snr_at_error_rate(table, target, rate + side) for side in ("_low", "_high"))
    assert 0 < high - low <= width
    return low, optimize.brentq(lambda x: curve(x) - target, 0, 40), high


@settings(max_examples=20, deadline=None)
@given(st.sampled_from(list(CURVES)), st.integers(0, 99), st.integers(-4, 25))
def test_a_search_finds_the_crossing_from_any_start(name, seed, start):
    low, truth, high = search(name, seed, start)
    assert 2 * low - high < truth < 2 * high - low


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("name", CURVES)
def test_its_range_covers_the_truth_in_500_trials(name):
    found = np.array([search(name, seed, seed / 50) for seed in range(500)])
    assert np.mean(np.all(np.diff(found) >= 0, axis=1)) >= 0.93


def test_it_needs_a_third_of_the_batches_of_a_grid():
    link = link_of(CURVES["waterfall"][0])
    grid = sweep(link, {"snr_db": np.arange(4, 7.1, 0.25)}, 50, max_batches=20)
    width = np.ptp([snr_at_error_rate(grid, 0.1, f"bler_{side}") for side in ("low", "high")])
    found = sweep(link, {"snr_db": [4, 7]}, 50, search_bler=0.1, search_width_db=width)
    assert found["num_blocks"].sum() <= grid["num_blocks"].sum() / 3


@pytest.mark.parametrize("every", [7, 11])
def test_an_interrupted_search_resumes_to_the_same_points(every, tmp_path):
    calls, pair = itertools.count(1), thresholds(0.7)

    def link(batch_size, snr_db):
        if next(calls) % every == 0:
            raise KeyboardInterrupt
        return pair(batch_size, snr_db)

    run = functools.partial(sweep, grid={"snr_db": 3}, batch_size=50, search_bler=0.1)
    for _ in range(100):
        try:
            table = run(link, path=tmp_path)
            break
        except KeyboardInterrupt:
            calls = itertools.count(1)
    pd.testing.assert_frame_equal(table, run(pair))
    found = snr_table(table, 0.1)
    assert (found["snr_db_high"] - found["snr_db_low"]).max() <= 0.2
    assert found["gain_db"][1] == pytest.approx(0.7, abs=0.2)


def test_a_search_that_cannot_end_says_why():
    run = functools.partial(sweep, grid={"snr_db": 5}, search_bler=0.1)
    with pytest.warns(UserWarning, match="does not cross it between 5 and 37 dB"):
        run(link_of(lambda x: 0.5))
    with pytest.warns(UserWarning, match="needs more than max_batches"):
        run(thresholds(), max_batches=2)
    with pytest.raises(ValueError, match="leave early_stop out"):
        run(thresholds(), early_stop=True)
    with pytest.raises(ValueError, match="no errors to go by"):
        run(lambda batch_size, snr_db: {"mi": 1})
