"""Arrays of any shape, and a user's own dictionary or first stage."""

import copy
import os
import pickle

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import PanelArray

import sionna_diffusion as sd
from sionna_diffusion import nearfield
from sionna_diffusion.benchmarks._near_field import textbook_somp
from sionna_diffusion.experiments.near_field import system
from sionna_diffusion.nearfield._rounds import Neighbourhood
from tests.helpers import Compiled, as_array, as_tensor, complex_normal, decibels

WAVELENGTH, SPACING = speed_of_light / 28e9, 3e6
FREQUENCIES = SPACING * (np.arange(33) - 16)
TINY = {"num_channels": 4, "multipliers": (1,), "num_blocks": 1, "attention_levels": ()}


def panel(rows, columns):
    return np.array([(0, y, z) for y, z in np.ndindex(columns, rows)]) * WAVELENGTH / 2


def ring(count):
    turns = 2 * np.pi * np.arange(count) / count
    return np.stack([0 * turns, np.cos(turns), np.sin(turns)], 1) * WAVELENGTH / 2 / turns[1]


ARRAYS = {
    "panel": panel(4, 16),
    "gaps": panel(8, 8) + (panel(8, 8) > 1.7 * WAVELENGTH) * 1.3 * WAVELENGTH,
    "ring": ring(64),
    "turned": Rotation.from_euler("zy", [20, 10], degrees=True).apply(panel(8, 8)) + 3,
    "cylinder": np.vstack([ring(16)[:, [1, 2, 0]] + [0, 0, z] for z in panel(4, 1)[:, 2]]),
    "uneven": panel(8, 8) + np.random.default_rng(0).normal(0, 0.02 * WAVELENGTH, (64, 3)),
}


def sources(angle_deg, distance, elevation_deg):
    azimuth, elevation = np.radians([angle_deg, elevation_deg])
    level = distance * np.cos(elevation)
    return np.stack(
        [level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)], -1
    )


def lengths(positions, places):
    """``[..., num_ant, L]`` to places ``[..., L, 3]``, which count from the array's centre."""
    return np.linalg.norm(
        places[..., None, :, :] - (positions - positions.mean(0))[:, None], axis=-1
    )


def by_geometry(positions, paths, squint=False, amplitudes=False):
    """``[..., num_ant, 33]``, from the distance between each source and each antenna."""
    distance = paths.distance[..., None, :]
    each = lengths(positions, sources(paths.angle_deg, paths.distance, paths.elevation_deg))
    gains = paths.gain[..., None, :] * (distance / each if amplitudes else 1)
    delays = paths.delay[..., None, :] + squint * (each - distance) / speed_of_light
    turns = ((each - distance) / WAVELENGTH)[..., None] + delays[..., None] * FREQUENCIES
    return np.sum(gains[..., None] * np.exp(-2j * np.pi * turns), -2)


class Setting:
    """Three paths to 64 antennas, from plain geometry."""

    def __init__(self, name, count, no, **effects):
        self.positions, self.no, rng = ARRAYS[name], no, np.random.default_rng(1)
        bounds = (-60, 60), (0.3, 1), (0, 1e-7), (-30, 30)
        gains = complex_normal((count, 3), 1 / 3)
        self.paths = nearfield.Paths3D(gains, *(rng.uniform(*b, (count, 3)) for b in bounds))
        self.h = by_geometry(self.positions, self.paths, **effects)
        self.combiner = sd.HybridCombiner(64, 8, 12, seed=0)
        self.y = as_array(self.combiner(self.h, no))

    def mse_db(self, h_hat):
        return decibels(np.abs(as_array(h_hat) - self.h) ** 2)

    def somp(self, **options):
        return sd.PolarSOMP(self.combiner, 28e9, 6, positions=self.positions, **options)

    def off_grid(self, **options):
        options = {"max_paths": 8, "positions": self.positions} | options
        return sd.OffGridEstimator(self.combiner, 28e9, SPACING, **options)


