import pytest

import sionna_diffusion as sd
from tests.helpers import as_array

pytestmark = [pytest.mark.slow, pytest.mark.portable]


def lost(link, slots, *hardware, **options):
    bits, y, no = slots
    rival = sd.baselines.IterativeReceiver(
        link.transmitter, link.channel_estimator, *hardware, **options
    )
    return as_array(rival(y, no) != bits).any(-1).sum()


def test_the_decoders_word_saves_blocks_of_two_users():
    link = sd.ofdm.PUSCHLink(mcs_index=19, num_resource_blocks=3, num_users=2)
    slots = link.send(24, 8.0)
    assert lost(link, slots, num_rounds=4) < lost(link, slots, num_rounds=1, num_iter=48)


def test_the_known_amplifier_saves_blocks():
    link = sd.ofdm.PUSCHLink(sd.RappAmplifier(1.0), num_resource_blocks=3)
    slots = link.send(12, 15.0)
    assert lost(link, slots, link.hardware) < lost(link, slots) / 2
