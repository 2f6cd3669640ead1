import numpy as np
import pytest
from sionna.phy.ofdm import PilotPattern

import sionna_diffusion as sd
from tests.helpers import as_array, as_tensor, complex_normal, untraced
from tests.ofdm.links import SmallLink, rate, resource_grid


def fitted(link, method):
    detector = sd.baselines.FittedDetector(*link.arguments, method=method)
    detector.fit_link(link, (15, 30), num_symbols=2**14)
    return detector


@pytest.mark.slow
def test_the_widely_linear_equalizer_removes_the_image_that_moved_points_cannot():
    # On a flat channel it would pass for the receiver's image, which every method removes.
    link = SmallLink(sd.IQImbalance(3.0, 15.0), estimates=False)
    bits, inputs = link.slots(60, 0.003)
    points, widely = (fitted(link, method)(*inputs) for method in ("points", "widely_linear"))
    assert rate(bits, link.sionna()(*inputs)) < rate(bits, points) < rate(bits, widely) - 0.1


@pytest.mark.slow
def test_cancellation_corrects_pilots_that_share_their_symbol_with_data():
    mask = np.zeros((1, 1, 5, 32), np.int32)
    mask[..., 2, ::2] = 1
    pilots = as_tensor(np.exp(1j * np.angle(complex_normal((1, 1, 16)))))
    grid = resource_grid(pilot_pattern=PilotPattern(mask, pilots))
    link = SmallLink(sd.RappAmplifier(0.0), grid=grid)
    bits, inputs = link.slots(60, 0.001)
    errors = [
        np.mean((as_array(fitted(link, method)(*inputs)) > 0) != bits)
        for method in ("cancellation", "noise")
    ]
    assert errors[0] < errors[1] / 4


@pytest.mark.filterwarnings("ignore:.*is untrained")
def test_distortion_counted_as_noise_gives_llrs_as_sure_as_they_are_right():
    link = SmallLink(sd.HardwareImpairment(0.2))
    bits, inputs = link.slots(20, 0.003)
    with untraced():
        llrs = as_array(sd.baselines.FittedDetector(*link.arguments, method="noise")(*inputs))
    assert np.mean((llrs > 0) != bits) == pytest.approx(
        np.mean(1 / (1 + np.exp(abs(llrs)))), rel=0.5
    )
