import pytest

import sionna_diffusion as sd
from tests.helpers import as_array


@pytest.mark.slow
@pytest.mark.portable
def test_the_decoders_word_and_the_known_amplifier_each_save_blocks():
    link = sd.ofdm.PUSCHLink(
        sd.RappAmplifier(1.0), mcs_index=16, num_resource_blocks=3, num_users=2
    )
    bits, y, no = link.send(24, 10.0)

    def lost(*hardware, **options):
        rival = sd.baselines.IterativeReceiver(
            link.transmitter, link.channel_estimator, *hardware, **options
        )
        return as_array(rival(y, no) != bits).any(-1).sum()

    assert lost(link.hardware, num_rounds=4) < lost(num_rounds=4) < lost(num_rounds=1, num_iter=48)
