import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import sionna_diffusion as sd
from sionna_diffusion.receivers._demapping._windows import Examples, to_windows
from tests.helpers import as_array, as_tensor, complex_normal
from tests.receivers.test_demapper import random_symbols, rate

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
MEMORY, NO = 3, 0.004


def echo_then_limiter(x, no=NO):
    echoed = lfilter([1, 0.4j], 1, x)
    return echoed / (1 + abs(echoed) ** 4) ** 0.25 + complex_normal(x.shape, no, seed=x.size)


@pytest.fixture(scope="module")
def trained():
    demapper, x = sd.DiffusionDemapper("qam", 4, memory=MEMORY), random_symbols(4, 30_000)[1]
    options = {"num_steps": 200, "batch_size": 256, "learning_rate": 0.01, "verbose": False}
    demapper.fit_measurements(x, echo_then_limiter(x), NO, **options)
    return demapper


def test_the_network_adds_to_the_equalizer_and_is_saved(trained, tmp_path):
    bits, x = (array[::-1] for array in random_symbols(4, (40, 1000)))
    y, rival = echo_then_limiter(x), sd.baselines.FittedDemapper("qam", 4, per_point=True, memory=3)
    rival.fit_measurements(x, y, NO)
    llrs = as_array(trained(y[:10], NO))
    assert rate(bits[:10], llrs, 4) > rate(bits[:10], rival(y[:10], NO), 4) + 0.03
    trained.save(tmp_path / "demapper.keras")
    loaded = keras.saving.load_model(tmp_path / "demapper.keras")
    np.testing.assert_array_equal(as_array(loaded(y[:10], NO)), llrs)


@given(row=st.integers(0, 1), place=st.integers(0, 11))
def test_a_symbol_reaches_its_window_and_no_further(trained, row, place):
    y = complex_normal((2, 12), 0.5)
    changed = y.copy()
    changed[row, place] += 0.3
    before, after = (as_array(trained(z, NO)).reshape(2, 12, 4) for z in (y, changed))
    expected = np.zeros((2, 12), bool)
    expected[row] = abs(np.arange(12) - place) <= MEMORY
    np.testing.assert_array_equal((before != after).any(-1), expected)


def test_a_network_that_does_not_clearly_lead_is_dropped():
    x = random_symbols(4, 1500)[1]
    y = lfilter([1, 0.2], 1, x) + complex_normal(1500, 0.002)
    ours = sd.DiffusionDemapper("qam", 4, memory=MEMORY)
    rival = sd.baselines.FittedDemapper("qam", 4, per_point=True, memory=MEMORY)
    ours.fit_measurements(x, y, 0.002, num_steps=5, learning_rate=0.1, verbose=False)
    rival.fit_measurements(x, y, 0.002)
    test = complex_normal(2000)
    found, expected = (as_array(demapper(test, 0.002)) for demapper in (ours, rival))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=0.01)


@given(rows=st.integers(1, 3), memory=st.integers(0, 4), length=st.integers(500, 900))
def test_training_sees_the_windows_of_a_call_and_none_of_the_held_out_symbols(rows, memory, length):
    observations = np.arange(1.0, 8 * rows * length + 1, dtype=np.float32).reshape(-1, 8)
    examples = Examples(observations, np.zeros(rows * length, int), length, memory)
    called = to_windows(as_tensor(observations), as_tensor(np.zeros((rows, length))), memory)
    np.testing.assert_array_equal(examples.windows(np.arange(rows * length)), as_array(called))
    held_out, kept = map(examples.windows, examples.split(np.random.default_rng(0)))
    assert min(len(held_out), len(kept)) > 50
    assert set(np.intersect1d(held_out, kept)) <= {0}


@pytest.mark.parametrize("cls", [sd.DiffusionDemapper, sd.baselines.FittedDemapper])
def test_data_that_do_not_fill_the_window_are_refused(cls):
    demapper, x = cls("qam", 2, memory=15), random_symbols(2, 2000)[1]
    with pytest.raises(ValueError, match=r"too short for its window: 970 .* needs 1550"):
        demapper.fit_measurements(x[:1000], x[:1000], 0.1)
    with pytest.raises(ValueError, match=r"\(2000, 1\).* shorter than the window of 31"):
        demapper.fit_measurements(x[:, None], x[:, None], 0.1)
    with pytest.raises(ValueError, match=r"\(64, 30\).* shorter than the window of 31"):
        demapper.fit_link(lambda x, no: x, shape=(64, 30))
    with pytest.raises(ValueError, match=r"y has shape \(16, 1023\)"):
        demapper.fit_link(lambda x, no: x[:, 1:])
    with pytest.raises(ValueError, match="memory is 65; use an integer from 0 to 64"):
        cls("qam", 2, memory=65)


def test_the_shaper_refuses_memory():
    with pytest.raises(ValueError, match="demapper has memory=2"):
        sd.DiffusionShaper(sd.DiffusionDemapper("qam", 4, memory=2))
