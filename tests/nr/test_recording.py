import numpy as np
import pandas as pd
import pytest
from scipy import signal

import sionna_diffusion as sd
from sionna_diffusion.cli import main
from tests.helpers import as_array, complex_normal, untraced
from tests.nr.configs import config

RATE, CARRIER = 7.68e6, 3427.5e6
CELL = {"n_start_bwp": 3, "n_size_bwp": 3, "n_rnti": 99, "carrier__n_cell_id": 5}


def recorded(numbers, lead=0, offset=0.0, no=1e-3, changes=None, **options):
    """The transmitter, its bits, and its slots behind two paths, with noise of ``no`` in band."""
    user = config(11, **CELL | (changes or {}))
    transmitter = sd.nr.UplinkTransmitter(user, standard_dmrs=True, **options)
    x, bits = transmitter(len(numbers), slot_number=numbers)
    sent = sd.nr.Waveform(transmitter, RATE, carrier_frequency=CARRIER).modulate(x, numbers)[0, 0]
    y = signal.lfilter([1, 0, 0, 0.1j], 1, np.pad(sent, (lead, 3)))
    y = y * np.exp(2j * np.pi * offset * np.arange(len(y)) / RATE)
    return transmitter, as_array(bits)[:, 0], y + complex_normal(len(y), no * 256 / 36)


def decode(samples, user, **options):
    with untraced():
        slots = sd.nr.decode_recording(samples, RATE, user, carrier_frequency=CARRIER, **options)
    return list(slots)


def test_it_finds_every_slot_with_its_number_time_offset_and_evm():
    numbers = [18, 19, 0, 1, 2, 3, 4, 9]
    _, bits, y = recorded(numbers, 12_345, -13_300.0)
    slots = decode(1e-4 * y, config(11, **CELL))
    assert [slot.slot_number for slot in slots] == numbers
    starts = 12_345 + 3840 * np.array([0, 1, 2, 3, 4, 5, 6, 11])
    np.testing.assert_allclose([slot.first_sample for slot in slots], starts, atol=1)
    np.testing.assert_array_equal([slot.bits for slot in slots], bits)
    np.testing.assert_allclose([slot.frequency_offset for slot in slots], -13_300, atol=15)
    np.testing.assert_allclose([slot.evm_db for slot in slots], -30, atol=1.5)
    assert len(slots[0].plot().axes) == 3


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize(
    "options",
    [
        {"shaping": True, "transform_precoding": True},
        {"changes": {"mapping_type": "B", "symbol_allocation": [5, 4]}},
    ],
)
def test_other_slots_decode_from_the_first_sample_on_two_antennas(options):
    transmitter, bits, y = recorded([7, 8], offset=5000.0, **options)
    slots = decode(np.stack([y, 0.5j * y + complex_normal(len(y), 0.01, 1)]), transmitter)
    np.testing.assert_array_equal([slot.bits for slot in slots], bits)
    assert [slot.slot_number for slot in slots] == ([None] * 2 if "shaping" in options else [7, 8])
    assert abs(slots[0].first_sample) <= 1


@pytest.mark.slow
@pytest.mark.portable
def test_the_recorders_clipping_is_undone():
    transmitter, bits, y = recorded([7], 500, no=1e-5, changes={"mcs": 28})
    clipped = np.clip(y.real, -1, 1) + 1j * np.clip(y.imag, -1, 1)
    grid = sd.nr.Waveform(transmitter, RATE, carrier_frequency=CARRIER).demodulate
    before, after = grid(y[500:], 7), grid(clipped[500:], 7)
    error = after / (np.vdot(before, after) / np.vdot(before, before)) - before
    (slot,) = decode(clipped, transmitter)
    np.testing.assert_array_equal(slot.bits, bits[0])
    assert slot.evm_db < 10 * np.log10(np.mean(np.abs(error) ** 2)) - 6


@pytest.mark.slow
@pytest.mark.portable
def test_each_mistake_gets_its_likely_cause():
    transmitter, _, y = recorded([7], 500)
    with pytest.raises(ValueError, match=r"has 3000 samples.*Record for longer"):
        decode(y[:3000], transmitter)
    for samples in complex_normal(100_000), np.zeros(9000, complex), y[:-100], y[600:].conj():
        with pytest.raises(ValueError, match=r"No whole slot|Record for longer"):
            decode(samples, transmitter)
    with pytest.raises(ValueError, match="n_cell_id"):
        decode(y, config(11, **CELL | {"carrier__n_cell_id": 6}))
    with pytest.warns(UserWarning, match="n_rnti"):
        assert [slot.crc_ok for slot in decode(y, config(11, **CELL | {"n_rnti": 1}))] == [False]
    with pytest.raises(ValueError, match="not finite"):
        decode(np.r_[y, np.nan], transmitter)


@pytest.mark.slow
def test_the_command_decodes_a_file_and_names_a_misspelt_setting(tmp_path, capsys):
    transmitter, bits, y = recorded([7, 12], 30_000)
    sd.nr.Waveform(transmitter, RATE, carrier_frequency=CARRIER).write(tmp_path / "a.sc16", y)
    link = f"""sample_rate = {RATE}\ncarrier_frequency = {CARRIER}
        n_start_bwp = 3\nn_size_bwp = 3\nn_rnti = 99\ndmrs.additional_position = 1
        [carrier]\nn_cell_id = 5\nn_size_grid = 11\nsubcarrier_spacing = 30"""
    words = ["decode", *(str(tmp_path / name) for name in ("a.sc16", "a.toml")), "--plot", "1"]
    for text, status in (link, 0), (link.replace("n_cell_id", "cell_id"), 2):
        (tmp_path / "a.toml").write_text(text)
        assert main([*words, "--output", str(tmp_path)]) == status
    assert "carrier.cell_id is no setting" in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "a-slots.csv", dtype={"bits": str})
    assert table["slot_number"].tolist() == [7, 12]
    assert table["bits"].tolist() == [f"0x{np.packbits(b > 0).tobytes().hex()}" for b in bits]
    assert len(list(tmp_path.glob("*.png"))) == 1
