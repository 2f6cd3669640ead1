import json

import numpy as np
import pytest
from sionna.phy.nr import PUSCHTransmitter

import sionna_diffusion as sd
from tests.helpers import as_array, complex_normal
from tests.nr.configs import config

CARRIER = 3427.515e6


def waveform(user, sample_rate):
    return sd.nr.Waveform(user, sample_rate, carrier_frequency=CARRIER)


@pytest.mark.parametrize(("spacing", "numbers"), [(15, [9, 0]), (30, [7, 8]), (60, [1, 2, 3, 4])])
def test_the_samples_are_the_standards_sum_and_come_back(spacing, numbers):
    user, rate = config(9, spacing=spacing, n_start_bwp=2, n_size_bwp=3), 256e3 * spacing
    x = complex_normal((len(numbers), 14, 36)).astype(complex)
    samples = waveform(user, rate).modulate(x, numbers)

    # TS 38.211, 5.3.1 and 5.4, in seconds.
    slots, unit, expected = spacing // 15, 1 / 30.72e6, []
    prefixes = [(144 / slots + 16 * (n % (7 * slots) == 0)) * unit for n in range(14 * slots)]
    starts = np.cumsum([0, *np.add(prefixes, 1e-3 / spacing)])
    frequencies = (24 + np.arange(36) - 54) * 1e3 * spacing
    for grid, number in zip(x, numbers, strict=True):
        for index, values in enumerate(grid, 14 * (number % slots)):
            t = (
                np.arange(round((starts[index + 1] - starts[index]) * rate)) / rate
                - prefixes[index]
            )
            phase = np.exp(-2j * np.pi * CARRIER * (starts[index] + prefixes[index]))
            expected.append(phase * np.exp(2j * np.pi * np.outer(t, frequencies)) @ values / 6)
    np.testing.assert_allclose(samples, np.concatenate(expected), atol=1e-6)
    assert np.mean(np.abs(waveform(user, rate).demodulate(samples, numbers) - x) ** 2) < 1e-20


def test_a_repeated_slot_number_waits_for_the_next_frame():
    user = config(spacing=60, carrier__cyclic_prefix="extended", symbol_allocation=[0, 12])
    samples = waveform(user, 7.68e6).modulate(complex_normal((2, 12, 48)), 3)
    assert len(samples) == 76_800 + 1920
    assert not samples[1920:76_800].any()


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.cf32", "a.SC16"])
def test_a_written_file_holds_the_samples_at_a_peak_of_one(name, tmp_path):
    transmitter = sd.nr.UplinkTransmitter(config())
    made = waveform(transmitter, 3.84e6)
    samples = made.modulate(transmitter(1)[0])
    gain = made.write(tmp_path / name, samples)
    found = sd.readers.read_iq(tmp_path / name)
    np.testing.assert_allclose(found, gain * as_array(samples)[0, 0], atol=1e-4)
    assert np.abs(found).max() == pytest.approx(1, abs=1e-3)
    if "sigmf" in name:
        meta = json.loads((tmp_path / name).read_text())
        assert meta["global"]["core:sample_rate"] == 3.84e6
        assert meta["captures"][0]["core:frequency"] == CARRIER


@pytest.mark.parametrize(
    ("changes", "rate", "message"),
    [
        ({}, 25e6, "multiple of 3.84 MHz, such as 26.88 MHz"),
        ({}, 23.04, "needs 3.84 MHz or more. Give the rate in Hz"),
        ({"n_start_bwp": 3}, 23.04e6, "Set n_size_bwp"),
    ],
)
def test_what_does_not_fit_is_named(changes, rate, message):
    with pytest.raises(ValueError, match=message):
        waveform(config(**changes), rate)


def test_sionnas_transmitter_is_refused_since_it_ignores_the_start_block():
    with pytest.raises(ValueError, match="UplinkTransmitter"):
        waveform(PUSCHTransmitter(config(9, n_start_bwp=2, n_size_bwp=3)), 7.68e6)
