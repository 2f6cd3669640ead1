"""The weights shipped in the wheel: ``NAME.keras`` with its card ``NAME.json``."""

import json
from pathlib import Path
from typing import Any

from sionna_diffusion.core._checks import check_choice

DIRECTORY = Path(__file__).parent / "weights"


def model_cards() -> dict[str, dict[str, Any]]:
    """Returns a dict that describes each shipped model, by the model's name.

    A model's card gives its class, its training recipe, seed and data, and the SNR range that it
    was trained on. One that shares the weights of another names that under ``"weights"``.

    Examples
    --------
    >>> sd.model_cards()["impaired-64qam"]["class"]
    'DiffusionDemapper'
    """
    paths = sorted(DIRECTORY.glob("*.json"))
    return {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in paths}


def pretrained_path(class_name: str, name: str) -> Path:
    """The file of the shipped model ``name``, which must be of the given class."""
    cards = {key: card for key, card in model_cards().items() if card["class"] == class_name}
    card = cards[check_choice(f"The pretrained {class_name}", name, list(cards))]
    return DIRECTORY / f"{card.get('weights', name)}.keras"
