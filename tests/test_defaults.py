"""Where the data can decide a setting, they do. Where no answer is right, the cause is named."""

import keras
import numpy as np
import pytest
from keras import ops
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.ofdm import ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import bits_of
from sionna_diffusion.experiments.real_links.measures import fit_quality
from tests.helpers import (
    ON_TORCH,
    Compiled,
    as_array,
    as_tensor,
    complex_normal,
    decibels,
    gradients,
    qam_points,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")
FEW = {"num_steps": 2, "verbose": False}
INDICES = np.random.default_rng(0).integers(16, size=8000)
X = qam_points(4)[INDICES]


def echoed(*taps):
    return X + sum(tap * np.roll(X, lag) for lag, tap in taps) + complex_normal(len(X), 0.003)


@pytest.mark.parametrize("taps", [[(1, 0.3j), (2, -0.1)], [(-9, 0.3)], [(0, -1), (5, 1)]])
def test_a_demapper_takes_the_memory_that_its_link_has(taps, tmp_path):
    y, demapper = echoed(*taps), sd.DiffusionDemapper("qam", 4)
    demapper(y, 0.003)
    demapper.fit_measurements(X, y, 0.003, **FEW)
    demapper.save(tmp_path / "demapper.keras")
    for layer in demapper, keras.saving.load_model(tmp_path / "demapper.keras"):
        assert np.mean((as_array(layer(y, 0.003)) > 0) != bits_of(INDICES, 4)) < 2e-3


def test_without_an_echo_it_takes_none_and_a_long_delay_is_named():
    demapper = sd.DiffusionDemapper("qam", 4)
    demapper.fit_measurements(X, as_array(sd.RappAmplifier(3.0)(echoed())), 0.003, **FEW)
    assert demapper.memory == 0
    with pytest.raises(ValueError, match="y comes 200 symbols after x"):
        demapper.fit_measurements(X, np.roll(echoed(), 200), 0.003, **FEW)


@pytest.mark.skipif(ON_TORCH, reason="PyTorch compiles anew.")
def test_a_graph_that_cannot_follow_the_memory_is_named():
    demapper, inputs = sd.DiffusionDemapper("qam", 4), [as_tensor(X), as_tensor(0.003)]
    Compiled(demapper, inputs)(*inputs)
    with pytest.raises(ValueError, match="Build it with memory=15"):
        demapper.fit_measurements(X, echoed((1, 0.3)), 0.003, **FEW)


def test_a_checkpoint_of_another_source_is_refused_and_kept(tmp_path):
    def fit(samples, **options):
        denoiser = sd.diffusion.MLPDenoiser(1, num_units=16, num_layers=2, num_frequencies=0)
        options |= {"checkpoint": tmp_path / "run.npz", "verbose": False}
        return denoiser.fit_source(samples, num_steps=130, **options)

    def stop(epoch, logs):
        if epoch:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit([[-1.0], [1.0]], callbacks=[keras.callbacks.LambdaCallback(on_epoch_begin=stop)])
    with pytest.raises(ValueError, match="of another link or source"):
        fit(complex_normal((500, 1), 2).real)
    assert len(fit([[-1.0], [1.0]])["loss"]) == 2


@pytest.mark.parametrize("offsets", [(0, 0.2), (0.1j, -0.3)])
def test_a_recorders_offsets_are_not_the_amplifiers(offsets):
    x = complex_normal(4000)
    y = x * (1 - 0.02 * np.abs(x) ** 2) + 0.1 * np.roll(x, 1)
    x, y = x - x.mean(), y - y.mean()
    recorded = x + offsets[0], y + offsets[1]
    plain, unit = (
        as_array(sd.MemoryPolynomialAmplifier.from_measurements(*recorded, 3, 2, normalize=n)(x))
        for n in (False, True)
    )
    assert decibels(np.var((plain - y)[9:-9])) < -50
    assert abs(plain.mean()) < 0.01
    assert np.var(unit) == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore:x and y are not aligned")
def test_the_test_part_is_aligned_as_the_fit_is():
    x = complex_normal(6000)
    y = np.roll(x * (1 - 0.02 * np.abs(x) ** 2), -70) + 0.1
    errors = fit_quality(x[:5000], y[:5000], x[5000:], y[5000:])
    assert errors["test_nmse_db"].iloc[-1] < -45


def test_the_gradient_of_the_sampled_information_is_that_of_the_true_one():
    points, no, rng = qam_points(2) * [1, 1, 3, 3], 2.0, np.random.default_rng(0)

    def exact(logits):
        p = np.exp(logits) / np.exp(logits).sum()
        snr_db = 10 * np.log10(p @ np.abs(points) ** 2 / no)
        return sd.evaluation.exact_mutual_information(points, snr_db, p)

    start = np.log([0.4, 0.3, 0.2, 0.1])
    indices = rng.choice(4, 100_000, p=np.exp(start))
    y = points[indices] + complex_normal(len(indices), no)
    likelihoods = as_tensor(-(np.abs(y[:, None] - points) ** 2) / no)

    def sampled(logits):
        posterior, prior = likelihoods + logits, ops.softmax(logits)
        return sd.evaluation.monte_carlo_mutual_information(indices, posterior, prior)

    expected = [(exact(start + step) - exact(start - step)) / 0.2 for step in 0.1 * np.eye(4)]
    np.testing.assert_allclose(gradients(sampled, [as_tensor(start)])[0], expected, atol=0.01)


def test_functions_take_the_scalars_that_layers_return():
    constellation = sd.ShapedConstellation(
        "qam", 4, sd.maxwell_boltzmann(4, entropy=3.5), trainable=True
    )
    again = sd.maxwell_boltzmann(4, entropy=constellation.entropy)
    np.testing.assert_allclose(again, as_array(constellation.probabilities), atol=1e-4)
    bits = as_tensor(np.ones((2, 8)))
    rate = Compiled(
        lambda b: sd.evaluation.bit_metric_rate(b, 50 * b, 4, constellation.entropy), [bits]
    )
    assert as_array(rate(bits)) == pytest.approx(3.5, abs=1e-3)


def tiny_link(channel, **options):
    return sd.ImageLink(1 / 4, channel, tile_size=4, num_channels=4, num_blocks=0, **options)


IMAGES = np.random.default_rng(0).random((4, 16, 16, 3))


def test_an_image_link_spreads_in_fading_and_nowhere_else():
    def sent(link, fades):
        seen = []
        link.with_channel(lambda x, no: seen.append(x) or ((x, 1 + 0 * x) if fades else x))(
            IMAGES, 0.1
        )
        return as_array(seen[-1])

    link = tiny_link(None)
    plain = as_array(link.encoder(IMAGES)).reshape(4, 16, -1)
    np.testing.assert_allclose(sent(link, False), plain, atol=1e-5)
    np.testing.assert_allclose(sent(link, True), sent(link._copy(spread=True), False), atol=1e-5)
    assert not np.allclose(sent(link, True), plain, atol=0.1)


@pytest.mark.parametrize("varies", [False, True])
def test_no_image_link_takes_an_equalizers_no_eff_for_a_gain(varies):
    def equalized(x, no):
        no_eff = 0.05 * np.exp(varies * np.random.default_rng(0).normal(size=x.shape))
        return x + as_tensor(complex_normal(x.shape) * no_eff**0.5), as_tensor(no_eff)

    digital = sd.baselines.DigitalImageLink("webp", 1 / 4, equalized)
    for use in (
        lambda: tiny_link(equalized)(IMAGES, 0.05),
        lambda: tiny_link(equalized, spread=False).fit_images(IMAGES, **FEW),
        lambda: digital(IMAGES, 0.05),
    ):
        with pytest.raises(ValueError, match="no_eff"):
            use()


def near_field(num_subcarriers, count):
    grid = ResourceGrid(1, num_subcarriers, 100e6 / 64)
    draw = GenerateOFDMChannel(sd.NearFieldChannel(64, 28e9, 3, 15, 25), grid, True)
    return sd.HybridCombiner(64, 8, 8), as_array(sd.nearfield.from_sionna(draw(count)))


def test_the_off_grid_fit_finds_a_dc_null():
    combiner, h = near_field(64, 3)
    kept = np.delete(np.arange(64), [0, 1, 2, 32])
    y = combiner(h[..., kept], 0.03)
    found, told = (
        decibels(np.abs(as_array(estimator(y, 0.03)[0]) - h[..., kept]) ** 2)
        for estimator in (
            sd.OffGridEstimator(combiner, 28e9, 100e6 / 64, subcarriers=given)
            for given in (None, kept - 32)
        )
    )
    assert found < told + 1 < -35


@pytest.mark.parametrize("no", [3.0, 0.3, 0.003])
def test_somp_counts_the_noise_that_its_search_picks_on_one_subcarrier(no):
    combiner, h = near_field(1, 64)
    h_hat, err_var = map(as_array, sd.PolarSOMP(combiner, 28e9)(combiner(h, no), no))
    assert decibels(err_var) == pytest.approx(decibels(np.abs(h_hat - h) ** 2), abs=3)


def test_the_shipped_refiner_knows_its_error_on_one_subcarrier():
    combiner, h = near_field(1, 32)
    somp = sd.PolarSOMP(combiner, 28e9)
    refiner = sd.DiffusionRefiner.from_pretrained("near-field-256", estimator=somp)
    h_hat, err_var = map(as_array, refiner(combiner(h, 3.0), 3.0))
    assert decibels(err_var) == pytest.approx(decibels(np.abs(h_hat - h) ** 2), abs=3)


def test_a_refiner_has_rounds_unless_it_is_the_papers():
    somp = sd.PolarSOMP(sd.HybridCombiner(16, 4, 4), 28e9, 2)
    assert sd.DiffusionRefiner(somp).num_rounds == 3
    assert sd.DiffusionRefiner(somp, conditioning="estimate").num_rounds == 0
