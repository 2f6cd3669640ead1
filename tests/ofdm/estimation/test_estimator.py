import functools

import numpy as np
import pytest
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL, AntennaArray, PanelArray
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import PUSCHReceiver
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid, ResourceGridMapper

import sionna_diffusion as sd
from sionna_diffusion.core._backend import backend
from tests.helpers import as_array, as_tensor, complex_normal, decibels, untraced
from tests.ofdm.estimation import slots

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
TINY = {"num_channels": 4, "num_blocks": 1, "num_rounds": 1}


@functools.cache
def weights():
    return sd.DiffusionChannelEstimator.from_pretrained("umi-4x4").get_weights()


def shipped(grid, array=(2, 2), **options):
    """As ``from_pretrained`` gives it, without reading the file each time."""
    with untraced():
        estimator = sd.DiffusionChannelEstimator(grid, array=array, **options)
    estimator.set_weights(weights())
    return estimator


def run(estimator, y, no):
    with backend.no_gradients():
        return tuple(map(as_array, estimator(as_tensor(y), as_tensor(no))))


def in_db(estimator, grid, h, no, claimed=None):
    """The true error, and how far ``err_var`` lies above it."""
    y, h = slots.receive(grid, h, no)
    h_hat, err_var = run(estimator, y, claimed or no)
    assert h_hat.shape == h.shape
    error = 10 * np.log10(np.mean(np.abs(h_hat - h) ** 2))
    return error, 10 * np.log10(err_var.mean()) - error


