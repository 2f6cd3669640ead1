import numpy as np
import pandas as pd
import pytest
from sionna.phy.utils import ebnodb2no

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size
from sionna_diffusion.experiments.common.links import IDEAL
from sionna_diffusion.experiments.uplink import measures, system
from sionna_diffusion.experiments.uplink.methods import DETECTOR, DETECTORS, FITTED, SIONNA
from tests.helpers import as_array


def test_the_demos_table_keeps_its_columns_and_counts_all_overhead():
    link = sd.ofdm.PUSCHLink(num_resource_blocks=1)
    group = {SIONNA: lambda wrong: wrong}, lambda n, snr: ([[0]] * n, [[snr < 2.2]] * n), 2.0
    table = measures.with_ebno(measures.crossings([group], "snr_db", Size.TINY), link)
    assert list(table)[:5] == ["curve", "ebno_db", "ber", "ber_low", "ber_high"]
    grid = link.resource_grid
    rate = link.transmitter(1)[1].shape[-1] / (6 * int(grid.num_data_symbols))
    no = ebnodb2no(float(table["ebno_db"][0]), 6, rate, grid)
    assert as_array(no) == pytest.approx(10 ** (-table["snr_db"][0] / 10), rel=1e-3)


def test_the_hardware_summary_reads_crossings_off_the_curves():
    snr_db = np.array(measures.SNR_DBS)
    lags = {
        IDEAL: 0,
        FITTED: 0.5,
        DETECTOR: 1,
        DETECTORS["joint"]: 2,
        DETECTORS["noise"]: 3,
        SIONNA: 4,
    }
    curves = [
        pd.DataFrame({"curve": name, "snr_db": snr_db, "rate": 0.3 * (snr_db - lag)})
        for name, lag in lags.items()
    ]
    row = measures.rate_summary(pd.concat(curves))
    assert (row["fitted"], row["ours"], row["best rival"]) == pytest.approx((15.5, 16, 17))
    assert row["which is"] == DETECTORS["joint"]


def test_a_receiver_that_is_behind_on_all_slots_is_so_by_more_than_chance():
    slots = pd.DataFrame({"ours_snr_db": [3.0] * 7 + [np.inf], "sionna_snr_db": 2.0})
    slots = slots.assign(ours_at_top=False, sionna_at_top=True)
    row = measures.compare(system.Setup.draw(np.random.default_rng(0), 1), slots)
    assert (row["gain_db"], row["p_behind"], row["lost_at_top"]) == (-1, 2**-8, 8)


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("index", range(5))
def test_on_a_random_uplink_ours_is_not_behind_sionnas_receiver(index):
    row = measures.random_setup(2027, index, max_blocks=6)
    assert row["ahead"] >= row["behind"]
    assert row["ours_never"] < row["num_slots"]
    assert row["lost_at_top"] == 0
