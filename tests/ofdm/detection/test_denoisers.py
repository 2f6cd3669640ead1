"""Each denoiser against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import sionna_diffusion as sd
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._split import Split
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._amplifier import IS_MEMORYLESS, Terms
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._noise import Subbands
from sionna_diffusion.ofdm._detection._symbols import Points, Symbols
from sionna_diffusion.ofdm._equalizer import Equalizer
from sionna_diffusion.ofdm._grid import snapshot
from tests.helpers import as_array, as_tensor, complex_normal, labels, qam_points, reference_llrs
from tests.ofdm.estimation.slots import kronecker
from tests.ofdm.links import resource_grid


def split(x):
    return Split.of(as_tensor(x + 0j))


@given(st.integers(1, 4), st.integers(1, 4), st.floats(-10, 40), st.floats(-8, 0))
def test_the_equalizer_is_lmmse_with_soft_cancellation(streams, antennas, snr_db, log_variance):
    h = complex_normal((5, antennas, streams), 10 ** (snr_db / 10))
    mean, variance = complex_normal((5, streams), seed=1), np.logspace(log_variance, 0, streams)
    x = mean + complex_normal(mean.shape, variance, 2)
    y = (h @ x[..., None])[..., 0] + complex_normal((5, antennas), seed=3)
    channel = split(h.T[None, :, :, None])
    prior = Gaussian(
        split(mean.T[None, :, None]), as_tensor(np.tile(variance, (5, 1)).T[None, :, None])
    )
    found, _ = Equalizer.of(split(y.T[None, :, None]), channel, channel)(prior)
    for stream in range(streams):
        own, others = h[..., stream], np.arange(streams) != stream
        covariance = np.eye(antennas) + (h * variance * others) @ h.conj().swapaxes(1, 2)
        weights = np.linalg.solve(covariance, own[..., None])[..., 0].conj()
        error = 1 / np.sum(weights * own, 1).real
        expected = error * np.sum(weights * (y - (h @ (mean * others)[..., None])[..., 0]), 1)
        np.testing.assert_allclose(as_array(found.variance)[0, stream, 0], error, rtol=0.1)
        assert np.all(np.abs(found.mean.numpy()[0, stream, 0] - expected) < 0.2 * error**0.5)


@pytest.mark.parametrize("is_qam", [True, False])
def test_the_constellation_gives_the_exact_posterior(is_qam):
    layout, points = Layout(snapshot(resource_grid()), "single"), qam_points(4)
    symbols = Symbols(layout, [Points(layout, 1, Alphabet(points, "single"), is_qam)])
    r, prior = complex_normal((2, *layout.shape)), complex_normal((2, *layout.shape, 4), 4, 1).real
    logits = prior @ labels(4).T - np.abs(r[..., None] - points) ** 2 / 0.3
    noisy, by_bit = (
        Gaussian(split(r), as_tensor(0.3 + 0 * r.real)),
        (as_tensor(np.moveaxis(prior, -1, 1)),),
    )
    mean, variance = symbols(noisy, layout.pilots, by_bit)
    expected = softmax(logits, -1) @ points
    np.testing.assert_allclose(
        mean.numpy(), np.where(layout.is_data, expected, layout.pilots.numpy()), atol=1e-5
    )
    spread = softmax(logits, -1) @ np.abs(points) ** 2 - np.abs(expected) ** 2
    np.testing.assert_allclose(as_array(variance), spread * layout.is_data, atol=1e-5)
    found = np.moveaxis(as_array(symbols.llrs(noisy, by_bit)[0]), 1, -1)
    np.testing.assert_allclose(
        found + prior, reference_llrs(logits).reshape(prior.shape), atol=1e-3
    )


def test_the_terms_of_uncertain_symbols_are_the_mean_of_those_of_sure_ones():
    layout = Layout(snapshot(kronecker(48, 1)), "single")
    terms, mean = Terms(layout, 3), complex_normal((1, 2, 48), 0.7)
    drawn = terms(
        split(mean + complex_normal((4000, 2, 48), 0.3, 1)), as_tensor(np.zeros((4000, 2)))
    )
    found = terms(split(mean), as_tensor(np.full((1, 2), 0.3))).numpy()
    errors = np.mean(np.abs(found[0] - drawn.numpy().mean(0)) ** 2, (1, 2))
    assert errors[:-1].max() < 0.005
    left = as_array(terms.unknown_share(as_tensor([[0.3]])))[0, 0]
    np.testing.assert_allclose(left[1:4], drawn.numpy().var(0).mean((1, 2))[1:4], rtol=0.2)


def test_four_curves_hold_an_amplifier():
    grid = kronecker(96, 1)
    terms, x = Terms(Layout(snapshot(grid), "single"), 2), complex_normal((4, 14, 96))
    basis = terms(split(x), as_tensor(np.zeros((4, 14)))).numpy()[
        :, IS_MEMORYLESS | (np.arange(12) == 0)
    ]
    basis = np.moveaxis(basis, 1, -1).reshape(x.size, -1)
    for amplifier in sd.RappAmplifier(3.0), sd.SalehAmplifier(9.0):
        sent = as_array(sd.OFDMHardware(grid, amplifier)(x)).ravel()
        assert np.linalg.lstsq(basis, sent)[1] / x.size < 1e-4


def test_interference_stands_out_of_the_noise_only_in_its_own_band():
    layout, direction = Layout(snapshot(kronecker(48, 1)), "single"), complex_normal(4, 5.0)
    other = complex_normal((1, 1, 1, 14, 48), seed=1) * (np.arange(48) < 24)
    residual = split(complex_normal((1, 1, 4, 14, 48), 0.5, 2) + direction[:, None, None] * other)
    noise = Subbands(layout, 4).estimate(
        residual, residual, as_tensor([0.0]), as_tensor(np.ones((14, 48)))
    )
    jammed, clean = (block[:4, :4] + 1j * block[4:, :4] for block in as_array(noise.precision)[0])
    level = as_array(noise.level).item()
    assert level == pytest.approx(0.5, rel=0.05)
    np.testing.assert_allclose(clean, np.eye(4) / level, atol=1e-4)
    expected = np.linalg.inv(0.5 * np.eye(4) + np.outer(direction, direction.conj()))
    np.testing.assert_allclose(jammed, expected, atol=0.1)
