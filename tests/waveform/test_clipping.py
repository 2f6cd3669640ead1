import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import sionna_diffusion as sd
from sionna_diffusion import waveform
from tests.helpers import as_array, as_tensor, complex_normal, gradients, qam_points


@given(st.floats(0.1, 5), st.sampled_from(["mean", "rms"]), st.booleans(), st.integers(1, 40))
def test_clipping_keeps_phase_and_power(ratio, reference, is_real, length):
    x = complex_normal((3, length))
    x = x.real if is_real else x
    order = {"mean": 1, "rms": 2}[reference]
    threshold = ratio * np.mean(np.abs(x) ** order, -1, keepdims=True) ** (1 / order)
    expected = x * np.minimum(1, threshold / np.abs(x))
    expected *= np.linalg.norm(x, axis=-1, keepdims=True) / np.linalg.norm(
        expected, axis=-1, keepdims=True
    )
    found = as_array(sd.Clipper(ratio, reference, precision="double")(x))
    assert found.dtype == x.dtype
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_reference_papr_after_clipping():
    symbols = np.random.default_rng(0).choice(qam_points(4), (2000, 256))
    samples = sd.PassbandModulator()(symbols)
    found = [waveform.papr_percentile(sd.papr_db(sd.Clipper(r)(samples))) for r in (1, 2, 3, 5)]
    np.testing.assert_allclose(found, [2.4, 5.1, 7.8, 12.1], atol=0.3)


@pytest.mark.parametrize("is_real", [True, False])
def test_filtering_trades_peaks_for_leakage_and_rounds_win_them_back(is_real):
    modulator, x = sd.PassbandModulator(), complex_normal((20, 256))
    samples, band = (
        (modulator(x), modulator.band)
        if is_real
        else (modulator.envelope(x), modulator.envelope_band)
    )
    signals = [
        sd.Clipper(1.6)(samples),
        *(sd.Clipper(1.6, band=band, num_rounds=n)(samples) for n in (1, 4)),
    ]
    plain, once, often = (np.mean(as_array(sd.papr_db(s))) for s in signals)
    assert plain < often < once - 0.5
    leakage = [waveform.aclr_db(s, band) for s in (samples, *signals)]
    assert leakage[1] < 30 < 45 < min(leakage[0], *leakage[2:])


def test_the_evm_of_clipped_gaussian_samples_is_bussgangs():
    x, level = complex_normal(400_000), 1.2
    gain = 1 - np.exp(-(level**2)) + np.sqrt(np.pi) / 2 * level * special.erfc(level)
    expected = np.sqrt((1 - np.exp(-(level**2))) / gain**2 - 1)
    assert waveform.evm(x, sd.Clipper(level, "rms")(x)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("is_real", [True, False])
def test_spectrum_and_aclr_of_tones(is_real):
    tones = np.exp(2j * np.pi * np.outer(np.arange(5000), [0.25, 0.15, 0.35])) @ [1, 0.1, 0.01]
    samples = np.sqrt(2) * tones.real if is_real else tones
    frequencies, density = waveform.spectrum(samples, 100.0)
    assert frequencies[np.argmax(density)] == pytest.approx(25)
    assert integrate.trapezoid(density, frequencies) == pytest.approx(1.0101, rel=1e-3)
    assert waveform.aclr_db(samples, (0.2, 0.3)) == pytest.approx(20, abs=0.01)


def test_the_ccdf_of_independent_samples_and_its_fit():
    rng = np.random.default_rng(0)
    values = waveform.measure_papr(lambda n: rng.normal(size=(n, 512, 2)) @ [1, 1j], 4100, 1000)
    table = waveform.ccdf(values, [8.0, 9.0, 10.0])
    expected = 1 - (1 - np.exp(-(10 ** (table["papr_db"] / 10)))) ** 512
    np.testing.assert_allclose(table["ccdf"], expected, rtol=0.2)
    assert ((table["ccdf_low"] < table["ccdf"]) & (table["ccdf"] < table["ccdf_high"])).all()
    np.testing.assert_allclose(waveform.ccdf_model(table["papr_db"], 512), expected)
    exact = 10 * np.log10(rng.exponential(1.7, (20_000, 96)).max(axis=1))
    np.testing.assert_allclose(waveform.fit_ccdf_model(exact, 32), [1.7, 3], rtol=0.06)


def test_the_gradient_of_the_papr_loss_through_the_chain():
    modulator = sd.PassbandModulator(
        "lfdma", fft_size=6, cyclic_prefix_length=1, precision="double"
    )
    clipper = sd.Clipper(1.5, band=modulator.band, num_rounds=2, precision="double")
    x, step = complex_normal((2, 6)), complex_normal((2, 6), 1e-14, seed=1)

    def loss(x):
        return waveform.papr_loss(clipper(modulator(x)))

    (gradient,) = gradients(loss, [as_tensor(x, "double")])
    assert 2 * np.vdot(gradient, step).real == pytest.approx(
        float(loss(x + step) - loss(x - step)), rel=1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sd.Clipper(2, num_rounds=3), "need a band"),
        (lambda: sd.Clipper(2, band=(17e6, 33e6)), "cycles a sample"),
        (lambda: sd.Clipper(2, band=(-0.1, 0.1))([1.0, 2.0]), "signal is real"),
        (lambda: waveform.aclr_db(np.ones(99), (0.1, 0.4)), "not in the signal"),
        (lambda: waveform.papr_percentile(np.ones(100)), "at least 1000"),
        (lambda: waveform.evm([1, 2], [1]), "shapes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
