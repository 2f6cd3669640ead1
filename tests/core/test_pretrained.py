import pytest

import sionna_diffusion as sd
from sionna_diffusion.core._pretrained import DIRECTORY
from sionna_diffusion.recipes._catalog import RECIPES


@pytest.mark.parametrize("name", RECIPES)
def test_each_card_describes_its_weights(name):
    card, recipe = sd.model_cards()[name], RECIPES[name]
    model = (vars(sd.baselines) | vars(sd))[card["class"]].from_pretrained(name)
    assert model.trained_snr_db == pytest.approx(card["trained_snr_db"], abs=0.01)
    assert model.count_params() == card["num_weights"]
    assert (card["seed"], card["data"], card["recipe"]) == (recipe.seed, recipe.data, recipe.recipe)


def test_all_weights_have_a_recipe_and_fit_in_the_wheel():
    assert {path.stem for path in DIRECTORY.iterdir()} == set(RECIPES)
    assert sum(path.stat().st_size for path in DIRECTORY.iterdir()) < 25e6


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(ValueError, match="'swiss-roll'; use one of 'impaired-64qam'"):
        sd.DiffusionDemapper.from_pretrained("swiss-roll")