PATTERNS = {
    "kronecker": lambda: slots.kronecker(96),
    "several windows": lambda: slots.kronecker(600, 2),
    "guards and a null": lambda: slots.kronecker(256, num_guard_carriers=(4, 7), dc_null=True),
    "three symbols": lambda: slots.kronecker(48, symbols=(2, 7, 11)),
    "staggered": lambda: slots.staggered(96),
    "random": lambda: slots.custom(64, np.random.default_rng(0).random((14, 64)) < 0.1),
    "cdm": lambda: slots.pusch([0, 1, 2]).resource_grid,
    "cdm of type 2": lambda: slots.pusch([0, 1], config_type=2).resource_grid,
    "cdm over time": lambda: slots.pusch([0, 1, 4], length=2).resource_grid,
    "not orthogonal": lambda: slots.custom(
        96, np.s_[[2, 11]], values=np.exp(1j * np.outer([0, 2.0], np.arange(192)))
    ),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_any_pattern_gives_a_small_error_and_reports_it(pattern):
    grid = PATTERNS[pattern]()
    error, excess = in_db(shipped(grid), grid, slots.channels(grid, 2, doppler=0.02), 0.01)
    # One pilot has an error of -20 dB.
    assert error < -26
    assert abs(excess) < 3


def test_it_leads_sionnas_ls_by_9_db():
    grid = slots.kronecker(96, 4)
    h = slots.channels(grid, 2, (4, 4))
    estimator = sd.DiffusionChannelEstimator.from_pretrained("umi-4x4", resource_grid=grid)
    least_squares = in_db(LSChannelEstimator(grid, "lin"), grid, h, 0.3)[0]
    assert in_db(estimator, grid, h, 0.3)[0] < least_squares - 9


def test_fast_users_are_followed_better_than_by_a_line():
    grid = slots.kronecker(48)
    h = slots.channels(grid, doppler=0.09)
    error, excess = in_db(shipped(grid), grid, h, 1e-3)
    assert error < in_db(LSChannelEstimator(grid, "lin"), grid, h, 1e-3)[0] - 1
    assert abs(excess) < 3


def test_with_pilots_in_one_symbol_err_var_follows_max_doppler():
    grid = slots.kronecker(48, symbols=[3])
    estimator = shipped(grid, max_doppler=0.05 * 30e3 / (2 * np.pi))
    assert abs(in_db(estimator, grid, slots.channels(grid, 8, doppler=0.05), 1e-3)[1]) < 2


def test_the_scale_of_each_link_does_not_matter():
    grid = slots.kronecker(48)
    estimator, h = shipped(grid), slots.channels(grid, 2)
    y = slots.receive(grid, h, 0.01)[0]
    h_hat, err_var = run(estimator, y, 0.01)
    scales = np.array([1e-9, 1e6]).reshape(2, 1, 1, 1, 1)
    scaled = run(estimator, y * scales, 0.01 * scales.ravel() ** 2)
    np.testing.assert_allclose(scaled[0] / scales[..., None, None], h_hat, atol=2e-3)
    np.testing.assert_allclose(scaled[1] / scales[..., None, None] ** 2, err_var, rtol=0.02)
    # Nor does a neighbour that is 60 dB stronger.
    y = slots.receive(grid, h * np.array([1, 1e3])[:, None, None, None], 0.01)[0]
    np.testing.assert_allclose(run(estimator, y, 0.01)[0][:, :, :, 0], h_hat[:, :, :, 0], atol=2e-3)


def test_err_var_rises_where_the_model_does_not_fit():
    grid = slots.kronecker(96)
    estimator, h = shipped(grid), slots.channels(grid, 2)
    told = in_db(estimator, grid, h, 0.1)[0]
    error, excess = in_db(estimator, grid, h, 0.1, claimed=1e-3)
    assert error < told + 2
    assert excess > 0
    # A channel with no order at all cannot be interpolated.
    assert abs(in_db(estimator, grid, complex_normal(h.shape), 1e-3)[1]) < 3


def test_err_var_is_the_channels_power_where_no_pilot_tells():
    half = slots.custom(192, np.s_[[2, 11], :48:2])
    y, h = slots.receive(half, slots.channels(half), 0.01)
    err_var = run(shipped(half), y, 0.01)[1]
    assert err_var[..., :48].mean() < 0.01
    assert err_var[..., 100:].mean() == pytest.approx(np.mean(np.abs(h) ** 2), rel=0.4)
    same = slots.custom(48, np.s_[[2, 11]], values=np.ones((2, 96)))
    assert abs(in_db(shipped(same), same, slots.channels(same), 0.01)[1]) < 2


def test_a_sample_has_up_to_twice_the_error_of_the_mean():
    grid = slots.kronecker(24)
    estimator, h = shipped(grid), slots.channels(grid, 8)
    error, excess = in_db(estimator.with_sampler("ddpm", 20), grid, h, 0.1)
    assert 1 < error - in_db(estimator, grid, h, 0.1)[0] < 3.5
    assert abs(excess) < 2


@pytest.mark.parametrize("kind", ["nn", "lin"])
def test_untrained_it_is_sionnas_ls_estimator(kind):
    grid = slots.kronecker(16, num_guard_carriers=(1, 2), dc_null=True)
    y, no = complex_normal((2, 3, 4, 14, 16)), np.array([[0.1, 0.2, 0.3]] * 2)
    estimator = sd.DiffusionChannelEstimator(grid, kind, **TINY)
    compiled = backend.compile_function(estimator, backend.QUICK_MODE and "graph")
    expected = run(LSChannelEstimator(grid, kind), y, no)
    for ours, sionnas in zip(run(compiled, y, no), expected, strict=True):
        np.testing.assert_allclose(ours, np.broadcast_to(sionnas, ours.shape), 1e-5, 1e-6)


def test_sionnas_arrays_give_their_shapes():
    grid, rest = slots.kronecker(8), ("38.901", 3.5e9)
    plain = AntennaArray(2, 3, "single", "V", *rest)
    panels = PanelArray(2, 3, "dual", "cross", *rest, num_rows=1, num_cols=2)
    make = functools.partial(sd.DiffusionChannelEstimator, grid, **TINY)
    assert [make(array=array).array for array in (plain, panels)] == [(2, 3, 1, 1), (2, 3, 2, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("own_detector", [False, True])
def test_in_a_pusch_receiver_it_decodes_where_sionnas_does_not(own_detector):
    transmitter = slots.pusch([0, 1])
    grid, no = transmitter.resource_grid, as_tensor(0.7)
    x, bits = transmitter(4)
    y = ApplyOFDMChannel()(x, as_tensor(slots.channels(grid, 4, (2, 4))), no)
    streams = StreamManagement(np.ones((1, 2), int), 1)
    detector = sd.DiffusionDetector(grid, streams, "qam", 4) if own_detector else None
    ours = PUSCHReceiver(transmitter, shipped(grid, (2, 4)), detector)
    wrong = [
        np.mean(as_array(r(y, no)) != as_array(bits)) for r in (ours, PUSCHReceiver(transmitter))
    ]
    assert wrong[0] < wrong[1] / 2


@pytest.mark.slow
def test_it_learns_from_an_array_a_model_and_a_function():
    grid, other = (
        slots.kronecker(24),
        slots.kronecker(16, 1, num_guard_carriers=(1, 2), dc_null=True),
    )
    model = TDL("A", 100e-9, 3.5e9, num_rx_ant=2)
    setups = [(other, None, model), (other, (1, 2), GenerateOFDMChannel(model, other))]
    estimator, h = sd.DiffusionChannelEstimator(grid, **TINY), slots.channels(grid, 8)
    before = in_db(estimator, grid, h, 0.1)[0]
    options = {"num_examples": 4, "batch_size": 1, "verbose": False}
    start = estimator.get_weights()
    estimator.fit_channels(1e-6 * h, (0, 20), setups=setups, num_steps=3, **options)
    assert estimator.trained_snr_db == (0, 20)
    assert not any(map(np.array_equal, start[:4], estimator.get_weights()))
    assert in_db(estimator, grid, h, 0.1)[0] < before - 3


def test_wrong_grids_arrays_and_channels_are_named():
    with pytest.raises(ValueError, match="resource_grid has no pilots"):
        sd.DiffusionChannelEstimator(ResourceGrid(14, 12, 15e3))
    with pytest.raises(ValueError, match="no pilots for stream 0 of transmitter 1"):
        sd.DiffusionChannelEstimator(slots.custom(2, np.s_[2], values=[[1, 1], [0, 0]]))
    grid = slots.kronecker(12)
    estimator = sd.DiffusionChannelEstimator(grid, array=(2, 2), **TINY)
    with pytest.raises(ValueError, match=r"y has 8 receive antennas, but .* has 4.*array="):
        estimator(np.ones((1, 8, 14, 12)), 0.1)
    with pytest.raises(ValueError, match=r"y has shape \(1, 4, 14, 16\).*fft_size=12"):
        estimator(np.ones((1, 4, 14, 16)), 0.1)
    wrong = {
        r"channels has shape \(5, 4, 12\).*14 OFDM symbols, 12 subcarriers": np.ones((5, 4, 12)),
        "channels has 3 receive antennas": lambda count: np.ones((count, 3, 14, 12)),
        "Link 1 of channels is all zero": np.ones((2, 4, 14, 12)) * [[[[1]]], [[[0]]]],
    }
    for message, channels in wrong.items():
        with pytest.raises(ValueError, match=message):
            estimator.fit_channels(channels, verbose=False)
    assert estimator.trained_snr_db is None


@pytest.mark.parametrize("ports", [[0], [0, 1]])
def test_users_may_arrive_half_a_prefix_early_or_late(ports):
    grid = slots.pusch(ports, config_type=2).resource_grid
    delays = np.array([-0.035, 0.02][: len(ports)])[:, None, None, None]
    h = slots.channels(grid, longest=0.01) * np.exp(-2j * np.pi * delays * np.arange(72))
    y, h = slots.receive(grid, h, 0.01)
    assert decibels(np.abs(as_array(shipped(grid)(y, 0.01)[0]) - h) ** 2) < -28


def test_it_takes_another_slots_pilots_and_soft_symbols():
    grid, other = slots.kronecker(48), slots.kronecker(48)
    x = as_array(ResourceGridMapper(other)(as_tensor(complex_normal((4, 2, 1, 576)))))
    x = x * np.exp(2j * np.pi * np.random.default_rng(0).random((14, 48)))
    h, estimator = slots.channels(grid), shipped(grid)
    y = (h * x[:, None, None]).sum((3, 4)) + complex_normal((4, 1, 4, 14, 48), 0.1, 1)
    guess = np.where(np.isin(np.arange(14), [2, 11])[:, None], x, 0)
    errors = []
    for options in {"x": guess}, {"x": guess, "x_var": 1.0}, {"x": x, "x_var": 0.0}:
        h_hat, err_var = estimator(y, 0.1, **options)
        errors.append(decibels(np.abs(as_array(h_hat) - h) ** 2))
        assert -2 < decibels(err_var) - errors[-1] < 7
    # Twelve more symbols of pilots hold seven times the energy.
    assert errors[2] < errors[0] - 5 < -22
    assert errors[1] < errors[0] + 2
