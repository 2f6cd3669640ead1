"""Slots on which the estimator's prior, or its pilots, are not what they were."""

import keras
import numpy as np
import pytest
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import CarrierConfig, PUSCHConfig, PUSCHTransmitter
from sionna.phy.ofdm import LSChannelEstimator, ResourceGridMapper

import sionna_diffusion as sd
from tests.helpers import as_array, as_tensor, complex_normal, decibels, qam_points, untraced
from tests.ofdm.estimation import slots
from tests.ofdm.estimation.test_estimator import in_db, run, shipped

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")


@pytest.mark.parametrize("doppler", [0.0, 0.05])
def test_adjacent_pilot_symbols_give_a_slope_only_if_there_is_one(doppler):
    grid = slots.kronecker(96, 1, symbols=(2, 3))
    h = slots.channels(grid, 8, doppler=doppler)
    error, offset = in_db(shipped(grid, max_doppler=0), grid, h, 1e-3)
    held = decibels(np.abs(h - h[..., 2:4, :].mean(-2, keepdims=True)) ** 2 + 1e-3 / 2)
    assert error < held - 5  # Against their mean, held for the whole slot.
    assert abs(offset) < 3


def test_the_data_show_how_a_single_pilot_symbol_ages():
    grid = slots.kronecker(96, 1, symbols=(2,))
    h = slots.channels(grid, 8, doppler=0.04)
    error, offset = in_db(shipped(grid), grid, h, 0.01)
    assert error > -20
    assert abs(offset) < 3


def test_the_data_show_a_path_that_the_pilots_alias():
    grid = slots.kronecker(96, 2)
    late = complex_normal((4, 1, 4, 2, 1, 1, 1), 0.05, 5) * np.exp(-1.1j * np.pi * np.arange(96))
    error, offset = in_db(shipped(grid), grid, slots.channels(grid) + late, 1e-3)
    assert error > -16
    assert abs(offset) < 3


@pytest.mark.parametrize("num_bits", [2, 4, 6])
@pytest.mark.parametrize("cause", ["aging", "alias", "nothing"])
def test_qam_shows_the_error_on_a_single_antenna(cause, num_bits):
    grid = slots.kronecker(144, 1, symbols=(2,) if cause == "aging" else (2, 11))
    if cause == "alias":
        grid = slots.custom(144, np.s_[[2, 11], ::4])
    h = slots.channels(grid, 16, (1, 1), doppler=0.03 * (cause == "aging"))
    h = h + (cause == "alias") * 0.15 * np.exp(-0.54j * np.pi * np.arange(144))
    data = np.random.default_rng(0).choice(
        qam_points(num_bits), (16, 1, 1, int(grid.num_data_symbols))
    )
    y = h[:, :, 0, 0] * as_array(ResourceGridMapper(grid)(as_tensor(data)))
    h_hat, err_var = run(shipped(grid, array=None), y + complex_normal(y.shape, 1e-3), 1e-3)
    error = decibels(np.abs(h_hat - h) ** 2)
    assert (error < -35) if cause == "nothing" else (error > -20)
    assert decibels(err_var) == pytest.approx(error, abs=3)


def test_a_weak_first_path_is_not_shifted_out_of_the_window():
    grid = slots.kronecker(192, 4)
    gains = complex_normal((2, 4, 1, 4, 4, 1, 1, 1), seed=5)
    h = 0.2 * gains[0] + gains[1] * np.exp(-2j * np.pi * 0.07 * np.arange(192))
    assert in_db(shipped(grid), grid, np.repeat(h, 14, 5), 1e-3)[0] < -28


def test_two_users_of_one_resource_block_do_not_blow_up_its_edges():
    users = [PUSCHConfig(n_size_bwp=1) for _ in range(2)]
    for port, user in enumerate(users):
        user.dmrs.dmrs_port_set, user.dmrs.additional_position = [port], 1
    grid = PUSCHTransmitter(users).resource_grid
    delays = np.array([-0.02, 0.03])[:, None, None, None]
    h = slots.channels(grid, 8, longest=0.03) * np.exp(-2j * np.pi * delays * np.arange(12))
    assert in_db(shipped(grid), grid, h, 1e-3)[0] < -14


def two_slots():
    return [PUSCHTransmitter(PUSCHConfig(CarrierConfig(slot_number=n))) for n in (0, 7)]


def test_every_block_follows_pilots_that_are_set_later():
    first, second = two_slots()
    grid, streams = first.resource_grid, StreamManagement(np.ones((1, 1), int), 1)
    with untraced():
        estimators = [
            shipped(grid),
            shipped(grid).with_sampler("mean"),
            sd.DiffusionChannelEstimator(grid),
            sd.baselines.KroneckerLMMSE(grid, np.ones((14, 14)), np.ones((48, 48)), np.eye(4)),
        ]
        receiver, detector = sd.JointReceiver(first), sd.DiffusionDetector(grid, streams, "qam", 4)
    grid.pilot_pattern.pilots = second.resource_grid.pilot_pattern.pilots
    (x, bits), h = second(2), complex_normal((2, 1, 4, 1, 1, 1, 1))
    y = as_tensor(
        as_array(x)[:, None, 0] * h[:, :, :, 0, 0] + complex_normal((2, 1, 4, 14, 48), 1e-3)
    )
    for estimator in estimators:
        assert decibels(np.abs(as_array(estimator(y, 1e-3)[0]) - h) ** 2) < -25
    np.testing.assert_array_equal(as_array(receiver(y)), as_array(bits))

    turns = np.exp(1j * np.random.default_rng(0).uniform(0, 7, 48))  # Not only quarter turns.
    grid.pilot_pattern.pilots = as_tensor(as_array(grid.pilot_pattern.pilots) * turns)
    y = as_tensor(as_array(y) * np.where(np.arange(14)[:, None] == 2, turns, 1))
    llrs = detector(y, *LSChannelEstimator(grid)(y, as_tensor(1e-3)), 1e-3)
    assert np.abs(as_array(llrs)).min() > 20
    with pytest.raises(ValueError, match="not the DMRS of any slot"):
        receiver(y)
    grid.pilot_pattern.pilots = 2 * grid.pilot_pattern.pilots
    with pytest.raises(ValueError, match="powers or cover codes"):
        estimators[0](y, 1e-3)


def test_a_loaded_estimator_names_other_pilots_and_takes_them(tmp_path):
    first, second = (transmitter.resource_grid for transmitter in two_slots())
    shipped(first).save(tmp_path / "estimator.keras")
    y, h = slots.receive(second, slots.channels(second), 0.01)
    with untraced():
        loaded = keras.saving.load_model(tmp_path / "estimator.keras")
        moved = loaded.with_resource_grid(second)
    with pytest.raises(ValueError, match=r"other pilots.*with_resource_grid"):
        loaded(y, 0.01)
    assert decibels(np.abs(run(moved, y, 0.01)[0] - h) ** 2) < -25
    assert np.isfinite(run(loaded, complex_normal(y.shape), 0.01)[0]).all()  # Noise is no mismatch.


def test_only_a_slot_that_lost_a_pilot_is_lost():
    grid = slots.kronecker(48)
    y, h = slots.receive(grid, slots.channels(grid), 0.01)
    y[0, 0, 0, 2, 4] = y[1, 0, 0, 5, 4] = np.nan
    h_hat, err_var = run(shipped(grid), y, 0.01)
    assert np.isnan(h_hat[0]).all()
    assert decibels(np.abs(h_hat - h)[1:] ** 2) == pytest.approx(decibels(err_var[1:]), abs=3)
