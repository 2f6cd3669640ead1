import numpy as np
import pytest
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.ofdm import ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion import nearfield
from sionna_diffusion.benchmarks._near_field import textbook_somp
from tests.helpers import as_array, complex_normal, decibels

SPACING = 3e6


class Setting:
    """Three paths to 64 antennas, on 33 subcarriers."""

    def __init__(self, count=40, num_pilots=12, no=0.1, visibility=None, **options):
        self.model, self.visibility = sd.NearFieldChannel(64, 28e9, 3, 2, 30, **options), visibility
        self.combiner, self.no = sd.HybridCombiner(64, 8, num_pilots), no
        paths = self.model.sample_paths(count)
        self.h = self.response(paths)
        self.paths = nearfield.Paths(*(as_array(field)[:, 0] for field in paths))
        self.y = as_array(self.combiner(self.h, no))

    def response(self, paths):
        cir = self.model.impulse_response(paths, visibility=self.visibility)
        h = cir_to_ofdm_channel(subcarrier_frequencies(33, SPACING), *cir)
        return as_array(nearfield.from_sionna(h))[:, 0, 0, 0, 0]

    def mse_db(self, h_hat):
        return decibels(np.abs(as_array(h_hat) - self.h) ** 2)

    def somp(self, **options):
        return sd.PolarSOMP(self.combiner, 28e9, 6, **options)

    def off_grid(self):
        return sd.OffGridEstimator(self.combiner, 28e9, SPACING, max_paths=8)


@pytest.mark.parametrize("num_pilots", [4, 12])
@pytest.mark.parametrize("dictionary", ["polar", "angular"])
def test_somp_is_the_textbooks_and_knows_its_error(dictionary, num_pilots):
    s = Setting(num_pilots=num_pilots)
    h_hat, err_var = map(as_array, s.somp(dictionary=dictionary)(s.y, s.no))
    built = (
        nearfield.polar_dictionary(64, 28e9)
        if dictionary == "polar"
        else nearfield.angular_dictionary(64)
    )
    sensing, white = s.combiner.whitened_matrix @ built.atoms, as_array(s.combiner.whiten(s.y))
    expected = [textbook_somp(sensing, built.atoms, y, 6) for y in white]
    np.testing.assert_allclose(h_hat, expected, atol=1e-3)
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=1.5)


def test_the_off_grid_fit_reaches_the_limit_and_knows_its_error():
    s = Setting(100)
    h_hat, err_var = s.off_grid()(s.y, s.no)
    limit_db = decibels(2.5 * 3 * s.no / (96 * 33))
    assert decibels(nearfield.parameter_limit(s.combiner, s.no, 3, 33)) == pytest.approx(limit_db)
    assert limit_db - 0.5 < s.mse_db(h_hat) < limit_db + 1
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=1)


@pytest.mark.parametrize("no", [0, 1e-5])
def test_the_off_grid_fit_finds_the_paths(no):
    s = Setting(5, no=no)
    found = s.off_grid().paths(s.y, no)
    assert np.count_nonzero(found.gain, axis=1).tolist() == [3] * 5
    assert np.isnan(found.delay[:, 3:]).all()
    order = np.argsort(-np.abs(s.paths.gain))
    for name, tolerance in {"gain": 2e-3, "angle_deg": 0.01, "distance": 1, "delay": 1e-10}.items():
        expected = np.take_along_axis(getattr(s.paths, name), order, 1)
        np.testing.assert_allclose(getattr(found, name)[:, :3], expected, atol=tolerance)


def test_the_off_grid_fit_takes_no_path_for_two():
    s = Setting(60, no=1e-5)
    # Now and then noise passes for a path, but one far weaker than this.
    assert set(np.sum(np.abs(s.off_grid().paths(s.y, s.no).gain) > 1e-3, axis=1)) == {3}


def test_the_off_grid_fit_finds_beam_squint_unaided():
    s = Setting(20, no=1e-3, beam_squint=True)
    h_hat, err_var = s.off_grid()(s.y, s.no)
    limit_db = decibels(2.5 * 3 * s.no / (96 * 33))
    assert limit_db - 1 < s.mse_db(h_hat) < limit_db + 2
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=2)


def test_the_off_grid_fit_finds_the_antennas_that_each_path_reaches():
    reached = np.ones((3, 64), bool)
    reached[0, 40:], reached[1, :20] = False, False
    s = Setting(4, no=1e-4, visibility=np.tile(reached, (4, 1, 1, 1)).astype(float))
    found = s.off_grid().visibility(s.y, s.no)
    assert not found[:, 3:].any()
    np.testing.assert_array_equal(found[:, :3], reached[np.argsort(-np.abs(s.paths.gain))])


def test_the_off_grid_fit_finds_a_weak_path_that_reaches_few_antennas():
    combiner, no = sd.HybridCombiner(128, 16, 16), 0.1
    waves = 128**0.5 * nearfield.steering_vectors(128, 28e9, [10.0, -35.0], 20.0)
    waves[8:, 1] = 0
    # The second holds 120 times the noise, of which an atom of the whole array catches 7.5.
    gains = [1, np.sqrt(120 * no / (2 * 8 * 32))]
    h = (waves * gains) @ np.exp(-1j * np.outer([0.3, 1.4], np.arange(32)))
    found = sd.OffGridEstimator(combiner, 28e9, 1e5).visibility(combiner([h] * 3, no), no)
    np.testing.assert_allclose(found.sum(-1)[:, :3], [[128, 8, 0]] * 3, atol=2)


