import copy
import functools

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from sionna.phy.nr import PUSCHTransmitter

import sionna_diffusion as sd
from sionna_diffusion.nr._low_papr import base_sequence
from tests.helpers import as_array, as_tensor, complex_normal, gradients, untraced
from tests.nr.configs import config

Transmitter = sd.nr.UplinkTransmitter


def decoded(transmitter, y, **options):
    with untraced():
        return sd.JointReceiver(transmitter, return_tb_crc_status=True)(y, **options)


@settings(max_examples=12)
@given(st.data(), st.integers(1, 2), st.integers(1, 2), st.sampled_from([1, 3, 23]))
def test_the_grid_is_sionnas(data, num_users, layers, blocks):
    def pick(*values):
        return data.draw(st.sampled_from(values))

    shared = {"dmrs__config_type": pick(1, 2), "dmrs__length": pick(1, 2), "spacing": pick(15, 60)}
    shared |= {"mcs": pick(6, 14, 19, 26), "table": pick(1, 2), "carrier__slot_number": pick(0, 9)}
    shared |= pick({}, {"mapping_type": "B", "symbol_allocation": [3, 10]})
    shared |= pick({}, {"precoding": "codebook", "num_antenna_ports": 4, "tpmi": 5})
    users = [
        config(blocks, layers=layers, n_rnti=7 + user, dmrs__dmrs_port_set=ports[:layers], **shared)
        for user, ports in enumerate([[0, 1], [2, 3]][:num_users])
    ]
    domain = pick("freq", "time")
    expected, bits = PUSCHTransmitter(users, output_domain=domain)(2)
    ours = Transmitter(users, False, domain)
    np.testing.assert_allclose(as_array(ours(bits)), as_array(expected), atol=1e-5)


@pytest.mark.slow
def test_the_lowest_mcs_fills_the_buffer_in_laps():
    """Sionna's encoder refuses its rate. It decodes far below the noise."""
    transmitter = Transmitter(config(mcs=0))
    x, bits = map(as_array, transmitter(4))
    found, crc_ok = decoded(transmitter, x + complex_normal(x.shape, 2.0))
    assert as_array(crc_ok).all()
    np.testing.assert_array_equal(as_array(found), bits)


def test_each_user_has_its_own_mcs_layers_hardware_and_each_slot_its_number():
    users = [config(mcs=5), config(mcs=19, layers=2, dmrs__dmrs_port_set=[2, 3])]
    amplifier = sd.RappAmplifier(6.0)
    transmitter = Transmitter(users, hardware=[None, amplifier])
    x, bits = transmitter(2, slot_number=[3, 17])
    for slot, number in enumerate([3, 17]):
        for index, user in enumerate(users):
            user.carrier.slot_number = number
            alone = PUSCHTransmitter(user, return_bits=False)
            hardware = sd.OFDMHardware(alone.resource_grid, [amplifier] * index, keep_power=True)
            expected = as_array(hardware(alone(bits[index][slot : slot + 1, None])))[0, 0]
            np.testing.assert_allclose(as_array(x)[slot, index, : index + 1], expected, atol=2e-3)
    y = np.einsum("aup,bupsk->bask", complex_normal((6, 2, 2)), as_array(x))[:, None]
    found = decoded(transmitter, y + complex_normal(y.shape, 1e-3), slot_number=[3, 17])[0]
    assert all(np.array_equal(as_array(a), as_array(b)) for a, b in zip(found, bits, strict=True))


def test_the_start_block_cuts_the_dmrs_from_the_carriers():
    x = as_array(Transmitter(config(9, n_start_bwp=5, n_size_bwp=4))(1)[0])
    np.testing.assert_allclose(x[0, 0, 0, 2], config(9).dmrs_grid[0, 60:, 2], atol=1e-6)