@settings(max_examples=30)
@given(
    st.sampled_from(sorted(ARRAYS)), st.floats(-180, 180), st.floats(-90, 90), st.floats(0.2, 99)
)
def test_steering_vectors_follow_the_distances_to_the_antennas(name, angle, elevation, distance):
    positions = ARRAYS[name]
    found = nearfield.steering_vectors(64, 28e9, angle, distance, elevation, positions=positions)
    each = lengths(positions, sources(angle, distance, elevation)[None])
    np.testing.assert_allclose(
        8 * found, np.exp(-2j * np.pi * (each - distance) / WAVELENGTH), 1e-7
    )


@pytest.mark.parametrize("squint", [False, True])
@pytest.mark.parametrize("amplitudes", [False, True])
def test_the_channel_has_squint_and_amplitudes_each_by_its_own_switch(squint, amplitudes):
    options = {"beam_squint": squint, "amplitude_variation": amplitudes, "precision": "double"}
    model = sd.NearFieldChannel(64, 28e9, 3, 0.2, 1, positions=ARRAYS["cylinder"], **options)
    paths = model.sample_paths(50)
    frequencies = subcarrier_frequencies(33, SPACING, precision="double")
    h = nearfield.from_sionna(cir_to_ofdm_channel(frequencies, *model.impulse_response(paths)))
    paths = nearfield.Paths3D(*(as_array(field)[:, 0] for field in paths))
    expected = by_geometry(ARRAYS["cylinder"], paths, squint, amplitudes)
    np.testing.assert_allclose(as_array(h)[:, 0, 0, 0, 0], expected, atol=1e-5)
    np.testing.assert_allclose(np.quantile(paths.elevation_deg, [0, 1]), [-30, 30], atol=3)


def test_the_line_is_one_case_of_positions():
    combiner, results = sd.HybridCombiner(32, 4, 8), []
    for options in ({}, {"positions": panel(1, 32)}):
        config.seed = 3
        a = sd.NearFieldChannel(32, 28e9, 2, 1, 2, **options)(2)[0]
        config.seed = 4
        y = combiner(as_array(a)[:, 0, :, 0, 0, :, 0], 0.01)
        somp = sd.PolarSOMP(combiner, 28e9, 4, **options)
        fit = sd.OffGridEstimator(combiner, 28e9, SPACING, **options)
        results.append([as_array(layer(y, 0.01)[0]) for layer in (somp, fit)])
    np.testing.assert_allclose(*results, atol=1e-4)


def test_sionnas_panel_array_stands_for_its_positions():
    array = PanelArray(2, 4, "single", "V", "omni", 28e9, 1, 2)
    somp = sd.PolarSOMP(sd.HybridCombiner(16, 4, 4), 28e9, 2, positions=array)
    np.testing.assert_array_equal(somp.positions, as_array(array.ant_pos))


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("DRJIT_LIBLLVM_PATH"), reason="Sionna RT needs LLVM 19.")
def test_the_fit_finds_a_user_whom_sionna_rt_traces_to_a_panel():
    from sionna import rt

    scene, user = rt.load_scene(), [1.0, 0.4, -0.3]
    scene.frequency = 28e9
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")
        for rows, columns in ((1, 1), (4, 16))
    )
    scene.add(rt.Transmitter("user", user))
    scene.add(rt.Receiver("base", [0, 0, 0]))
    traced = rt.PathSolver()(scene, max_depth=0, synthetic_array=False)
    h = traced.cfr(FREQUENCIES.astype(np.float32), normalize_delays=False, out_type="numpy")
    combiner, no = sd.HybridCombiner(64, 8, 12), 1e-4 * np.mean(np.abs(h) ** 2)
    fit = sd.OffGridEstimator(combiner, 28e9, SPACING, positions=scene.rx_array)
    found = fit.paths(combiner(h[0, :, 0, 0, 0], no), no)
    place = sources(found.angle_deg, found.distance, found.elevation_deg)[0]
    np.testing.assert_allclose(place, user, atol=0.01)


@pytest.mark.parametrize("name", ARRAYS)
def test_the_dictionary_has_an_atom_near_every_place(name):
    positions, rng = ARRAYS[name], np.random.default_rng(0)
    polar = nearfield.polar_dictionary(64, 28e9, 0.2, positions=positions)
    places = rng.uniform(-180, 180, 200), 1 / rng.uniform(0, 5, 200), rng.uniform(-60, 60, 200)
    waves = nearfield.steering_vectors(64, 28e9, *places, positions=positions)
    assert np.abs(polar.atoms.conj().T @ waves).max(0).min() > 0.6
    named = nearfield.steering_vectors(64, 28e9, *polar[1:], positions=positions)
    np.testing.assert_allclose(polar.atoms, named, atol=1e-6)


