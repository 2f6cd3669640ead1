import functools

import numpy as np
import pytest
from keras import ops
from scipy.special import expit, softmax
from sionna.phy.channel import AWGN
from sionna.phy.mapping import Constellation, Demapper
from sionna.phy.mimo import lmmse_equalizer
from sionna.phy.utils import sim_ber

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size
from sionna_diffusion.experiments.common.links import fitted_demapper
from sionna_diffusion.experiments.receiver.system import impaired_chain
from tests import helpers
from tests.helpers import (
    ON_TORCH,
    as_array,
    as_tensor,
    complex_normal,
    gradients,
    labels,
    qam_points,
    reference_llrs,
)
from tests.receivers.mimo_uplink import OFDMUplink

pytestmark = pytest.mark.filterwarnings("ignore:.*is untrained")
SHORT = {"num_steps": 100, "batch_size": 256, "verbose": False}


def random_symbols(num_bits, shape):
    indices = np.random.default_rng(2).integers(2**num_bits, size=shape)
    return labels(num_bits)[indices].reshape(*indices.shape[:-1], -1), qam_points(num_bits)[indices]


def rate(bits, llrs, num_bits):
    return float(as_array(sd.evaluation.bit_metric_rate(bits, llrs, num_bits)))


@pytest.mark.parametrize("kind", [("qam", 2), ("qam", 8), ("pam", 1), ("pam", 3)])
def test_untrained_it_equals_sionnas_app_demapper(kind):
    y = as_tensor(complex_normal((13, 20)), "double")
    no = as_tensor(np.geomspace(1e-4, 100, 13)[:, None], "double")
    expected = Demapper("app", *kind, precision="double")(y, no)
    ours = sd.DiffusionDemapper(*kind, precision="double")(y, no)
    np.testing.assert_allclose(as_array(ours), as_array(expected), rtol=1e-8, atol=1e-8)


def test_gains_and_their_error_enter_the_likelihood():
    y, h, points = complex_normal((2, 9000)), complex_normal(2, seed=1), qam_points(4)
    logits = -(abs(y[..., None] - h[:, None, None] * points) ** 2) / 0.25
    demapper, inputs = sd.DiffusionDemapper("qam", 4), (y, 0.2, h, 0.05)
    np.testing.assert_allclose(as_array(demapper(*inputs)), reference_llrs(logits), atol=1e-3)
    posteriors = softmax(logits, -1)
    np.testing.assert_allclose(
        np.exp(as_array(demapper.log_posteriors(*inputs))), posteriors, 0, 1e-4
    )
    np.testing.assert_allclose(as_array(demapper.denoise(*inputs)), posteriors @ points, atol=1e-4)
    hard = as_array(sd.DiffusionDemapper("qam", 4, hard_out=True)(*inputs))
    np.testing.assert_array_equal(hard, as_array(demapper(*inputs)) > 0)


def test_a_symbol_with_no_gain_says_nothing():
    llrs = sd.DiffusionDemapper.from_pretrained("impaired-64qam")(complex_normal(9), 0.01, h=0.0)
    np.testing.assert_allclose(as_array(llrs), 0, atol=1e-3)


def test_it_follows_a_trainable_constellation():
    constellation = Constellation("custom", 2, as_tensor(qam_points(2)), normalize=True)
    demapper, y = sd.DiffusionDemapper(constellation=constellation), complex_normal(8)
    moved = complex_normal(4, seed=3)

    def total(points):
        constellation.points = points
        return ops.sum(demapper(y, 0.5))

    logits = -(abs(y[:, None] - moved / np.sqrt(np.mean(abs(moved) ** 2))) ** 2) / 0.5
    assert as_array(total(as_tensor(moved))) == pytest.approx(reference_llrs(logits).sum(), 1e-4)
    assert np.all(gradients(total, [as_tensor(moved)])[0] != 0)


def test_the_shipped_demapper_is_calibrated_and_at_the_exact_likelihood():
    chain, (bits, x) = impaired_chain(), random_symbols(6, 30_000)
    y, no = chain.channel(as_tensor(x), 0.01), as_tensor(0.01)
    llrs = as_array(sd.DiffusionDemapper.from_pretrained("impaired-64qam")(y, no))
    exact = reference_llrs(chain.log_likelihood(as_array(y)[:, None], 0.01))
    assert rate(bits, llrs, 6) == pytest.approx(rate(bits, exact, 6), abs=0.005)
    fitted = rate(bits, fitted_demapper(chain.channel, 6, (20, 20), Size.FULL)(y, no), 6)
    assert fitted == pytest.approx(5.24, abs=0.04)
    assert rate(bits, llrs, 6) > fitted + 0.2
    for edge in range(-4, 4):
        chosen = (llrs > edge) & (llrs <= edge + 1)
        assert bits[chosen].mean() == pytest.approx(expit(llrs[chosen]).mean(), abs=0.025)


