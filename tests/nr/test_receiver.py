import functools

import numpy as np
import pytest
from sionna.phy.channel import ApplyTimeChannel
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter, TBDecoder

import sionna_diffusion as sd
from tests.helpers import Compiled, as_array, as_tensor, complex_normal, untraced
from tests.ofdm.estimation.slots import channels


@functools.cache
def uplink(slot_number=0, output_domain="freq"):
    """16-QAM at rate 0.54 on four resource blocks, with one DMRS symbol."""
    user = PUSCHConfig()
    user.carrier.slot_number = slot_number
    return PUSCHTransmitter(user, output_domain=output_domain)


@functools.cache
def receiver():
    return sd.JointReceiver(uplink(), return_tb_crc_status=True)


def sent(count, no, hardware=(), transmitter=None, delay=0.0):
    """The bits, ``y`` on four antennas, and the channel."""
    transmitter = transmitter or uplink()
    grid, (x, bits) = transmitter.resource_grid, transmitter(count)
    x = as_array(sd.OFDMHardware(grid, hardware)(x))
    h = channels(grid, count, longest=0.01) * np.exp(-2j * np.pi * delay * np.arange(grid.fft_size))
    y = (h * x[:, None, None]).sum((3, 4))
    return as_array(bits), y + complex_normal(y.shape, no, seed=4), h


def test_it_finds_the_noise_the_timing_the_offset_and_the_hardware():
    def offset(samples):  # By 1% of the subcarrier spacing.
        return samples * as_tensor(np.exp(0.02j * np.pi * np.arange(samples.shape[1]) / 192))

    imbalance, amplifier = sd.IQImbalance(1.0, 0.0), sd.RappAmplifier(3.0)
    bits, y, _ = sent(8, 0.003, [amplifier, imbalance, offset], delay=-0.035)
    found = sd.nr.Findings(*map(as_array, receiver().analyze(1e-5 * y)))
    np.testing.assert_array_equal(found.bits, bits)
    assert found.crc_ok.all()
    assert (as_array(PUSCHReceiver(uplink())(as_tensor(y), as_tensor(0.003))) != bits).any(-1).all()
    assert np.median(found.no) == pytest.approx(3e-13, rel=0.15)
    assert np.median(found.delay) * 15e3 == pytest.approx(-0.033, abs=0.004)
    assert np.median(found.frequency_offset) == pytest.approx(150, rel=0.1)
    # The image of a gain g on I and 1 / g on Q is (g - 1 / g) / (g + 1 / g).
    assert np.median(found.iq_image.real) == pytest.approx(np.tanh(np.log(10) / 40), rel=0.25)
    gains, expected = (
        found.amplifier_gain.real.mean((0, 1)),
        as_array(amplifier([0.5, 1.5])).real / [0.5, 1.5],
    )
    assert gains[15] / gains[5] == pytest.approx(expected[1] / expected[0], abs=0.05)


def test_its_channel_is_as_good_as_it_says_and_sionna_decodes_its_llrs():
    bits, y, h = sent(8, 0.1)
    found = receiver().analyze(y, 0.1)
    error = np.mean(np.abs(as_array(found.h_hat) - h) ** 2)
    assert error < 0.1 / 20
    assert np.mean(as_array(found.err_var)) == pytest.approx(error, rel=0.6)
    np.testing.assert_array_equal(as_array(TBDecoder(uplink()._tb_encoder)(found.llr)[0]), bits)


def test_a_slot_of_noise_zeros_or_nan_fails_and_leaves_the_others():
    bits, y, _ = sent(7, 0.1)
    clean = as_array(receiver().analyze(y, 0.1).llr)
    y[0], y[1], y[2], y[3, 0, 1, 5, 7] = complex_normal(y[0].shape), 0, np.nan, np.inf
    for no in 0.1, None:
        decoded, crc_ok = map(as_array, receiver()(y, no))
        assert crc_ok[:, 0].tolist() == [False] * 4 + [True] * 3
        np.testing.assert_array_equal(decoded[4:], bits[4:])
    np.testing.assert_allclose(as_array(receiver().analyze(y, 0.1).llr)[4:], clean[4:], 0.01, 0.01)


def test_each_slot_may_have_its_own_number():
    pairs = [sent(1, 0.01, transmitter=uplink(number))[:2] for number in (3, 8)]
    bits, y = map(np.concatenate, zip(*pairs, strict=True))
    np.testing.assert_array_equal(as_array(receiver()(y, 0.01, slot_number=[3, 8])[0]), bits)
    assert as_array(receiver()(y, 0.01, slot_number=8)[1])[:, 0].tolist() == [False, True]