def test_pilots_of_another_slot_in_its_grid_are_followed():
    transmitter, other = Transmitter(config()), PUSCHTransmitter(config(carrier__slot_number=4))
    transmitter.pilot_pattern.pilots = other.pilot_pattern.pilots
    expected, bits = other(1)
    np.testing.assert_allclose(as_array(transmitter(bits)[0]), as_array(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("group", "phases"),
    [
        (29, "1 1 -3 1 -1 -1"),
        (7, "-1 -3 3 -1 -3 -3 -3 -1 1 -1 1 -3"),
        (15, "3 1 -3 1 -3 3 3 -1 -3 -3 -1 -3 -3 3 -3 -1 1 3"),
        (22, "-3 1 -3 3 -3 1 -3 3 1 -1 -3 -1 -3 -3 -3 -3 1 3 -1 1 3 3 3 -3"),
    ],
)
def test_short_dmrs_of_transform_precoding_are_the_standards_tables(group, phases):
    expected = np.exp(0.25j * np.pi * np.array(phases.split(), int))
    user = config(len(expected) // 6, carrier__n_cell_id=60 + group, dmrs__dmrs_port_set=[3])
    x = as_array(Transmitter(user, transform_precoding=True)(1, slot_number=5)[0])[0, 0, 0]
    cover = np.sqrt(2) * (-1) ** np.arange(len(expected))
    np.testing.assert_allclose(x[[2, 11], 1::2], [cover * expected] * 2, atol=1e-6)
    assert not x[[2, 11], ::2].any()
    # The tables were chosen for this, so one wrong digit would most likely show.
    for other in range(30):
        power = np.abs(np.fft.ifft(base_sequence(other, len(expected)), 512)) ** 2
        assert power.max() / power.mean() < 10 ** (0.38 if len(expected) == 6 else 0.286)


@pytest.mark.parametrize(("length", "prime", "group", "root"), [(36, 31, 4, 5), (72, 71, 17, 41)])
def test_long_ones_are_zadoff_chu_sequences(length, prime, group, root):
    m = np.arange(length) % prime
    expected = np.exp(-1j * np.pi * root * m * (m + 1) / prime)
    np.testing.assert_allclose(base_sequence(group, length), expected, atol=1e-9)
    # That of length 30 is the one of length 31 without its first value.
    np.testing.assert_allclose(base_sequence(group, 30), base_sequence(group, 36)[1:31], atol=1e-9)


def test_transform_precoding_is_the_dft_of_sionnas_symbols_and_decodes_behind_a_clipper():
    plain, bits = PUSCHTransmitter(config(mcs=20))(4)
    x = as_array(Transmitter(config(mcs=20), False, transform_precoding=True)(bits))
    data = np.setdiff1d(range(14), [2, 11])
    expected = np.fft.fft(as_array(plain)[..., data, :], norm="ortho")
    np.testing.assert_allclose(x[..., data, :], expected, atol=1e-5)
    clipped = Transmitter(config(mcs=20), False, transform_precoding=True, hardware=sd.Clipper(1.3))
    h = 1 + 0.7 * np.exp(-0.2j * np.arange(48))
    y = h * as_array(clipped(bits)) + complex_normal(x.shape, 0.005)
    np.testing.assert_array_equal(as_array(decoded(clipped, y)[0]), as_array(bits))


@functools.cache
def shaped():
    """Five code blocks on two layers, with symbols left over."""
    return Transmitter(config(17, 22, 2, layers=2), shaping=True)


@pytest.mark.parametrize("payload", [0, 1, "random"])
def test_any_payload_is_sent_with_the_shaped_distribution_at_unit_power(payload):
    shape = 2, 1, config(17, 22, 2, layers=2).tb_size
    bits = as_array(shaped()(2)[1]) if payload == "random" else np.full(shape, payload)
    x = np.delete(as_array(shaped()(bits)[0]), [2, 11], 3)
    (constellation,) = shaped().constellations
    points, probabilities = as_array(constellation.points), as_array(constellation.probabilities)
    counts = np.bincount(np.abs(x.reshape(-1, 1) - points).argmin(1), minlength=256)
    assert bits.shape == shape
    assert float(constellation.entropy) < 7.4
    assert np.abs(counts / x.size - probabilities).sum() < 0.2  # Uniform points would have 0.8.
    assert np.mean(np.abs(x) ** 2) == pytest.approx(1, abs=0.003)
    assert np.abs(np.mean(np.abs(x) ** 2, (0, 1, 2, 4)) - 1).max() < 0.15


@pytest.mark.slow
def test_shaping_decodes_where_the_standard_slot_does_not():
    for transmitter, works in (shaped(), True), (Transmitter(config(17, 22, 2, layers=2)), False):
        x, bits = map(as_array, transmitter(2))
        found, crc_ok = decoded(transmitter, x + complex_normal(x.shape, 10**-1.93))
        assert (as_array(crc_ok) == works).all()
        assert np.array_equal(as_array(found), bits) == works


@pytest.mark.slow
def test_a_users_own_points_are_sent_and_survive_a_file_and_a_copy(tmp_path):
    own = sd.ShapedConstellation(
        "qam", 4, sd.maxwell_boltzmann(4, entropy=3.7), trainable_points=True
    )
    own.trainable_weights[0].assign(np.random.default_rng(0).normal(0, 0.03, (4, 2)))
    transmitter = Transmitter(config(), shaping=own, coderate=0.7, hardware=[sd.RappAmplifier(9.0)])
    assert transmitter.coderates == [pytest.approx(0.7, abs=0.001)]
    ratios = as_array(transmitter.constellations[0].points) / as_array(own.points)
    np.testing.assert_allclose(ratios, 1, atol=0.01)
    x, bits = transmitter(2)
    with untraced():
        transmitter.save(tmp_path / "a.keras")
        sd.JointReceiver(transmitter).save(tmp_path / "b.keras")
        loaded, receiver = (keras.saving.load_model(tmp_path / f"{name}.keras") for name in "ab")
    for twin in loaded, copy.deepcopy(transmitter):
        np.testing.assert_array_equal(as_array(twin(bits)[0]), as_array(x))
    np.testing.assert_array_equal(as_array(receiver(x)), as_array(bits))


def test_the_back_off_and_the_clipping_ratio_have_gradients():
    bits = Transmitter(config())(2)[1]
    clean = Transmitter(config(), False)(bits)

    def error(settings):
        hardware = [sd.Clipper(settings[0]), sd.RappAmplifier(settings[1])]
        difference = Transmitter(config(), False, hardware=hardware)(bits) - clean
        return ops.mean(ops.real(difference) ** 2 + ops.imag(difference) ** 2)

    at = np.array([1.5, 3.0])
    (slopes,) = gradients(error, [as_tensor(at)])
    steps = 0.02 * np.eye(2)
    expected = [float(error((at + s).tolist()) - error((at - s).tolist())) / 0.04 for s in steps]
    np.testing.assert_allclose(slopes, expected, rtol=0.02)


def test_a_variable_setting_is_followed_and_saved_as_a_number(tmp_path):
    backoff = keras.Variable(3.0)
    amplifier, x = sd.SalehAmplifier(backoff), complex_normal(8)
    backoff.assign(7.0)
    amplifier.save(tmp_path / "a.keras")
    for layer in amplifier, keras.saving.load_model(tmp_path / "a.keras"):
        np.testing.assert_allclose(as_array(layer(x)), as_array(sd.SalehAmplifier(7.0)(x)), 1e-5)


@pytest.mark.parametrize(
    ("users", "options", "message"),
    [
        ([{"mcs": 5}], {"shaping": True}, "cannot gain at QPSK"),
        ([{"mcs": 28}], {"shaping": True}, "cannot gain"),
        ([{"mcs": 22}], {"shaping": True, "coderate": 0.6}, "coderate such as 0.7"),
        ([{}], {"coderate": 0.8}, "Without shaping"),
        ([{}], {"shaping": "yes"}, "use True, False or a ShapedConstellation"),
        ([{"blocks": 7}], {"transform_precoding": True}, "product of 2, 3 and 5, such as 8"),
        ([{"layers": 2}], {"transform_precoding": True}, "needs num_layers=1"),
        ([{}, {"dmrs__dmrs_port_set": [1]}], {"hardware": [None] * 3}, "3 entries for 2 users"),
    ],
)
def test_what_cannot_be_sent_is_named(users, options, message):
    with pytest.raises(ValueError, match=message):
        Transmitter([config(**user) for user in users], **options)
