import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.mapping import Demapper

from sionna_diffusion.experiments.common import Size, error_rates
from sionna_diffusion.experiments.common.links import CodedLink, coded_links
from tests.helpers import as_array


def test_a_curve_stops_past_the_target_and_is_summarised():
    link = CodedLink(AWGN(), Demapper("app", "qam", 2), 2, k=50, n=100)
    table = error_rates.curves({"a": link}, np.array([0.0, 4, 8, 12]), Size.QUICK, 1000, False)
    assert table["bler"].iloc[0] > 0.3
    assert table["ebno_db"].max() < 12
    assert table["bler_high"].iloc[-1] < 0.01
    assert "Eb/N0 for BLER 0.01" in error_rates.summary(table, "a", "a")


def test_links_that_share_a_code_keep_their_own_channels():
    demapper = Demapper("app", "qam", 2)
    setups = {"plain": (AWGN(), demapper), "inverted": (lambda x, no: -x, demapper)}
    plain, inverted = coded_links(setups, 2, k=50, n=100).values()
    assert np.array_equal(*map(as_array, plain(4, 20.0)))
    assert not np.array_equal(*map(as_array, inverted(4, 20.0)))
