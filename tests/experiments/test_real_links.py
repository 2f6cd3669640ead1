import numpy as np
import pytest

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import read_measurements
from sionna_diffusion.experiments.real_links import system
from sionna_diffusion.experiments.receiver.system import draw_symbols
from tests.helpers import as_tensor, complex_normal, qam_points


def test_the_amplifier_link_has_the_noise_it_claims():
    channel = system.SingleCarrierChannel(sd.MemoryPolynomialAmplifier([[3j, 0.1]]), 4)
    x = as_tensor(draw_symbols("256-QAM", (20, 1000)))
    assert float(sd.evaluation.mse(x, channel(x, 0.0))) < 1e-4
    assert float(sd.evaluation.mse(x, channel(x, 0.01))) == pytest.approx(0.01, rel=0.03)


def test_the_echo_link_radiates_unit_power():
    y = system.EchoLink()(draw_symbols("64-QAM", (100, 1000)), 0.0)
    assert np.mean(abs(y) ** 2) == pytest.approx(1, abs=0.01)


def test_the_sent_signal_of_a_recording_is_the_one_on_a_constellation(tmp_path):
    def read(*columns):
        np.save(tmp_path / "recording.npy", np.stack(columns, -1))
        return system.read_recording(tmp_path / "recording.npy")

    indices = np.random.default_rng(0).integers(64, size=31_000)
    x = 7 * qam_points(6)[indices]
    y = 1e-3 * (x + complex_normal(len(x), 0.01))
    for columns, which in [((x, y), "first"), ((y, x), "second")]:
        np.testing.assert_equal(read(*columns), (6, indices, y, which))
    for columns, message in [((x, x), "Both"), ((y, y), "Neither"), ((x[:99], y[:99]), "has 99")]:
        with pytest.raises(ValueError, match=message):
            read(*columns)


def test_an_opendpd_folder_keeps_its_split_and_other_data_gives_its_last_fifth(tmp_path):
    names = ["train_input", "train_output", "test_input", "test_output"]
    for index, name in enumerate(names):
        (tmp_path / f"{name}.csv").write_text("I,Q\n" + f"{index}.5,1\n" * 5)
    found = read_measurements(tmp_path, {})
    np.testing.assert_array_equal(found, [[index + 0.5 + 1j] * 5 for index in range(4)])
    found = read_measurements(tmp_path, {"names": names[2:]})
    assert [(len(part), part[0].real) for part in found] == [(4, 2.5), (4, 3.5), (1, 2.5), (1, 3.5)]
