"""Each recipe, in a few steps, makes a model like the one that is shipped under its name."""

import json

import keras
import numpy as np
import pytest
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.experiments.receiver import system
from sionna_diffusion.recipes._catalog import RECIPES, train_model
from sionna_diffusion.recipes._estimator import _SETUPS
from tests.helpers import as_array, as_tensor

IMAGES = {"num_steps": 1, "batch_size": 2}
TINY = {
    "impaired-64qam": {"num_steps": 2, "num_symbols": 1},
    "pusch-64qam": {"num_steps": 2, "num_symbols": 1},
    "pusch-64qam-rival": {"num_symbols": 1},
    "swiss-roll": {"num_steps": 2},
    "umi-4x4": {"num_steps": 1, "num_examples": 2, "setups": [_SETUPS[0], _SETUPS[3]]},
    "near-field-256": {"num_steps": 1, "num_examples": 2, "batch_size": 1},
    "near-field-planar": {"num_steps": 1, "num_examples": 4},
    "photo-awgn": IMAGES,
    "photo-coded": IMAGES,
    "cifar10-awgn": IMAGES,
    "cifar10-clipped": IMAGES,
    "cifar10-fading": IMAGES,
    "cifar10-cddm": IMAGES | {"num_steps": (0, 1, 1)},
    "cifar10-informed": IMAGES,
}


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("name", RECIPES)
def test_a_tiny_run_gives_the_shipped_card_and_shapes(name, tmp_path):
    data, shipped = None, sd.model_cards()[name]
    if "--data" in shipped["command"]:
        photo = sd.jscc.sample_images("train")[0]
        np.savez(data := tmp_path / "images.npz", x_train=photo[:64, :32].reshape(2, 32, 32, 3))
    weights, card = train_model(name, tmp_path, data, **TINY[name])
    card, model = json.loads(card.read_text()), keras.saving.load_model(weights)
    assert card["trained_snr_db"] == pytest.approx(shipped["trained_snr_db"], abs=0.5)
    varying = dict.fromkeys(["trained_snr_db", "trained_with"])
    assert card | varying == shipped | varying
    ours, theirs = model.get_weights(), type(model).from_pretrained(name).get_weights()
    assert [w.shape for w in ours] == [w.shape for w in theirs]
    assert all(np.isfinite(w).all() for w in ours)
    assert not list(tmp_path.glob("*checkpoint*"))


def test_the_experiments_measure_on_what_the_recipes_train_on(monkeypatch):
    given = []
    monkeypatch.setattr(sd.DiffusionDemapper, "fit_link", lambda _, f, **__: given.append(f))
    monkeypatch.setattr(sd.DiffusionReceiver, "fit_source", lambda _, f, **__: given.append(f))
    for name in ("impaired-64qam", "swiss-roll"):
        RECIPES[name].train(None)

    def seeded(function, *arguments):
        config.seed = 1
        return as_array(function(*arguments))

    inputs, (link, source) = (as_tensor(system.source_points("64-QAM")), 0.1), given
    assert (seeded(link, *inputs) == seeded(system.impaired_chain().channel, *inputs)).all()
    assert (seeded(source, 9) == seeded(system.draw_symbols, "swiss roll", 9)).all()
