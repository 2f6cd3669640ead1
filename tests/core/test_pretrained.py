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


@pytest.mark.parametrize("name", sorted(set(sd.model_cards()) - set(RECIPES)))
def test_a_model_without_a_recipe_has_the_weights_that_its_card_names(name):
    card = sd.model_cards()[name]
    source = sd.model_cards()[card["weights"]]
    assert card == source | {"recipe": card["recipe"], "weights": card["weights"]}
    ours, theirs = (sd.ImageLink.from_pretrained(n).get_weights() for n in (name, card["weights"]))
    assert all((a == b).all() for a, b in zip(ours, theirs, strict=True))


def test_all_weights_have_a_recipe_and_fit_in_the_wheel():
    assert {path.stem for path in DIRECTORY.glob("*.keras")} == set(RECIPES)
    assert sum(path.stat().st_size for path in DIRECTORY.iterdir()) < 25e6


def test_a_wrong_name_lists_the_right_ones():
    with pytest.raises(ValueError, match="'swiss-roll'; use one of 'impaired-64qam'"):
        sd.DiffusionDemapper.from_pretrained("swiss-roll")