def test_fit_link_learns_a_numpy_link_with_fading_and_a_wrong_gain():
    rng = np.random.default_rng(4)

    def link(x, no):
        h = complex_normal(tuple(x.shape), seed=rng)
        return h * as_array(x) * 0.5j + complex_normal(h.shape, float(no), rng), h

    demapper = sd.DiffusionDemapper("qam", 4)
    demapper.fit_link(link, (10, 25), shape=(1000,), num_symbols=1, **SHORT)
    assert demapper.trained_snr_db == pytest.approx((10, 25))
    bits, x = random_symbols(4, 20_000)
    y, h = link(as_tensor(x), 0.01)
    exact = reference_llrs(-(abs(y[:, None] - 0.5j * h[:, None] * qam_points(4)) ** 2) / 0.01)
    assert rate(bits, demapper(y, 0.01, h), 4) == pytest.approx(rate(bits, exact, 4), abs=0.02)


def test_a_few_measurements_in_raw_units_are_not_overfitted():
    bits, x = random_symbols(4, 21_000)
    y = 2000 * np.exp(1j) * (x + complex_normal(len(x), 0.1))
    demapper = sd.DiffusionDemapper("qam", 4, precision="double", trainable=False)
    demapper.fit_measurements(x[:1000], y[:1000], 0.1, verbose=False, batch_size=256)
    assert rate(bits[4000:], demapper(y[1000:], 0.1), 4) == pytest.approx(3.1636, abs=0.04)


def test_it_follows_sionnas_mimo_equalizer():
    (bits, x), h = random_symbols(4, (500, 2)), complex_normal((500, 4, 2))
    y = (h @ x[..., None])[..., 0] + complex_normal((500, 4), 0.05, seed=1)
    covariance = np.broadcast_to(0.05 * np.eye(4, dtype=complex), (500, 4, 4))
    x_hat, no_eff = lmmse_equalizer(as_tensor(y), as_tensor(h), as_tensor(covariance))
    ours, expected = sd.DiffusionDemapper("qam", 4), Demapper("app", "qam", 4)(x_hat, no_eff)
    np.testing.assert_allclose(as_array(ours(x_hat, no_eff)), as_array(expected), 1e-3, 1e-3)
    assert rate(bits, expected, 4) > 3.5
    estimate = sd.DiffusionReceiver(constellation=qam_points(4))(x_hat, no_eff)
    assert float(sd.evaluation.mse(x, estimate)) < float(sd.evaluation.mse(x, x_hat)) / 2


@pytest.fixture(scope="module")
def ofdm():
    uplink, demapper = OFDMUplink(), sd.DiffusionDemapper("qam", 4)
    demapper.fit_link(uplink.equalized, (-5, 30), shape=(2, *uplink.shape), num_symbols=1, **SHORT)
    return functools.partial(uplink.run, demapper)


MODES = [{"compile_mode": "default"}] if ON_TORCH else [{"graph_mode": m} for m in ("graph", "xla")]


@pytest.mark.filterwarnings("ignore:.*(outside its trained range|Torchinductor)")
@pytest.mark.parametrize("mode", [{}, *MODES], ids=str)
@pytest.mark.slow
def test_a_mimo_ofdm_link_over_cdl_runs_in_sim_ber(ofdm, mode, monkeypatch):
    if ON_TORCH:
        # Traced in full, but without the minutes of C++ compilation for the LDPC decoder.
        trace_only = helpers.torch.compile
        monkeypatch.setattr("torch.compile", lambda f, **_: trace_only(f, backend="eager"))

    def link(batch_size, ebno_db):
        return ofdm(batch_size, ebno_db)

    ber, _ = sim_ber(link, np.array([-8.0, 20.0]), 8, 2, verbose=False, **mode)
    assert 0.1 < as_array(ber)[0] < 0.45
    assert as_array(ber)[1] < 1e-3


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (lambda x, no: x[:, :5], r"y has shape \(2, 5\) and x has shape \(2, 100\)"),
        (lambda x, no: as_array(x) * np.nan, "y holds"),
        (lambda x, no: as_array(x) * 0, "passes no signal"),
        (lambda x, no: (x, np.ones(7)), r"h has shape \(7,\)"),
        (lambda x, no: {"x_hat": x}, "use 'y'"),
        (lambda x, no: (AWGN()(x, no), 1 / abs(complex_normal((2, 100)))), "ends in an equalizer"),
        (None, "link is a NoneType"),
    ],
)
def test_a_wrong_link_is_refused(link, message):
    with pytest.raises(ValueError, match=message):
        sd.DiffusionDemapper("qam", 2).fit_link(link, shape=(2, 100), num_symbols=1)


def test_sionnas_first_argument_is_named_as_the_mistake():
    with pytest.raises(ValueError, match="constellation_type is 'app'"):
        sd.DiffusionDemapper("app", "qam", 6)


def test_wrong_measurements_are_refused():
    demapper, (_, x) = sd.DiffusionDemapper("qam", 4), random_symbols(4, 100)
    with pytest.raises(ValueError, match=r"no point of the constellation.*times 1\.2; divide"):
        demapper.fit_measurements(1.2 * x, x, 0.1)
    noisy = x + complex_normal(x.shape, 0.1)
    with pytest.raises(ValueError, match="Give the sent symbols first"):
        demapper.fit_measurements(noisy, x, 0.1)
    with pytest.raises(ValueError, match="before any distortion"):
        demapper.fit_measurements(noisy, noisy, 0.1)
    with pytest.raises(ValueError, match="x has 10 symbols; give at least 64"):
        demapper.fit_measurements(x[:10], x[:10], 0.1)
    with pytest.raises(ValueError, match="no holds -10"):
        demapper.fit_measurements(x, x, -10)
