"""Detectors of format version 1 open, and do at least as well as they did."""

from pathlib import Path

import keras
import numpy as np
import pytest

import sionna_diffusion as sd
from tests.helpers import as_array, as_tensor, complex_normal, labels, qam_points, untraced

FIXTURES = Path(__file__).parents[2] / "fixtures"
#: Their bit-metric rates on `slots`, from the release that wrote them.
RATES = {"pusch-64qam": 4.626, "pusch-64qam-rival": 4.596}


def slots():
    """The link of their training at 11 dB, over a channel of three paths that NumPy draws."""
    link, no = sd.ofdm.PUSCHLink(), 10**-1.1
    indices = np.random.default_rng(0).integers(64, size=(6, 1, 1, 1728))
    hardware = sd.OFDMHardware(link.resource_grid, sd.RappAmplifier(3.0), keep_power=True)
    x = as_array(hardware(link._mapper(as_tensor(qam_points(6)[indices]))))
    h = complex_normal((6, 1, 4, 1, 3), 1 / 3) @ np.exp(
        -2j * np.pi * np.outer([0, 2e-3, 7e-3], range(144))
    )
    y = as_tensor(h * x + complex_normal((6, 1, 4, 14, 144), no, seed=1))
    return labels(6)[indices].reshape(6, 1, 1, -1), (
        y,
        *link.channel_estimator(y, as_tensor(no)),
        no,
    )


@pytest.mark.parametrize("name", RATES)
def test_a_trained_detector_keeps_its_amplifier(name, tmp_path):
    (bits, inputs), path = slots(), tmp_path / "again.keras"
    with untraced():
        detector = keras.saving.load_model(FIXTURES / "trained-v1" / f"{name}.keras")
        detector.save(path)
        again = keras.saving.load_model(path)
    assert again.trained_snr_db == (5, 30)
    assert float(sd.evaluation.bit_metric_rate(bits, as_array(again(*inputs)), 6)) > RATES[name]
    # The same amplifier, fitted by this release.
    shipped = type(detector).from_pretrained(name)
    np.testing.assert_allclose(
        again._prior().weights.numpy(), shipped._prior().weights.numpy(), atol=3e-3
    )


@pytest.mark.filterwarnings("ignore:.*is untrained")
@pytest.mark.parametrize("name", ["detector", "fitted-detector"])
def test_an_untrained_detector_keeps_its_arguments(name):
    with untraced():
        detector = keras.saving.load_model(FIXTURES / "layers-v1" / f"{name}.keras")
    with np.load(FIXTURES / "layers-v1" / f"{name}.npz") as arrays:
        *inputs, expected = (arrays[f"arr_{index}"] for index in range(len(arrays)))
    assert (detector.num_iterations, detector.trained_snr_db) == (1, None)
    assert as_array(detector(*inputs)).shape == expected.shape
