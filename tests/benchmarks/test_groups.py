import time

import numpy as np
import pytest

from sionna_diffusion.benchmarks._groups import GROUPS, as_text, measure
from sionna_diffusion.benchmarks._timing import Meter, speed_row


def test_a_ratio_is_that_of_the_times_that_the_calls_take(monkeypatch):
    clock = [0.0]

    def taking(seconds):
        return lambda: clock.__setitem__(0, clock[0] + seconds)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    seconds = Meter().seconds([taking(2.0), taking(7.0)])
    np.testing.assert_allclose(seconds, [2, 7])
    assert speed_row("ours", "eager", 14 / seconds, "bits")["result"] == pytest.approx(3.5)


#: The rows whose results do not depend on the clock, with their bounds.
BOUNDS = {
    "estimator": ("KroneckerLMMSE, difference from Sionna's LMMSE", -np.inf, -50),
    "near-field": (["PolarSOMP - textbook", "PolarSOMP on 16 by 16 - textbook"], -np.inf, -80),
    "passband": ("passband - Sionna's blocks", -np.inf, -80),
    "cddm": ("CDDM's MSE - published sampler's", -3, 0),
    "decoder": ("lost by ours, base graph 1", 0, 0),
    "readers": ("memory for a million samples of 1 GiB", 16, 60),
}


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("group", GROUPS)
def test_a_tiny_run_gives_a_sound_table(group):
    table = measure([group], tiny=True)
    assert all(name in as_text(table) for name in table["benchmark"])
    table = table.set_index("benchmark")
    assert np.isfinite(table["result"]).all()
    if "per_s" in table:
        rows = table.dropna(subset="per_s")
        ratios = rows["per_s"] / rows["reference_per_s"]
        np.testing.assert_allclose(rows["result"], ratios)
    if group in BOUNDS:
        name, low, high = BOUNDS[group]
        assert table["result"].loc[np.atleast_1d(name)].between(low, high).all()
