"""Inputs that could be answered wrongly in silence get the right answer, or a word on the cause."""

import contextlib
import warnings

import numpy as np
import pytest
from sionna.phy.mapping import Demapper

import sionna_diffusion as sd
from sionna_diffusion.receivers._demapping._point_demapper import PointDemapper
from tests.helpers import as_array, as_tensor, complex_normal, labels, qam_points
from tests.layer_cases import CASES, TINY_CODER
from tests.ofdm.links import SmallLink

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
POINTS = qam_points(4)
EXACT_DEMAPPERS = {
    "diffusion": lambda: sd.DiffusionDemapper("qam", 4, num_units=2, precision="double"),
    "fitted": lambda: sd.baselines.FittedDemapper("qam", 4, precision="double"),
    "pcs": lambda: sd.PCSDemapper(POINTS, precision="double"),
}


@contextlib.contextmanager
def silent(pattern=""):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{pattern}", UserWarning)
        yield


def cases(condition):
    chosen = {name: case for name, case in CASES.items() if condition(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def sionnas_llrs(*inputs):
    tensors = (as_tensor(value, "double") for value in inputs)
    return as_array(Demapper("app", "qam", 4, precision="double")(*tensors))


@pytest.mark.parametrize("make", EXACT_DEMAPPERS.values(), ids=EXACT_DEMAPPERS)
def test_a_call_that_has_only_sionnas_meaning_gives_sionnas_llrs(make):
    demapper, y = make(), complex_normal((2, 3, 5))
    for no_shape, prior_shape in [((5,), (4,)), ((3, 5), (5, 4)), ((3, 1), (2, 3, 5, 4))]:
        no = 0.05 + np.abs(complex_normal(no_shape))
        prior = complex_normal(prior_shape, 8.0).real
        with silent("(axis|prior)"):
            found = as_array(demapper(y, no, prior))
        np.testing.assert_allclose(found, sionnas_llrs(y, no, prior), 1e-7, 1e-7)


@cases(lambda case: issubclass(case.cls, PointDemapper | sd.PCSDemapper))
def test_a_call_with_two_meanings_keeps_ours_and_names_the_other(case):
    demapper = case.make()
    count = demapper.num_bits_per_symbol
    y, levels = complex_normal((count, count)), np.geomspace(0.02, 0.2, count)
    with pytest.warns(UserWarning, match=rf"last axis. Reshape it to \(1, {count}\)"):
        unclear = as_array(demapper(y, levels))
    with silent("(axis|prior)"):
        np.testing.assert_array_equal(unclear, as_array(demapper(y, levels[:, None])))
        named = as_array(demapper(y, 0.1, h=np.abs(y)))
    with pytest.warns(UserWarning, match="Write prior="):
        np.testing.assert_array_equal(as_array(demapper(y, 0.1, np.abs(y))), named)


def test_a_prior_on_the_points_is_not_taken_for_a_gain_in_silence():
    demapper, prior = sd.DiffusionDemapper("qam", 4), np.arange(16.0)
    with pytest.warns(UserWarning, match="prior"):
        demapper.log_posteriors(complex_normal((3, 16)), 0.1, prior)
    with pytest.raises(ValueError, match="prior"):
        demapper.log_posteriors(complex_normal((3, 5)), 0.1, prior)


def judges_gains(case):
    has_gains = {"h", "h_hat"} & set(case.inputs((1,))) and "y" in case.inputs((1,))
    return has_gains and (case.untrained or case.pretrained)


@cases(judges_gains)
def test_the_range_warning_judges_the_snr_at_the_receiver(case):
    layer, inputs = case.make(), case.inputs((8,))
    layer._record_training(1.0, (5.0, 15.0))
    powers = {"y": 1, "h": 1, "h_hat": 1, "no": 2, "err_var": 2}
    weak = {name: value * 1e-3 ** powers.get(name, 0) for name, value in inputs.items()}
    with silent("trained range"):
        layer(**weak)
    with pytest.warns(UserWarning, match=r"called at -(49|50|51)\.\d dB"):
        layer(**weak | {"no": 0.1})


def test_each_example_may_have_its_own_path_loss():
    demapper = sd.DiffusionDemapper.from_pretrained("impaired-64qam")
    loss = np.geomspace(1e-2, 1e-7, 5)
    h = loss[:, None] * complex_normal((5, 200))
    with silent():
        demapper(h, 0.01 * loss**2, h)


def recording(num_rows=8, length=500):
    indices = np.random.default_rng(0).integers(16, size=(num_rows, length))
    no, x = np.geomspace(0.005, 0.2, num_rows), POINTS[indices]
    y = x * (1 - 0.1 * np.abs(x) ** 2) + complex_normal(x.shape, no[:, None])
    return labels(4)[indices].reshape(num_rows, -1), x, y, no


@pytest.mark.parametrize("memory", [0, 2])
@pytest.mark.slow
def test_a_recording_is_fitted_alike_at_any_scale(memory):
    (_, x, y, no), found = recording(), []
    demapper = sd.baselines.FittedDemapper("qam", 4, per_point=True, memory=memory)
    ones = np.ones(len(no), complex)
    # At unit scale; weak; in a converter's counts; with h; and with no at the scale of x.
    variants = [(y, no), (y * 1e-7, no * 1e-14), (y * 3e4, no * 9e8)]
    for inputs in [*variants, (y * 1e-6, no * 1e-12, ones * 1e-6), (y * 1e-6, no)]:
        with silent():
            demapper.fit_measurements(x, *inputs)
            found.append(as_array(demapper(*inputs)))
        np.testing.assert_allclose(demapper.trained_snr_db, (7, 23), atol=1.5)
        np.testing.assert_allclose(found[-1], found[0], rtol=0.02, atol=0.05)


def test_the_network_learns_from_a_weak_recording():
    bits, x, y, no = recording()
    demapper = sd.DiffusionDemapper("qam", 4, num_units=4, num_layers=1)
    demapper.fit_measurements(x, y * 1e-6, no * 1e-12, num_steps=2, verbose=False)
    exact = sd.PCSDemapper(POINTS * (1 - 0.1 * np.abs(POINTS) ** 2))(y, no)
    rates = [
        float(sd.evaluation.bit_metric_rate(bits, as_array(llrs), 4))
        for llrs in (demapper(y * 1e-6, no * 1e-12), exact)
    ]
    assert rates[0] == pytest.approx(rates[1], abs=0.02)


@pytest.mark.parametrize(("memory", "lag"), [(0, 1), (0, -20), (3, 40)])
def test_a_demapper_names_the_lag_of_a_recording(memory, lag):
    _, x, y, no = recording()
    demapper = sd.baselines.FittedDemapper("qam", 4, memory=memory)
    with pytest.warns(UserWarning, match=rf"np.roll\(y, {-lag}, axis=-1\)"):
        demapper.fit_measurements(x, np.roll(y, lag, axis=-1), no)
    with silent():
        demapper.fit_measurements(x, np.roll(y, memory, axis=-1), no)
        demapper.fit_measurements(x, y.conj(), no)


def test_a_fit_that_explains_next_to_nothing_says_so():
    _, x, y, no = recording()
    drifting = y * np.exp(0.07j * np.arange(y.shape[1]))
    demapper = sd.baselines.FittedDemapper("qam", 4)
    for wrong in (drifting, y[::-1]):
        with pytest.warns(UserWarning, match="explains next to nothing"):
            demapper.fit_measurements(x, wrong, no)
        with pytest.raises(ValueError, match="explains only"):
            sd.MemoryPolynomialAmplifier.from_measurements(x, wrong, 3, 2)

    def drowned(x, no):
        return 1e-4 * as_array(x) + complex_normal(x.shape, as_array(no))

    with pytest.warns(UserWarning, match="above the noise"):
        demapper.fit_link(drowned, shape=(1, 64), num_symbols=2048)


@pytest.mark.parametrize("lags", [(-20, -20), (20, 20), (300, -7)])
def test_an_amplifier_is_aligned_for_its_fit_at_any_scale(lags):
    x = complex_normal((2, 1500), 0.5)
    y = 1e-6 * (x - 0.05 * x * np.abs(x) ** 2)
    recorded = [np.roll(row, lag) for row, lag in zip(y, lags, strict=True)]
    with pytest.warns(UserWarning, match=f"y comes {abs(lags[0])} samples"):
        amplifier = sd.MemoryPolynomialAmplifier.from_measurements(x, recorded, 3, 8)
    assert float(sd.evaluation.nmse(y, amplifier(x))) < 1e-6


def test_a_detector_refuses_a_link_that_scales_its_noise():
    link = SmallLink()
    detector = sd.baselines.FittedDetector(*link.arguments)

    def weak(x, no):
        y, h_hat, err_var = map(as_array, link(x, no))
        return y * 1e-6, h_hat * 1e-6, err_var * 1e-12

    with pytest.raises(ValueError, match="path loss"):
        detector.fit_link(weak, num_symbols=1000)


@pytest.mark.parametrize("kind", ["gains", "equalized"])
def test_an_image_link_judges_the_snr_behind_its_channel(kind):
    def channel(x, no):
        y, h, _ = sd.RayleighFading()(x, no * 1e6)
        return (
            (y * 1e-3, h * 1e-3) if kind == "gains" else {"y": y / h, "no": no * 1e6 / abs(h) ** 2}
        )

    link = sd.ImageLink(1 / 8, channel, **TINY_CODER)
    link._record_training(1.0, link._snr_at_receiver((68.0, 72.0), 4))
    assert link.trained_snr_db == pytest.approx((8, 12), abs=0.7)
    images = np.full((16, 8, 8, 3), 0.5)
    with silent():
        link(images, 1e-7)
    with pytest.warns(UserWarning, match=r"called at -(49|50)\.\d dB"):
        link(images, 0.1)


IMAGE_TAKERS = {
    "link": lambda images: CASES["image-link"].make()(images, 0.1),
    "encoder": lambda images: CASES["image-encoder"].make()(images),
    "digital": lambda images: sd.jscc.DigitalImageLink("webp", 1 / 2)(images, 0.01),
    "training": lambda images: sd.jscc.Crops(images, 4),
    "psnr": lambda images: sd.jscc.psnr(images.clip(0, 1), images),
    "ms-ssim": lambda images: sd.jscc.ms_ssim(images, images),
}


@pytest.mark.parametrize("take", IMAGE_TAKERS.values(), ids=IMAGE_TAKERS)
def test_images_from_minus_one_are_named_but_an_overshoot_is_not(take):
    images = np.random.default_rng(0).uniform(0.38, 1, (1, 16, 16, 3))
    with pytest.warns(UserWarning, match=r"\(images \+ 1\) / 2"):
        take(2 * images - 1)
    images[0, 0, 0] = -0.1, 1.1, 0.5
    with silent("runs from"):
        take(images)
