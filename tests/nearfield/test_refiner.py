import keras
import numpy as np
import pytest
from scipy.linalg import block_diag
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.ofdm import ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._matrices import embedded
from sionna_diffusion.core._split import Split
from sionna_diffusion.experiments.near_field import system as setup
from sionna_diffusion.experiments.near_field.system import MultiUserUplink
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._delays import delay_basis
from sionna_diffusion.nearfield._solve import Angles, Evidence, solve, unit_gram
from tests.helpers import Compiled, as_array, as_tensor, complex_normal, decibels

TINY = {"num_channels": 4, "multipliers": (1,), "num_blocks": 1, "attention_levels": ()}


def shipped(somp):
    return sd.DiffusionRefiner.from_pretrained("near-field-256", estimator=somp)


def small_somp():
    return sd.PolarSOMP(sd.HybridCombiner(16, 4, 4), 28e9, 2)


@pytest.mark.parametrize("distances", [setup.NEAR, setup.FAR])
def test_the_shipped_refiner_passes_the_genie_at_any_scale_and_knows_its_error(distances):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((512, 256))) / 16
    somp = sd.PolarSOMP(sd.HybridCombiner(256, 32, 16, matrix=phases), 28e9)
    h, no = setup.generator(setup.channel_model(distances))(4), 10**-0.5
    y, refiner = as_array(somp.combiner(h, no)), shipped(somp)
    h_hat, err_var = map(as_array, refiner(y, no))
    error_db = decibels(np.abs(h_hat - h) ** 2)
    assert decibels(2.5 * 6 * no / 512 / 256) < error_db < -27 < decibels(6 * no / 512)
    assert decibels(err_var) == pytest.approx(error_db, abs=3)
    small = as_array(refiner(y * 1e-6, no * 1e-12)[0]) * 1e6
    assert decibels(np.abs(small - h) ** 2) == pytest.approx(error_db, abs=0.05)
    with pytest.warns(UserWarning, match=r"at [23]\d.\d dB, outside its trained range"):
        refiner(y[:1], no / 300)


@pytest.mark.parametrize(("scatter", "bound_db"), [(0, -34), (0.01, -19)])
def test_the_shipped_refiner_follows_true_delays_and_reports_what_it_cannot(scatter, bound_db):
    somp, no = sd.PolarSOMP(setup.combiner(), 28e9), 10**-1.5
    h = setup.generator(setup.channel_model(beam_squint=True))(2)
    h = h + complex_normal(h.shape, scatter)
    h_hat, err_var = map(as_array, shipped(somp)(somp.combiner(h, no), no))
    error_db = decibels(np.abs(h_hat - h) ** 2)
    assert error_db < bound_db
    assert decibels(err_var) == pytest.approx(error_db, abs=3)