def test_the_off_grid_fit_follows_an_amplitude_that_tilts_along_the_array():
    tilts = np.exp(np.outer([0.1, -0.05, 0], np.linspace(-1, 1, 64)))
    s = Setting(8, no=1e-3, visibility=np.tile(tilts, (8, 1, 1, 1)))
    assert s.mse_db(s.off_grid()(s.y, s.no)[0]) < decibels(8.5 * s.no / (96 * 33)) + 1.5
    assert set(np.count_nonzero(s.off_grid().paths(s.y, s.no).gain, axis=1)) == {3}


def test_the_off_grid_fit_reaches_the_limit_on_many_paths():
    combiner, no, rng = sd.HybridCombiner(64, 8, 12), 1e-3, np.random.default_rng(0)
    waves = nearfield.steering_vectors(64, 28e9, rng.uniform(-60, 60, (2, 30)), 3.0)
    h = waves @ np.exp(2j * np.pi * rng.random((2, 30, 1)) * np.arange(33))
    h_hat = sd.OffGridEstimator(combiner, 28e9, 1e5, max_paths=40)(combiner(h, no), no)[0]
    limit_db = decibels(2.5 * 30 * no / (96 * 33))
    assert decibels(np.abs(as_array(h_hat) - h) ** 2) == pytest.approx(limit_db, abs=1)


def test_the_off_grid_fit_spans_a_dc_null_if_told_and_else_reports_its_loss():
    s, grid = Setting(20, no=1e-2), ResourceGrid(1, 33, SPACING, dc_null=True)
    s.h, s.y = (np.delete(x, 16, -1) for x in (s.h, s.y))
    told = sd.OffGridEstimator(s.combiner, 28e9, SPACING, max_paths=8, subcarriers=grid)
    assert s.mse_db(told(s.y, s.no)[0]) < decibels(2.5 * 3 * s.no / (96 * 32)) + 1.5
    h_hat, err_var = s.off_grid()(s.y, s.no)
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=3)


def test_the_off_grid_fit_reports_what_its_paths_cannot_hold():
    s = Setting(10, no=0.01)
    s.h = s.h + complex_normal(s.h.shape, 0.01)
    h_hat, err_var = s.off_grid()(s.combiner(s.h, s.no), s.no)
    assert decibels(err_var) == pytest.approx(s.mse_db(h_hat), abs=1)
    assert s.mse_db(h_hat) > -22


def test_the_off_grid_fit_finds_nothing_in_noise():
    s = Setting(1)
    noise = s.combiner(np.zeros((30, 64, 33)), 2.0)
    assert not as_array(s.off_grid()(noise, 2.0)[0]).any()


@pytest.mark.parametrize("name", ["somp", "off_grid"])
def test_the_channels_scale_does_not_matter(name):
    s = Setting(3)
    estimator = getattr(s, name)()
    (h_hat, err_var), (small, small_var) = estimator(s.y, s.no), estimator(s.y * 1e-6, s.no * 1e-12)
    np.testing.assert_allclose(as_array(small) * 1e6, as_array(h_hat), atol=1e-3)
    np.testing.assert_allclose(as_array(small_var) * 1e12, as_array(err_var), rtol=1e-3)


def test_least_squares_and_the_genie_have_their_closed_form_errors():
    s = Setting()
    sensing = s.combiner.whitened_matrix
    expected = s.no * np.trace(np.linalg.inv(sensing.conj().T @ sensing)).real / 64
    found = s.mse_db(nearfield.least_squares(s.combiner, s.y))
    assert found == pytest.approx(decibels(expected), abs=0.1)
    steering = nearfield.steering_vectors(64, 28e9, s.paths.angle_deg, s.paths.distance)
    found = s.mse_db(nearfield.genie_least_squares(s.combiner, s.y, steering))
    assert found == pytest.approx(decibels(3 * s.no / 96), abs=0.3)


def test_sigw_comes_near_the_genie_and_needs_the_polar_dictionary():
    s = Setting(12, no=0.01)
    polar, angular = (
        s.mse_db(nearfield.sigw(s.somp(dictionary=d), s.y, s.no)) for d in ("polar", "angular")
    )
    assert polar == pytest.approx(decibels(3 * s.no / 96), abs=1)
    assert polar + 2 < angular < s.mse_db(s.somp(dictionary="angular")(s.y, s.no)[0]) - 3


@pytest.mark.parametrize("covariance", ["kronecker", "full"])
def test_lmmse_is_the_closed_form_of_its_samples(covariance):
    combiner, no = sd.HybridCombiner(4, 1, 3, matrix=complex_normal((3, 4))), np.array([0.2, 0.05])
    # Every pair of a spatial and a spectral vector: a sample covariance that is a product.
    spatial, spectral = complex_normal((3, 4), seed=1), complex_normal((2, 5), seed=2)
    channels = np.einsum("ia,jk->ijak", spatial, spectral)
    samples, y = channels.reshape(6, 20), complex_normal((2, 3, 5), seed=3)
    prior, sensing = samples.T @ samples.conj() / 6, np.kron(combiner.whitened_matrix, np.eye(5))
    expected = [
        prior
        @ sensing.conj().T
        @ np.linalg.solve(sensing @ prior @ sensing.conj().T + n * np.eye(15), w.ravel())
        for w, n in zip(as_array(combiner.whiten(y)), no, strict=True)
    ]
    found = nearfield.SampleLMMSE(combiner, 1e-6 * channels, covariance)(1e-6 * y, 1e-12 * no)
    np.testing.assert_allclose(1e6 * found.reshape(2, 20), expected, atol=1e-3)


def test_a_dictionary_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="limit is 134,217,728 entries"):
        sd.PolarSOMP(sd.HybridCombiner(1024, 4, 4), 28e9, min_distance=3)
