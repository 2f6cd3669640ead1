"""What was released keeps working: the public API, and every stored format.

The fixtures were written once, on TensorFlow unless their folder says torch. They are never
regenerated: a new format version gets a new folder beside the old ones.
"""

import inspect
import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import sionna_diffusion as sd
from sionna_diffusion.core._backend import backend
from tests.evaluation.links import coins
from tests.helpers import PUBLIC_MODULES, as_array, untraced
from tests.layer_cases import CASES

FIXTURES = Path(__file__).parent / "fixtures"
SAVED_LAYERS = sorted(FIXTURES.glob("layers-v*/*.keras"))
#: Tested below, and in tests/ofdm/detection/test_migration.py.
IMPROVED = "detector", "fitted-detector", "pas-receiver"
#: Their estimates are the same, and their err_var counts more kinds of error.
LARGER_ERR_VAR = "channel-estimator", "somp", "refiner", "refiner-rounds"


def public_api():
    """The parameters, with their defaults, of every public function, class and method."""
    found = {}
    for module in PUBLIC_MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            members = {"": item} if callable(item) else {}
            if inspect.isclass(item):
                ours = [c for c in item.__mro__ if c.__module__.startswith("sionna_diffusion")]
                own = {
                    n for c in ours for n in vars(c) if n[0] != "_" and not hasattr(keras.Layer, n)
                }
                members = {f".{n}": getattr(item, n) for n in sorted(own | {"__init__"})}
                call = "call" if issubclass(item, keras.Layer) else "__call__"
                members[f".{call}"] = getattr(item, call)
            for suffix, member in members.items():
                parameters = inspect.signature(member).parameters if callable(member) else {}
                found[f"{module.__name__}.{name}{suffix}"] = [
                    ("keyword " if p.kind == p.KEYWORD_ONLY else "")
                    + str(p.replace(annotation=p.empty))
                    for p in parameters.values()
                ]
    return found


def test_the_public_api_is_the_recorded_one():
    """Add new names and options to the record. A changed entry needs its line in the changelog."""
    assert public_api() == json.loads((FIXTURES / "public_api.json").read_text())


def output_of(layer, name, inputs, monkeypatch):
    # The two frameworks draw different random numbers.
    monkeypatch.setattr(backend, "normal_like", lambda x: 0 * x + 0.3)
    monkeypatch.setattr(backend, "uniform_like", lambda x: 0 * x + 0.3)
    return as_array(CASES[name].runner(layer)(*map(keras.ops.convert_to_tensor, inputs)))


def test_every_layer_has_a_saved_fixture():
    assert {CASES[path.stem].cls for path in SAVED_LAYERS} == {case.cls for case in CASES.values()}


@pytest.mark.filterwarnings("ignore:.*is untrained")
@pytest.mark.parametrize("path", SAVED_LAYERS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_layer_gives_what_it_gave(path, monkeypatch):
    if path.parent.name == "layers-v1" and path.stem in IMPROVED:
        pytest.skip("It gives better results now, which a test of its own checks.")
    with np.load(path.with_suffix(".npz")) as arrays:
        *inputs, expected = (arrays[f"arr_{index}"] for index in range(len(arrays)))
    with untraced():
        layer = keras.saving.load_model(path)
    output = output_of(layer, path.stem, inputs, monkeypatch)
    if path.parent.name.startswith("layers-v1") and path.stem in LARGER_ERR_VAR:
        (output, err_var), (expected, least) = (
            np.split(x, [2 * x.shape[-1] // 3], -1) for x in (output, expected)
        )
        assert (err_var > 0.999 * least).all()
    if path.parent.name == "layers-v2" and path.stem in IMPROVED:
        # Their loop has since become steadier far below the noise.
        assert np.linalg.norm(output - expected) < 0.02 * np.linalg.norm(expected)
    else:
        np.testing.assert_allclose(output, expected, rtol=1e-4, atol=1e-4)


def test_a_saved_pas_receiver_decodes_its_transmitters_frames():
    transmitter, receiver = (
        keras.saving.load_model(FIXTURES / f"layers-v1/pas-{end}.keras")
        for end in ("transmitter", "receiver")
    )
    bits = CASES["pas-transmitter"].inputs((20,))["bits"]
    y = sd.AdditiveNoise("gaussian")(transmitter(bits), 0.02)
    np.testing.assert_array_equal(as_array(receiver(y, 0.02)), bits)


def resume_small_denoiser(checkpoint, **options):
    denoiser = sd.diffusion.MLPDenoiser(1, num_units=8, num_layers=1, num_frequencies=0)
    return denoiser.fit_source(
        [[-1.0], [1.0]],
        num_steps=130,
        batch_size=32,
        checkpoint=checkpoint,
        verbose=False,
        **options,
    )


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_resumes_to_the_same_loss(version, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint-v{version}.npz", tmp_path)
    expected = json.loads((FIXTURES / f"checkpoint-v{version}.json").read_text())
    assert resume_small_denoiser(path)["loss"] == pytest.approx(expected["loss"], rel=1e-3)


@pytest.mark.parametrize("name", sorted(p.name for p in FIXTURES.glob("sweep-v*")))
def test_a_stored_sweep_opens_whole(name):
    expected = pd.read_csv(FIXTURES / name / "results.csv")
    found = sd.evaluation.load_sweep(FIXTURES / name)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


@pytest.mark.parametrize("name", ["v1-coins", "v1-means", "v2-pairs"])
def test_a_stored_sweep_goes_on_with_its_own_link_alone(name, tmp_path):
    folder, kind = shutil.copytree(FIXTURES / f"sweep-{name}", tmp_path / "sweep"), name[3:]
    grid = {"snr_db": [0, 5]}
    with pytest.raises(ValueError, match="another link"):
        sd.evaluation.sweep(coins(kind, 0.12), grid, 20, 4, path=folder)
    for count in (4, 6):
        found, fresh = (
            sd.evaluation.sweep(coins(kind), grid, 20, count, path=path) for path in (folder, None)
        )
        pd.testing.assert_frame_equal(found, fresh)
    assert json.loads((folder / "sweep.json").read_text())["format_version"] == 2
