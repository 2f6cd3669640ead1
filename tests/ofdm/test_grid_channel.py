"""Symbols over a resource grid, against closed forms."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from sionna.phy import config
from sionna.phy.channel import RayleighBlockFading, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMi
from sionna.phy.ofdm import ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion.core._backend import backend
from tests.helpers import as_array, as_tensor, complex_normal, gradients

PILOTS = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}


def small_grid(**options):
    return ResourceGrid(4, 16, 30e3, **PILOTS | options)


def flat(num_rx_ant=1):
    return RayleighBlockFading(1, num_rx_ant, 1, 1)


def array(size):
    return AntennaArray(1, size, "single", "V", "omni", 3.5e9)


def outputs(channel, *inputs):
    return [as_array(value) for value in channel(*inputs)]


@settings(max_examples=8)
@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=3),
    st.tuples(st.integers(0, 3), st.integers(0, 3)),
    st.booleans(),
    st.integers(1, 3),
    st.sampled_from(["ls", "perfect"]),
)
def test_without_noise_y_is_the_gain_times_x(shape, guards, dc_null, num_rx_ant, estimator):
    grid = small_grid(num_guard_carriers=guards, dc_null=dc_null)
    model, x = TDL("A", 300e-9, 3.5e9, num_rx_ant=num_rx_ant), complex_normal(shape)
    channel = sd.GridChannel(grid, model, estimator=estimator)
    y, h, err_var = outputs(channel, x, 0.0)
    assert y.shape == h.shape == err_var.shape == x.shape
    np.testing.assert_allclose(y, h * x, atol=1e-4)
    assert channel.data_share == 0.75


def test_antennas_add_their_gains_and_each_example_has_its_own_noise():
    channel = sd.GridChannel(small_grid(), flat(4), estimator="perfect", normalize_channel=False)
    x, no = complex_normal((2, 40, 500)), np.array([0.1, 2.0])
    y, h, err_var = outputs(channel, x, no)
    np.testing.assert_allclose(np.mean(np.abs(y - h * x) ** 2, (1, 2)), no, rtol=0.03)
    powers = np.abs(h) ** 2  # Gamma of shape 4.
    assert (powers.mean(), powers.var()) == pytest.approx((4, 4), rel=0.2)
    assert not err_var.any()


def test_err_var_is_that_of_least_squares():
    x = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 20_000)))
    y, h, err_var = outputs(sd.GridChannel(small_grid(), flat(2)), x, 0.01)
    np.testing.assert_allclose(err_var, 0.01, rtol=1e-3)
    assert np.mean(np.abs(y - h * x) ** 2) == pytest.approx(0.02, rel=0.05)


def test_neighbours_lie_in_other_slots_and_the_slots_are_as_few_as_can_be():
    channel = sd.GridChannel(small_grid(), flat(), estimator="perfect", normalize_channel=False)
    _, h, _ = outputs(channel, np.ones(48 * 20 + 1, complex), 0.0)
    assert len(np.unique(np.round(h.real, 6))) == 21
    assert np.mean(np.abs(np.diff(h)) < 1e-6) < 0.1


def test_hardware_distorts_at_the_same_power_and_has_a_gradient():
    channel = sd.GridChannel(small_grid(), flat(), sd.RappAmplifier(2.0), estimator="perfect")
    x, weights = complex_normal((2, 480)), as_tensor(complex_normal((2, 480), seed=1).real)
    y, h, _ = outputs(channel, x, 0.0)
    assert 0.005 < sd.evaluation.nmse(h * x, y) < 0.2
    assert 0.9 < np.mean(np.abs(y) ** 2) / np.mean(np.abs(x) ** 2) < 1.03

    def score(real):
        config.seed = 1
        y = channel(backend.make_complex(real, as_tensor(x.imag)), 0.01)[0]
        return ops.sum(weights * backend.real(y))

    step = 0.01 * complex_normal(x.shape, seed=2).real
    change = as_array(score(as_tensor(x.real + step)) - score(as_tensor(x.real - step)))
    slope = gradients(score, [as_tensor(x.real)])[0]
    assert 2 * np.sum(slope * step) == pytest.approx(change, rel=0.05)


@pytest.mark.slow
def test_it_compiles_for_any_batch_and_is_copied_in_double_precision():
    grid = small_grid(precision="double")
    model = RayleighBlockFading(1, 2, 1, 1, precision="double")
    channel = copy.deepcopy(sd.GridChannel(grid, model, precision="double"))
    compiled = backend.compile_function(channel, backend.QUICK_MODE)
    for batch in (2, 3):
        x = complex_normal((batch, 4000))
        y, h, _ = outputs(compiled, as_tensor(x, "double"), as_tensor(0.0, "double"))
        np.testing.assert_allclose(y, h * x, atol=1e-9)


@pytest.mark.slow
def test_a_system_level_model_is_drawn_as_often_as_the_slots_need():
    model = UMi(3.5e9, "low", array(1), array(2), "uplink")
    model.set_topology(*gen_single_sector_topology(2, 1, "umi"))
    x = complex_normal((1, 48 * 5))
    y, h, _ = outputs(sd.GridChannel(small_grid(), model, estimator="perfect"), x, 0.0)
    np.testing.assert_allclose(y, h * x, atol=1e-4)
    assert np.mean(np.abs(h) ** 2) == pytest.approx(2, rel=0.3)


@pytest.mark.slow
@pytest.mark.portable
def test_images_over_cdl_c_lose_little_to_our_estimator_and_more_to_least_squares():
    grid = ResourceGrid(14, 72, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    model = CDL("C", 300e-9, 3.5e9, array(1), array(1), "uplink", min_speed=3.0)
    link, image = sd.ImageLink.from_pretrained("photo-awgn"), sd.jscc.sample_images("test")[0][:256]
    qualities = []
    for estimator in ("perfect", "learned", "ls"):
        channel, config.seed = sd.GridChannel(grid, model, estimator=estimator), 1
        with backend.no_gradients():
            qualities.append(float(sd.jscc.psnr(image, link.with_channel(channel)(image, 0.1))))
    perfect, ours, least_squares = qualities
    assert least_squares + 0.3 < ours == pytest.approx(perfect - 0.2, abs=0.3)

    cddm = sd.ImageLink.from_pretrained("cifar10-cddm", channel=channel)
    tiles = image[:128, 128:256].reshape(4, 32, 4, 32, 3).swapaxes(1, 2)
    with backend.no_gradients():
        assert as_array(sd.jscc.psnr(tiles, cddm(tiles, 0.1))).mean() > 26


def test_the_digital_link_takes_a_higher_rate_with_more_antennas():
    channel = sd.GridChannel(small_grid(), flat(4), estimator="perfect")
    mode = sd.jscc.DigitalImageLink("webp", channel=channel).mode(32, 32, 1.0)
    assert np.log2(1 + 1) < mode.k / mode.num_symbols < np.log2(1 + 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.GridChannel(None, flat()), "use a Sionna ResourceGrid"),
        (lambda: sd.GridChannel(small_grid(), "CDL-C"), "use a Sionna channel model"),
        (
            lambda: sd.GridChannel(small_grid(pilot_ofdm_symbol_indices=[0, 1, 2, 3]), flat()),
            "no data elements",
        ),
        (lambda: sd.GridChannel(small_grid(num_tx=2), flat()), "2 streams"),
        (lambda: sd.GridChannel(ResourceGrid(4, 16, 30e3), flat()), "no pilots"),
        (lambda: sd.GridChannel(small_grid(), RayleighBlockFading(1, 1, 1, 2)), "2 antennas each"),
        (lambda: sd.GridChannel(small_grid(), flat(), estimator="lmmse"), "estimator is 'lmmse'"),
        (
            lambda: sd.GridChannel(small_grid(), flat())(np.ones((2, 3)), np.ones((2, 3))),
            "one value",
        ),
        (lambda: sd.GridChannel(small_grid(), flat()).get_config(), "cannot be saved"),
    ],
)
def test_what_does_not_fit_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