def test_neighbouring_rings_are_as_coherent_on_a_panel_as_on_a_line():
    coherences = []
    for positions in (panel(1, 64), panel(16, 16), panel(8, 32)):
        polar = nearfield.polar_dictionary(len(positions), 28e9, positions=positions)
        rings = np.flatnonzero(np.isfinite(polar.distance))
        coherences.append(
            np.abs(np.sum(polar.atoms[:, rings].conj() * polar.atoms[:, rings - 1], 0))
        )
    np.testing.assert_allclose(np.concatenate(coherences), 0.79, atol=0.03)


@pytest.mark.parametrize("is_own", [False, True])
def test_somp_on_a_panel_is_the_textbooks_also_with_ones_own_atoms(is_own, tmp_path):
    s = Setting("panel", 10, 0.1)
    atoms = nearfield.polar_dictionary(64, 28e9, positions=s.positions).atoms
    somp = s.somp()
    if is_own:
        atoms = atoms[:, ::2] * np.geomspace(1e-6, 1e3, len(atoms[0, ::2]))
        s.somp(dictionary=atoms).save(tmp_path / "own.keras")
        somp = keras.saving.load_model(tmp_path / "own.keras")
    h_hat, err_var = map(as_array, somp(s.y, s.no))
    atoms = atoms / np.linalg.norm(atoms, axis=0)
    sensing, white = s.combiner.whitened_matrix @ atoms, as_array(s.combiner.whiten(s.y))
    np.testing.assert_allclose(
        h_hat, [textbook_somp(sensing, atoms, y, 6) for y in white], atol=1e-3
    )
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=1.5)


def test_the_limit_is_the_cramer_rao_bound_of_three_coordinates_a_path():
    s = Setting("panel", 1, 0.1)
    fields, columns = [field[0] for field in s.paths], []
    for field, step in [(0, 1e-6), (0, 1e-6j), (1, 1e-5), (2, 1e-6), (3, 1e-14), (4, 1e-5)]:
        for path in np.eye(3):
            moved = [x + step * path if i == field else x for i, x in enumerate(fields)]
            change = by_geometry(s.positions, nearfield.Paths3D(*moved)) - s.h[0]
            columns.append(change / np.linalg.norm(change))
    plain, sensed = (
        np.reshape(x, (18, -1)) for x in (columns, s.combiner.whitened_matrix @ columns)
    )
    fisher = 2 / s.no * (sensed.conj() @ sensed.T).real
    bound = np.trace(np.linalg.solve(fisher, (plain.conj() @ plain.T).real)) / s.h.size
    limit = nearfield.parameter_limit(s.combiner, s.no, 3, 33, positions=s.positions)
    assert decibels(limit) == pytest.approx(decibels(bound), abs=0.3)


@pytest.mark.parametrize("name", ARRAYS)
def test_the_off_grid_fit_reaches_the_limit_and_finds_the_paths_in_space(name):
    s = Setting(name, 12, 1e-3)
    fit = s.off_grid()
    h_hat, err_var = fit(s.y, s.no)
    assert s.mse_db(h_hat) == pytest.approx(decibels(3 * 3 * s.no / (96 * 33)), abs=1.2)
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=1.5)
    found, order = fit.paths(s.y[0], s.no), np.argsort(-np.abs(s.paths.gain[0]))
    for field, tolerance in {"angle_deg": 0.2, "elevation_deg": 0.2, "distance": 0.15}.items():
        expected = getattr(s.paths, field)[0, order]
        np.testing.assert_allclose(getattr(found, field)[:3], expected, atol=tolerance)


@pytest.mark.parametrize("squint", [False, True])
def test_the_fit_finds_either_effect_alone_and_obeys_its_switches(squint):
    s = Setting("panel", 2, 1e-6, squint=squint, amplitudes=not squint)
    limit_db = decibels(3 * 3 * s.no / (96 * 33))
    for options in ({}, {"beam_squint": squint, "amplitude_variation": not squint}):
        assert s.mse_db(s.off_grid(**options)(s.y, s.no)[0]) < limit_db + 2
    off = s.off_grid(max_paths=3, **{"beam_squint" if squint else "amplitude_variation": False})
    assert s.mse_db(off(s.y, s.no)[0]) > limit_db + 3


