import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.mapping import Constellation, Demapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator

import sionna_diffusion as sd
from sionna_diffusion.experiments.audit.methods import detectors
from sionna_diffusion.experiments.audit.system import GridSetup
from tests.helpers import as_array, as_tensor, labels, qam_points, untraced
from tests.ofdm.links import SmallLink, rate, resource_grid

BRIEFLY = {"snr_db": (20, 30), "num_symbols": 1, "batch_size": 4, "num_steps": 2, "verbose": False}


@pytest.fixture(autouse=True)
def _eager():
    with untraced():
        yield


def assert_same_llrs(found, expected, tolerance=2e-3):
    found, expected = (np.clip(as_array(llrs), -30, 30) for llrs in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("num_tx", "num_streams", "association"),
    [(2, 2, None), (2, 1, np.array([[0, 1], [1, 0]]))],
    ids=["two users of two layers", "two cells"],
)
def test_with_no_fit_it_beats_sionnas_detector_at_any_scale(num_tx, num_streams, association):
    link = SmallLink(grid=resource_grid(num_tx, num_streams), association=association)
    bits, (y, h_hat, err_var, no) = link.slots(8, 0.1)
    detector = sd.DiffusionDetector(*link.arguments, num_iterations=2)
    llrs = detector(y, h_hat, err_var, no)
    assert rate(bits, llrs) > rate(bits, link.sionna()(y, h_hat, err_var, no)) + 0.1
    assert_same_llrs(detector(y * 1e-6, h_hat * 1e-6, err_var * 1e-12, no * 1e-12), llrs, 0.1)


def test_far_below_the_noise_the_data_do_not_turn_the_channel_around():
    config.seed = 290
    setup = GridSetup("CDL-E", 15, 8, 1, None, [2], 3e-7, 4.0, [0.0], -7, 1.0)
    grid = setup.grid()
    bits, h, y, no = setup.slots(grid, most=16)
    ours, sionnas = detectors(grid)
    rates = [
        np.mean((as_array(llrs) > 0) != bits)
        for llrs in (
            ours(y, *LSChannelEstimator(grid)(y, no), no),
            sionnas(y, as_tensor(h), as_tensor(0.0), no),
        )
    ]
    assert rates[1] < rates[0] < rates[1] + 0.04


@pytest.mark.parametrize("pilots", [{}, {"pilot_pattern": None}], ids=["pilots", "no pilots"])
def test_a_true_channel_that_no_prior_expects_is_kept(pilots):
    link = SmallLink(grid=resource_grid(**pilots), estimates=False)
    bits, inputs = link.slots(8, 0.1)
    found = sd.DiffusionDetector(*link.arguments, num_iterations=2)(*inputs)
    assert rate(bits, found) == pytest.approx(rate(bits, link.sionna()(*inputs)), abs=0.02)


def test_it_takes_any_constellation_and_decides():
    link, points = SmallLink(), np.exp(2j * np.pi * np.arange(8) / 8) * np.linspace(0.5, 1.4, 8)
    options = {"constellation": Constellation("custom", 3, as_tensor(points)), "hard_out": True}
    indices = np.random.default_rng(0).integers(8, size=(2, 1, 1, 128))
    inputs = *link(as_tensor(points[indices]), as_tensor(0.003)), 0.003
    detector = sd.DiffusionDetector(*link.arguments[:2], **options, num_iterations=1)
    np.testing.assert_array_equal(
        as_array(detector(*inputs)), labels(3)[indices].reshape(2, 1, 1, -1)
    )
    options["constellation"].points = as_tensor(points[::-1])
    np.testing.assert_array_equal(
        as_array(detector(*inputs)), labels(3)[7 - indices].reshape(2, 1, 1, -1)
    )


def test_a_prior_acts_as_in_sionnas_demapper():
    link = SmallLink(estimates=False)
    bits, inputs = link.slots(4, 0.3)
    x_hat, no_eff = LMMSEEqualizer(*link.arguments[:2])(*inputs)
    detector, demapper = (
        sd.DiffusionDetector(*link.arguments, num_iterations=1),
        Demapper("app", "qam", 4),
    )
    prior = 2 * (2 * bits - 1) + np.random.default_rng(0).normal(0, 2, bits.shape)
    shared = as_tensor([0.3, -0.2, 0.1, 0.4])
    for ours, sionnas in (prior, as_tensor(prior.reshape(*x_hat.shape, 4))), (shared, shared):
        found, expected = (
            as_array(detector(*inputs, prior=ours)),
            as_array(demapper(x_hat, no_eff, sionnas)),
        )
        assert np.median(np.abs(found - expected) / (1 + np.abs(expected))) < 0.05


def test_it_finds_a_chain_of_two_users_by_itself():
    grid = resource_grid(2)
    link = SmallLink([sd.IQImbalance(1.5, 8.0), sd.RappAmplifier(2.0)], sd.IQImbalance(1, -6), grid)
    detector = sd.DiffusionDetector(*link.arguments)
    bits, inputs = link.slots(20, 0.003)
    assert rate(bits, link.sionna()(*inputs)) < 3.3
    assert rate(bits, detector(*inputs)) > 3.9


