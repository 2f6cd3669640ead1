"""What is no layer keeps the rules of devices and settings too: functions, models and sweeps."""

import numpy as np
import pytest
from keras import ops
from sionna.phy import config
from sionna.phy.mapping import BinarySource, Mapper

import sionna_diffusion as sd
from sionna_diffusion.core._random import seed_sionna
from tests.contract.hardware import assert_close, devices_of, sionna_on
from tests.contract.samples import SAMPLES
from tests.contract.test_settings import reduced_precision
from tests.helpers import ON_TORCH, as_array, complex_normal

pytestmark = pytest.mark.filterwarnings("ignore:.*(is untrained|outside its trained range)")
X, Y = (complex_normal((3, 8), seed=seed).astype(np.complex64) for seed in (0, 1))
A, B = np.random.default_rng(0).random((2, 12, 12, 3), np.float32)


def sampled(sampler):
    denoiser = sd.diffusion.exact_denoiser(Y.real)
    return sampler(denoiser, X.real, sd.diffusion.noise_levels([0.3, 0.6, 1.0]))


FUNCTIONS = {
    "papr_db": lambda: sd.papr_db(X),
    "nmse": lambda: sd.evaluation.nmse(X, Y),
    "cosine_similarity": lambda: sd.evaluation.cosine_similarity(X, Y),
    "psnr": lambda: sd.jscc.psnr(A, B),
    "ms_ssim": lambda: sd.jscc.ms_ssim(A, (A + B) / 2),
    "ddim": lambda: sampled(sd.diffusion.ddim),
    "ddpm": lambda: sampled(sd.diffusion.ddpm),
    "wiener": lambda: sd.baselines.wiener(Y, 0.1, X),
    "dncnn": lambda: sd.baselines.DnCNN(8, (2, 2))(Y, 0.1),
    "near-field": lambda: sd.NearFieldChannel(8, 28e9, 2, 15, 25)(3)[0],
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_function_follows_sionnas_device_and_no_setting(function, device):
    def run():
        config.seed = 11
        return function()

    expected = run()
    with sionna_on(device):
        found = run()
    assert devices_of(found) == {device}
    assert_close(found, expected)
    with reduced_precision():
        found = run()
    assert_close(found, expected)


def test_the_channel_model_takes_a_device(device):
    model = sd.NearFieldChannel(8, 28e9, 2, 15, 25, device=device)
    assert devices_of(model(2)) == {device}


@pytest.mark.slow
def test_the_shaper_works_on_its_demappers_device(device):
    def shape(**options):
        demapper = SAMPLES["demapper-untrained-custom"].make(**options)
        return sd.DiffusionShaper(demapper, num_samples=256)(0.2)

    np.testing.assert_allclose(shape(device=device), shape(), atol=1e-4)


def counts(device=None):
    def make_link():
        source, mapper = BinarySource(), Mapper("qam", 2)
        noise, demapper = sd.AdditiveNoise("laplace"), sd.PCSDemapper(mapper.constellation, True)

        def link(batch_size, ebno_db):
            bits = source([batch_size, 40])
            bits_hat = demapper(noise(mapper(bits), 0.5 + ebno_db), 0.5)
            assert device is None or devices_of([bits_hat, ebno_db]) == {device}
            return bits, bits_hat

        return link

    table = sd.evaluation.sweep(make_link, {"ebno_db": [0]}, 10, 2, verbose=False)
    return table.bit_errors.item()


def test_a_sweep_counts_the_same_on_another_device(device):
    expected = counts()
    with sionna_on(device):
        assert counts(device) == expected > 0


def make_probe():
    layer = sd.RappAmplifier(3.0)
    return lambda batch_size, snr_db: {
        "index": sum(n.endswith(":1") for n in devices_of(layer([1])))
    }


def test_a_worker_takes_the_callers_device(device):
    from sionna_diffusion.evaluation import _dispatcher, _worker
    from sionna_diffusion.evaluation._points import Settings

    settings = Settings(1, 1, 0, None, None, None, False, None, False, None)
    with sionna_on(device):
        job = _dispatcher.Dispatcher(None, make_probe, [], settings)._job
    tallies, _, error = _worker.simulate(job, 0, {0}, {"snr_db": 0}, range(1))
    _worker.end(job.token)
    assert error is None
    assert tallies[0].table()[0]["index"] == 1
    assert make_probe()(1, 0) == {"index": 0}


@pytest.mark.skipif(not ON_TORCH, reason="TensorFlow has one generator for all devices.")
def test_a_seed_draws_the_same_whatever_devices_are_visible(request):
    import torch

    def draws():
        seed_sionna(1)
        # Compiled code draws from the default generator.
        return as_array(ops.stack([torch.rand(3), torch.rand(3, generator=config.torch_rng())]))

    alone = draws()
    request.getfixturevalue("device")
    np.testing.assert_array_equal(draws(), alone)