def test_the_fit_cuts_a_panel_across_its_longer_side_in_any_order_of_antennas():
    s, order = Setting("panel", 1, 1e-4), np.random.default_rng(0).permutation(64)
    s.positions = s.positions[order]
    is_reached = s.positions[:, 1] < 4.7 * WAVELENGTH
    h = by_geometry(s.positions, nearfield.Paths3D(*(x[0, :1] for x in s.paths)))
    y = s.combiner(h * is_reached[:, None], s.no)
    np.testing.assert_array_equal(s.off_grid().visibility(y, s.no)[0], is_reached)


def test_sigw_comes_near_the_genie_on_a_panel():
    s = Setting("panel", 6, 0.01)
    found = s.mse_db(nearfield.sigw(s.somp(), s.y, s.no))
    assert found == pytest.approx(decibels(3 * s.no / 96), abs=1.5)


def test_a_neighbourhood_on_a_panel_is_a_weighted_mean_of_the_other_angles():
    x = np.random.default_rng(0).random((1, 36, 1, 1))
    lags = np.abs(np.array(list(np.ndindex(6, 6)))[:, None] - list(np.ndindex(6, 6)))
    weights = np.prod(1 / (1 + (np.minimum(lags, 6 - lags) / 2) ** 4), -1) - np.eye(36)
    found = as_array(Neighbourhood((6, 6), 4)(as_tensor(x)))
    np.testing.assert_allclose(found.ravel(), weights @ x.ravel() / weights.sum(1), 1e-5)


@pytest.mark.parametrize(
    "name",
    ["8 by 32", *(pytest.param(n, marks=pytest.mark.slow) for n in (system.GAPS, system.RING))],
)
def test_the_shipped_refiner_passes_the_genie_and_knows_its_error(name):
    positions, no = system.positions(name), 10**-0.5
    somp = sd.PolarSOMP(system.combiner(num_ant=len(positions)), 28e9, positions=positions)
    model = system.channel_model(system.NEAR_A_PANEL, len(positions), positions=positions)
    h = system.generator(model)(2)
    refiner = sd.DiffusionRefiner.from_pretrained("near-field-planar", estimator=somp)
    with sd.evaluation.no_gradients():
        h_hat, err_var = map(as_array, refiner(somp.combiner(h, no), no))
    error_db = decibels(np.abs(h_hat - h) ** 2)
    assert decibels(3 * 6 * no / 512 / 256) < error_db < decibels(6 * no / 512) - 3
    assert decibels(err_var) == pytest.approx(error_db, abs=3)


def test_ones_own_first_stage_gets_the_call_as_it_came_and_is_refined():
    s, calls = Setting("panel", 4, 0.1), []

    def least_squares(y, no):
        calls.append((as_array(y), as_array(no)))
        return nearfield.least_squares(s.combiner, y)

    given = {"combiner": s.combiner, "carrier_frequency": 28e9, "positions": s.positions}
    refiner = sd.DiffusionRefiner.from_pretrained(
        "near-field-planar", estimator=least_squares, **given
    )
    h_hat, err_var = map(as_array, refiner(1e-3 * s.y, 1e-6 * s.no))
    np.testing.assert_allclose(calls[0][0], 1e-3 * s.y, 1e-5)
    np.testing.assert_allclose(calls[0][1], [1e-6 * s.no] * 4, 1e-5)
    assert s.mse_db(1e3 * h_hat) < s.mse_db(least_squares(s.y, s.no)) - 10
    assert decibels(1e6 * err_var) == pytest.approx(s.mse_db(1e3 * h_hat), abs=3)
    with pytest.raises(ValueError, match="no Keras layer"):
        refiner.save("unused.keras")


