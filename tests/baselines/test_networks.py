import numpy as np
import pytest
from keras import ops

import sionna_diffusion as sd
from sionna_diffusion.baselines import LDAMP, DnCNN, DNNReceiver, DNNShaper, GANDenoiser, wiener
from tests.helpers import as_array, as_tensor, complex_normal, gradients, qam_points, reference_llrs

QUIET = {"verbose": False}


def test_wiener_is_the_textbook_equalizer_and_an_untrained_dncnn_is_close_to_it():
    y, h = (complex_normal((2, 3, 8), seed=seed) for seed in (0, 1))
    h[0, 0, 0], no = 0, np.array([0.1, 0.5])
    expected = h.conj() * y / (abs(h) ** 2 + no[:, None, None] + 0.2)
    np.testing.assert_allclose(as_array(wiener(y, no, h, 0.2)), expected, atol=1e-9)
    dncnn = DnCNN(8, (2, 2))
    np.testing.assert_allclose(as_array(dncnn(y, no, h, 0.2)), expected, atol=0.1)
    behind = dncnn.after(lambda x, no: (x, h, 0.2))(y, no)
    np.testing.assert_allclose(
        as_array(wiener(**behind)), as_array(dncnn(y, no, h, 0.2)), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [DnCNN, GANDenoiser])
def test_a_denoiser_learns_that_a_block_repeats_one_symbol(kind):
    x = np.repeat(np.exp(2j * np.pi * np.random.default_rng(0).random((400, 1))), 4, -1)
    y, denoiser = x[200:] + complex_normal((200, 4), 0.3), kind(4, (2, 2))
    denoiser.fit_source(x[:200], num_steps=60, **QUIET)
    learned, linear = (float(sd.evaluation.mse(x[200:], f(y, 0.3))) for f in (denoiser, wiener))
    assert learned < 0.9 * linear


def test_the_gans_denoiser_climbs_the_loss_that_its_discriminator_descends():
    gan, (fake, real) = GANDenoiser(4, (2, 2), 3.0), as_tensor(complex_normal((2, 5, 4, 2)).real)

    def cross_entropy(x):
        verdicts = [gan._discriminator(ops.reshape(t, (5, 2, 2, 2))) for t in (real, x)]
        return -ops.mean(ops.log(ops.sigmoid(verdicts[0]) * (1 - ops.sigmoid(verdicts[1]))))

    last = gan._owner.weights[-2:]
    plain = gradients(cross_entropy, [fake], last)
    ours = gradients(lambda x: gan._penalty(x, real), [fake], last)
    assert np.abs(plain[0]).max() > 1e-6
    np.testing.assert_allclose(ours[0], -3 * plain[0], rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(ours[1], plain[1], rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_ldamp_recovers_sparse_channels_from_fewer_measurements_than_antennas():
    rng = np.random.default_rng(0)
    taps = complex_normal((40, 64, 8)) * (rng.random((40, 64, 8)) < 0.03)
    h = np.fft.ifft2(taps)
    h /= np.sqrt(np.mean(np.abs(h) ** 2, (1, 2), keepdims=True))
    ldamp = LDAMP(sd.HybridCombiner(64, 4, 32, seed=0))
    narrow = sd.HybridCombiner(64, 4, 10, seed=1)
    copied_before_training = ldamp.with_combiner(narrow)
    ldamp.fit_channels(h[:32], 10, num_examples=32, num_steps=20, **QUIET)
    y = narrow(h[32:], 0.1)
    h_hat = copied_before_training(y)
    assert sd.evaluation.nmse(h[32:], sd.baselines.least_squares(narrow, y)) > 0.3
    # Told which entries are not zero, it would have 0.03 * 0.1 * 64 / 40.
    assert 0.004 < sd.evaluation.nmse(h[32:], h_hat) < 0.05
    scaled = ldamp.with_combiner(narrow)(1e-4 * as_array(y))
    assert sd.evaluation.nmse(h_hat, 1e4 * scaled) < 1e-4
    assert not ldamp(np.zeros((128, 8))).any()


@pytest.mark.slow
def test_the_dnn_receiver_lies_between_the_linear_estimate_and_the_mmse():
    x, h = np.random.default_rng(0).choice(qam_points(2), (2, 10_000)), 2j
    y, dnn = h * x + complex_normal(x.shape, 0.8), DNNReceiver()
    dnn.fit_measurements(x[0], y[0], 0.8, h, num_steps=100, **QUIET)
    error = float(sd.evaluation.mse(x[1], dnn(y[1], 0.8, h)))
    assert 0.85 * sd.evaluation.mmse(qam_points(2), 7.0) < error < 0.6 * 0.2 / 1.2


def test_the_dnn_shapers_llrs_are_those_of_its_logits():
    shaper, y = DNNShaper(4, "laplace"), complex_normal((2, 5))
    shaper.fit(10, num_steps=1, **QUIET)
    expected = reference_llrs(as_array(shaper.logits(y, 0.1)))
    np.testing.assert_allclose(as_array(shaper(y, 0.1)), expected, atol=1e-4)
    assert np.isfinite(as_array(shaper(y, 0))).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: wiener(1j, -3), "not a value in dB"),
        (lambda: DNNReceiver()(1j, 0.1), "untrained; call fit_measurements"),
        (lambda: DNNReceiver().fit_measurements([1, 2], [1], 0.1), "one y for each x"),
        (lambda: DNNShaper(2).constellation(0.1), "untrained; call fit"),
        (lambda: LDAMP(sd.HybridCombiner(4, 1, 2))(np.ones((2, 3))), "call fit_channels"),
        (lambda: LDAMP(np.ones((2, 4))), "use a HybridCombiner"),
        (lambda: GANDenoiser(4, (2, 2), -1), "adversarial_weight"),
        (lambda: DNNShaper(3), "QAM needs an even number"),
        (lambda: DnCNN(4, (2, 2))(np.ones(5), 0.1), "a block has 4"),
        (lambda: DnCNN(4, (2, 2)).fit_source(np.full((20, 4), 3.0)), "scale it to 1"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