def test_the_solve_gives_the_gaussian_posterior_mean():
    rng, angles, size = np.random.default_rng(0), Angles(Array(16, 28e9)), 40
    gram = unit_gram(sd.HybridCombiner(16, 4, 8).whitened_matrix)[None]
    dft = embedded(np.exp(-2j * np.pi * np.outer(np.arange(20) - 10, np.arange(16) - 7.5) / 20))
    roots = rng.normal(size=(1, size // 2, 2, 2)) * 10 ** rng.uniform(-2, 1, (1, size // 2, 1, 1))
    covariance, matched = roots @ roots.swapaxes(2, 3), rng.normal(size=(1, size // 2, 2, 2))
    evidence = Evidence(angles, gram, as_tensor(1.0), as_tensor(matched))
    zeros = as_tensor(0 * matched)
    found = solve(evidence, zeros, as_tensor(covariance), zeros, evidence.matched)[0]
    prior = block_diag(*np.repeat(covariance[0], 2, 0))
    system = np.eye(2 * size) + prior @ np.kron(dft @ as_array(gram)[0] @ dft.T / 20, np.eye(2))
    expected = np.linalg.solve(system, prior @ matched.ravel())
    assert decibels(sd.evaluation.nmse(expected, as_array(found).ravel())) < -30


def test_a_few_delays_hold_paths_between_the_taps():
    delays = np.array([3.5, 4.2, 60.37, 127.5]) / 128
    h = complex_normal((2, 8, 4)) @ np.exp(-2j * np.pi * np.outer(delays, np.arange(128)))
    basis = as_array(delay_basis(Split.of(as_tensor(h)), 12).joined())
    adjoint = basis.conj().swapaxes(1, 2)
    np.testing.assert_allclose(basis @ adjoint, [np.eye(12)] * 2, atol=1e-4)
    assert decibels(sd.evaluation.nmse(h, h @ adjoint @ basis)) < -40


@pytest.mark.parametrize("source", ["model", "array", "function"])
def test_every_kind_of_source_gives_the_same_kind_of_examples(source, monkeypatch):
    model, grid = sd.NearFieldChannel(16, 28e9, 2, 1, 5, num_users=2), ResourceGrid(2, 8, 1e6)
    generate, seen = GenerateOFDMChannel(model, grid), []
    channels = {"model": model, "array": as_array(generate(3)) * 1e-7, "function": generate}[source]

    def train(network, loss, draw_batch, **options):
        seen.extend(draw_batch(np.random.default_rng(0)))

    monkeypatch.setattr("sionna_diffusion.nearfield._refiner_fit.train", train)
    refiner = sd.DiffusionRefiner(small_somp(), num_delays=8, network=TINY)
    refiner.fit_channels(
        channels,
        30,
        resource_grid=grid if source == "model" else None,
        num_examples=20,
        batch_size=16,
    )
    clean, *_, estimate, residual, _ = seen
    assert clean.shape == (16, 16, 8, 2)
    assert np.mean(estimate**2) * 16 == pytest.approx(256, rel=1e-3)
    errors = [np.mean((clean - guess) ** 2) for guess in (0, estimate, estimate + residual / 2)]
    assert errors[0] / 4 > errors[1] > errors[2]


@pytest.mark.parametrize("num_rounds", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_training_gains_on_the_first_stage_and_samplers_lose_to_the_mean(num_rounds, tmp_path):
    somp, model = small_somp(), sd.NearFieldChannel(16, 28e9, 1, 1, 2)
    generate = GenerateOFDMChannel(model, ResourceGrid(1, 8, 1e6), normalize_channel=True)
    refiner = sd.DiffusionRefiner(
        somp, num_delays=4, num_rounds=num_rounds, network=TINY | {"dropout": 0}
    )
    refiner.fit_channels(
        generate, 0, num_examples=64, num_steps=60, batch_size=16, learning_rate=0.02
    )
    h = as_array(sd.nearfield.from_sionna(generate(50)))
    y = somp.combiner(h, 1.0)
    refiner.with_sampler("ddpm", 20).save(tmp_path / "sampler.keras")
    sampler = keras.saving.load_model(tmp_path / "sampler.keras")
    with backend.no_gradients():
        first, mean, sample = (
            decibels(sd.evaluation.nmse(h, e(y, 1.0)[0])) for e in (somp, refiner, sampler)
        )
    assert mean < first - 2
    assert mean < sample


@pytest.mark.filterwarnings("ignore:.*is untrained")
def test_a_sampler_compiles_and_draws_afresh():
    refiner = sd.DiffusionRefiner(small_somp(), "ddim", 2, num_delays=2, network=TINY)
    inputs = as_tensor(complex_normal((2, 16, 4))), as_tensor(0.1)
    compiled = Compiled(refiner, inputs)
    first, second = as_array(compiled(*inputs)), as_array(compiled(*inputs))
    assert np.isfinite(first).all()
    assert not np.allclose(first, second)


def test_the_published_network_has_the_papers_size_and_takes_a_step():
    refiner = sd.DiffusionRefiner(
        small_somp(), conditioning="estimate", domain="antenna-subcarrier", network={}
    )
    assert refiner.count_params() == pytest.approx(11.82e6, rel=0.005)
    before = refiner.get_weights()
    refiner.fit_channels(complex_normal((16, 16)), num_examples=1, num_steps=1, batch_size=1)
    assert np.mean(list(map(np.array_equal, before, refiner.get_weights()))) < 0.1


def test_estimates_feed_sionnas_equalizer():
    combiner = sd.HybridCombiner(64, 16, 4)
    estimators = (
        None,
        sd.OffGridEstimator(combiner, 28e9, setup.SUBCARRIER_SPACING),
        sd.PolarSOMP(combiner, 28e9, 2),
    )
    links = [MultiUserUplink(combiner, estimator, 8) for estimator in estimators]
    perfect, good, poor = (np.mean(np.not_equal(*map(as_array, link(2, 30.0)))) for link in links)
    assert perfect <= good < 1e-3 < 0.02 < poor


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        (np.ones((3, 8, 16)), {}, r"shape \(3, 8, 16\); use \[..., 16, num_subcarriers\]"),
        (np.full((16, 4), np.nan), {}, "channels holds nan"),
        (np.zeros((16, 4)), {}, "Channel 0 of channels is all zero"),
        (sd.NearFieldChannel(16, 28e9, 1, 1, 2), {}, "resource_grid"),
        (np.ones((16, 4)), {"num_examples": 10**9}, "GiB; the limit is 16"),
    ],
)
def test_wrong_training_data_is_named(channels, options, message):
    with pytest.raises(ValueError, match=message):
        sd.DiffusionRefiner(small_somp(), num_delays=2, network=TINY).fit_channels(
            channels, **options
        )