@keras.saving.register_keras_serializable("tests")
class Shrunk(keras.Layer):
    """A first stage with a weight of its own."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.gain = self.add_weight(shape=(), initializer="ones")

    def call(self, y, no):
        return y * keras.ops.cast(self.gain, y.dtype)


@pytest.mark.slow
def test_a_refiner_behind_ones_own_layer_trains_and_is_saved_and_copied(tmp_path):
    stage, combiner = Shrunk(), sd.HybridCombiner(8, 8, 1, matrix=np.eye(8))
    stage.gain.assign(0.7)
    given = {"combiner": combiner, "carrier_frequency": 28e9, "positions": panel(2, 4)}
    shipped = sd.DiffusionRefiner.from_pretrained("near-field-planar", estimator=stage, **given)
    assert as_array(shipped.estimator.gain) == pytest.approx(0.7)
    refiner = sd.DiffusionRefiner(stage, num_delays=2, num_rounds=1, network=TINY, **given)
    y = complex_normal((2, 8, 4))
    refiner.fit_channels(y, num_examples=2, num_steps=1)
    refiner.save(tmp_path / "own.keras")
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    for twin in (loaded, copy.deepcopy(refiner), pickle.loads(pickle.dumps(refiner))):
        np.testing.assert_allclose(as_array(twin(y, 0.3)[0]), as_array(refiner(y, 0.3)[0]), 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is untrained")
def test_a_refiner_on_a_ring_compiles_behind_ones_own_atoms():
    atoms = nearfield.polar_dictionary(16, 28e9, positions=ring(16))
    somp = sd.PolarSOMP(sd.HybridCombiner(16, 4, 4), 28e9, 2, dictionary=atoms, positions=ring(16))
    refiner = sd.DiffusionRefiner(somp, num_delays=2, num_rounds=1, network=TINY)
    inputs = as_tensor(complex_normal((2, 16, 4))), as_tensor(0.1)
    compiled = Compiled(lambda y, no: refiner(y, no)[1], inputs)
    np.testing.assert_allclose(as_array(compiled(*inputs)), as_array(refiner(*inputs)[1]), 1e-2)


def somp(positions=None, num_ant=16, **options):
    return sd.PolarSOMP(sd.HybridCombiner(num_ant, 4, 2), 28e9, 2, positions=positions, **options)


def own(estimator, **options):
    combiner = sd.HybridCombiner(16, 4, 2)
    return sd.DiffusionRefiner(estimator, network=TINY, combiner=combiner, **options)


@pytest.mark.filterwarnings("ignore:.*is untrained")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: somp(panel(4, 4).T), r"positions has shape \(3, 16\)"),
        (lambda: somp(panel(4, 5)), "positions has 20 antennas, but num_ant is 16"),
        (lambda: somp(panel(4, 4) * np.nan), "positions holds nan"),
        (lambda: somp(panel(4, 4)[[*range(15), 3]]), "antennas 3 and 15 in one place"),
        (lambda: somp(PanelArray(2, 4, "dual", "VH", "omni", 28e9)), "dual-polarized"),
        (lambda: somp(panel(4, 4) * 1e3), "are its positions in metres"),
        (lambda: somp(panel(32, 32), 1024, min_distance=0.02), "entries. Raise min_distance"),
        (lambda: somp(dictionary=np.ones((5, 16))), r"dictionary has shape \(5, 16\)"),
        (lambda: somp(dictionary=np.broadcast_to(1, (16, 2**24))), "limit is 134,217,728"),
        (lambda: somp(dictionary=np.eye(16, 17)), "Atom 16 of dictionary is all zero"),
        (lambda: somp(dictionary=np.eye(16), oversampling=2), "leave out oversampling"),
        (lambda: nearfield.sigw(somp(dictionary=np.eye(16)), np.ones((8, 2)), 1), "own dictionary"),
        (lambda: sd.DiffusionRefiner(somp(), positions=panel(4, 4)), "not the estimator's"),
        (lambda: sd.DiffusionRefiner(somp(36 * ring(16), dictionary=np.eye(16))), "16,384"),
        (lambda: sd.DiffusionRefiner(lambda y, no: y), "together with combiner"),
        (lambda: own(lambda y, no: y, positions=panel(4, 4)), "give carrier_frequency"),
        (lambda: own(lambda y, no: y)(np.ones((8, 3)), 1), r"returned shape \(1, 8, 3\)"),
        (
            lambda: own(np.add).fit_channels(np.ones((16, 2)), estimators=[somp(), somp(ring(16))]),
            "different arrays",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