@pytest.mark.slow
def test_a_new_slot_number_does_not_compile_anew():
    examples = [as_tensor(sent(2, 0.01)[1]), as_tensor(0.0)]
    layer = receiver()
    compiled = Compiled(lambda y, number: layer(y, slot_number=number)[0], examples)
    counts = []
    for number in 3, 8:
        bits, y, _ = sent(2, 0.01, transmitter=uplink(number))
        np.testing.assert_array_equal(as_array(compiled(as_tensor(y), as_tensor(number))), bits)
        counts.append(compiled.num_traces)
    assert counts[0] == counts[1]


@pytest.mark.slow
@pytest.mark.portable
def test_a_slot_is_not_given_up_while_hidden_distortion_comes_to_light():
    link = sd.ofdm.PUSCHLink(
        sd.RappAmplifier(3.0), mcs_table=2, mcs_index=24, num_resource_blocks=4
    )
    _, y, no = link.send(16, 30.0)
    found = sd.JointReceiver(link.transmitter).analyze(y, no)
    failed = ~as_array(found.crc_ok)[:, 0]
    assert failed.sum() <= 6
    assert (as_array(found.num_rounds)[failed] > 3).all()


def test_users_may_differ_in_mcs_layers_precoder_and_dmrs_sequence():
    first = PUSCHConfig(num_layers=2, num_antenna_ports=4, precoding="codebook", tpmi=15)
    second = PUSCHConfig(n_rnti=5)
    first.n_size_bwp = second.n_size_bwp = 16
    first.dmrs.additional_position = second.dmrs.additional_position = 1
    first.tb.mcs_index, second.tb.mcs_index, second.dmrs.n_scid = 12, 4, 1
    (x0, bits0), (x1, bits1) = (PUSCHTransmitter(user)(2) for user in (first, second))
    x = np.stack(
        [as_array(x0)[:, 0], np.pad(as_array(x1)[:, 0], [(0, 0), (0, 3), (0, 0), (0, 0)])], 1
    )
    h = np.broadcast_to(complex_normal((2, 1, 8, 2, 4, 1, 1)), (2, 1, 8, 2, 4, 14, 192))
    y = (h * x[:, None, None]).sum((3, 4)) + complex_normal((2, 1, 8, 14, 192), 0.1, 1)
    with untraced():
        joint = sd.JointReceiver([first, second], num_iter=4)
    for known in None, h:
        for decoded, bits in zip(joint(y, 0.1, known), (bits0, bits1), strict=True):
            np.testing.assert_array_equal(as_array(decoded), as_array(bits)[:, 0])


def test_it_takes_sionnas_time_domain():
    x, bits = uplink(output_domain="time")(2)
    taps = np.broadcast_to([0, 1, 0.4j], (2, 1, 1, 1, 1, x.shape[-1] + 2, 3))
    y = ApplyTimeChannel(x.shape[-1], 3)(x, as_tensor(taps), as_tensor(0.01))
    with untraced():
        joint = sd.JointReceiver(uplink(), input_domain="time", l_min=-1, channel_prior="plain")
    np.testing.assert_array_equal(as_array(joint(y, 0.01)), as_array(bits))


def test_a_wrong_input_is_named():
    y = np.ones((2, 1, 4, 14, 48), complex)
    for inputs, options, message in [
        ([y[..., 1:]], {}, r"y has shape \(2, 1, 4, 14, 47\).*num_subcarriers=48"),
        ([y[:, 0]], {}, "num_rx=1"),
        ([np.ones((1, 65, 14, 48))], {}, "65 receive antennas"),
        ([y, -1.0], {}, "no holds -1"),
        ([y, np.ones(3)], {}, r"no has shape \(3,\)"),
        ([y, 0.1, y], {}, "h has shape"),
        ([y], {"slot_number": 10}, "slot_number is 10; .* 0 to 9"),
        ([y], {"slot_number": [1, 2, 3]}, r"slot_number has shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            receiver()(*inputs, **options)


def test_behind_an_amplifier_it_decodes_below_what_sionna_needs_without_one():
    """That is 10.2 dB. Without the decoder's word, or the hardware's model, most slots are lost."""
    link = sd.ofdm.PUSCHLink(sd.RappAmplifier(3.0))
    bits, y, no = link.send(24, 9.8)
    with untraced():
        decoded = sd.JointReceiver(link.transmitter)(y, no)
    assert np.any(as_array(decoded) != as_array(bits), -1).sum() <= 5