@pytest.mark.slow
def test_known_hardware_serves_a_spread_link_that_it_never_saw(tmp_path):
    link = SmallLink(sd.SalehAmplifier(5.0), spread=True)
    detector = sd.DiffusionDetector(*link.arguments, dft_spread=True, num_iterations=3)
    bits, inputs = link.slots(40, 0.003)
    history = detector.fit_hardware(link.hardware, link.estimator, **BRIEFLY)
    assert detector.trained_snr_db == (20, 30)
    assert history["loss"][-1] < history["loss"][0]
    llrs = detector(*inputs)
    assert rate(bits, llrs) > 3.9
    detector.save(tmp_path / "detector.keras")
    assert_same_llrs(keras.saving.load_model(tmp_path / "detector.keras")(*inputs), llrs)


@pytest.mark.slow
@pytest.mark.portable
def test_a_fit_finds_the_precoder_before_the_amplifiers():
    precoder, link = np.array([[1, 1], [1j, -1j]]) / 2**0.5, SmallLink(grid=resource_grid(1, 2))
    amplifiers = sd.OFDMHardware(link.grid, sd.RappAmplifier(1.0))
    link.hardware = lambda x: amplifiers(np.einsum("pl,bulnk->bupnk", precoder, as_array(x)))
    detector, (bits, inputs) = sd.DiffusionDetector(*link.arguments), link.slots(20, 0.003)
    before = rate(bits, detector(*inputs))
    detector.fit_hardware(link.hardware, "perfect", **BRIEFLY)
    found = detector._prior().precoder.numpy()
    np.testing.assert_allclose(np.abs(found @ precoder.conj().T).max(1), 1, atol=1e-5)
    assert rate(bits, detector(*inputs)) > max(before, 3.95)


def test_the_shipped_detector_is_calibrated_in_another_slot_and_behind_another_amplifier():
    options = {"model": "A", "delay_spread": 200e-9, "slot_number": 7}
    link = sd.ofdm.PUSCHLink(sd.RappAmplifier(7.0), **options)
    bits = np.random.default_rng(0).integers(2, size=(4, 1, 1, 1728 * 6))
    inputs = (
        *link(qam_points(6)[bits.reshape(4, 1, 1, -1, 6) @ 2 ** np.arange(6)[::-1]], 0.08),
        0.08,
    )
    # It is not told of the other pilots.
    detector = sd.DiffusionDetector.from_pretrained("pusch-64qam", num_iterations=3)
    signs, llrs = 2 * bits - 1, as_array(detector(*inputs))

    def rate_of(llrs):
        return float(sd.evaluation.bit_metric_rate(bits, llrs, 6))

    assert np.mean(signs * llrs < 0) == pytest.approx(
        np.mean(1 / (1 + np.exp(abs(llrs)))), rel=0.08
    )
    sionna = as_array(link.sionna_detector(*inputs[:3], as_tensor(0.08)))
    assert rate_of(llrs) > 0.1 + max(rate_of(scale * sionna) for scale in (0.4, 0.6, 0.8, 1))
    told = sd.DiffusionDetector.from_pretrained(
        "pusch-64qam", resource_grid=link.resource_grid, num_iterations=3
    )
    assert rate_of(as_array(told(*inputs))) == pytest.approx(rate_of(llrs), abs=0.005)
    prior = 5 * (2.5 * signs + np.random.default_rng(1).normal(size=bits.shape))
    assert rate_of(as_array(detector(*inputs, prior=prior)) - prior) > 0.02 + rate_of(llrs)


def test_another_grid_is_named():
    link = SmallLink()
    detector, (y, h_hat, err_var, no) = sd.DiffusionDetector(*link.arguments), link.slots(2, 0.1)[1]
    for inputs, message in [
        ((y[..., 1:], h_hat, err_var, no), r"y has shape.*built for.*fft_size=38"),
        ((y, h_hat[..., 1:], 0.0, no), r"h_hat has shape.*num_effective_subcarriers=32"),
        ((y[:1], h_hat, 0.0, no), "batch and receive antennas must agree"),
        ((y, h_hat, np.ones(3), no), r"err_var has shape \(3,\)"),
        ((y, h_hat, None, no), "err_var is None"),
    ]:
        with pytest.raises(ValueError, match=message):
            detector(*inputs)
    with pytest.raises(ValueError, match=r"prior has shape \(5,\)"):
        detector(y, h_hat, err_var, no, prior=np.zeros(5))
    with pytest.raises(ValueError, match="stream_management has num_tx=2"):
        sd.DiffusionDetector(link.grid, StreamManagement(np.ones((1, 2), int), 1), "qam", 4)


def test_a_wrong_link_is_named_and_changes_nothing():
    link, moved = SmallLink(), SmallLink(grid=resource_grid(pilot_ofdm_symbol_indices=[4]))
    detector = sd.DiffusionDetector(*link.arguments)
    for wrong, message in [
        (None, "link is a NoneType"),
        (lambda x, no: link(x, no)[:2], "returned 2 values"),
        (lambda x, no: link(x[:1], no), "batch of 2 slots"),
        (lambda x, no: [np.nan * as_array(part) for part in link(x, no)], "link's y holds"),
        (moved, "must put x on the resource grid"),
    ]:
        with pytest.raises(ValueError, match=message):
            detector.fit_link(wrong, **BRIEFLY | {"batch_size": 2})
    assert detector.trained_snr_db is None
