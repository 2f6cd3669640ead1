import numpy as np
import pytest

import sionna_diffusion as sd
from tests.helpers import as_array, untraced


def test_each_user_has_its_own_mcs_and_hardware_in_a_cell():
    hardware, options = [[sd.RappAmplifier(3.0)], []], {"num_resource_blocks": 2, "slot_number": 5}
    link = sd.ofdm.PUSCHLink(hardware, mcs_index=[12, 5], num_users=2, model="UMi", **options)
    x = np.random.default_rng(0).normal(size=(1, 2, 1, 14, 24)) + 0j
    assert (np.abs(as_array(link.hardware(x)) - x).max((0, 2, 3, 4)) > 1e-3).tolist() == [
        True,
        False,
    ]
    with untraced():
        receiver = sd.JointReceiver(link.configs, channel_prior="plain")
    for count in 2, 1:
        bits, y, no = link.send(count, 25.0)
        for decoded, sent in zip(receiver(y, no), bits, strict=True):
            np.testing.assert_array_equal(as_array(decoded), as_array(sent))
    with pytest.raises(ValueError, match="differ in their MCS"):
        link.simulate(None, 1, 25.0)
    with pytest.raises(ValueError, match="hardware has 2 entries, and num_users is 1"):
        sd.ofdm.PUSCHLink(hardware)
