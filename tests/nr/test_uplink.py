"""The description of a slot: its pilots are Sionna's, and what 5G forbids is named."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter

import sionna_diffusion as sd
from sionna_diffusion.nr._uplink import Uplink
from tests.nr.configs import changed


@given(st.data(), st.integers(1, 2), st.integers(1, 2), st.integers(0, 9), st.integers(0, 5))
def test_the_pilots_are_cut_from_sionnas_for_the_whole_carrier(data, kind, length, slot, start):
    user = PUSCHConfig(mapping_type="B", symbol_allocation=[data.draw(st.integers(0, 5)), 9])
    user.dmrs.config_type, user.dmrs.length, user.dmrs.additional_position = kind, length, 1
    user.dmrs.num_cdm_groups_without_data = data.draw(st.integers(1, kind + 1))
    user.dmrs.dmrs_port_set = [data.draw(st.sampled_from(user.dmrs.allowed_dmrs_ports))]
    user.dmrs.n_id, user.dmrs.n_scid = [3, 40_000], data.draw(st.integers(0, 1))
    user.n_start_bwp, user.n_size_bwp = start, 2
    uplink, first = Uplink([user]), user.symbol_allocation[0]
    user.n_start_bwp, user.n_size_bwp, user.carrier.slot_number = 0, start + 2, slot
    cut = np.s_[..., first : first + 9, 12 * start :]
    np.testing.assert_allclose(uplink.pilots(slot), user.dmrs_grid.swapaxes(1, 2)[cut], atol=1e-9)
    np.testing.assert_array_equal(uplink.is_data, ~user.dmrs_mask.T[cut])


@pytest.mark.parametrize(
    ("users", "message"),
    [
        ([], "use a Sionna PUSCHTransmitter, or a list"),
        ([{"num_layers": 2}], "user 0 is not valid: num_layers must"),
        ([{"dmrs__length": 2, "dmrs__additional_position": 2}], "user 0 is not valid"),
        ([{"mapping_type": "B", "symbol_allocation": [3, 1]}], "hold all its DMRS, and data too"),
        (
            [{"num_layers": 4, "num_antenna_ports": 4, "dmrs__num_cdm_groups_without_data": 1}],
            "port",
        ),
        ([{}, {}], "both send DMRS port 0"),
        ([{}, {"n_size_bwp": 2}], "User 1 has num_resource_blocks=2, and user 0 has 4"),
        (
            [
                {
                    "mapping_type": "B",
                    "symbol_allocation": [0, 2],
                    "n_size_bwp": 1,
                    "tb__mcs_index": 0,
                }
            ],
            "code rate above 0.95",
        ),
    ],
)
def test_what_5g_forbids_is_named(users, message):
    with pytest.raises(ValueError, match=message):
        sd.JointReceiver([changed(**values) for values in users])


def test_a_config_that_changed_behind_its_transmitter_is_named():
    user = PUSCHConfig()
    transmitter = PUSCHTransmitter(user)
    user.carrier.slot_number = 3
    with pytest.raises(ValueError, match="was changed after the transmitter was built"):
        sd.JointReceiver(transmitter)
