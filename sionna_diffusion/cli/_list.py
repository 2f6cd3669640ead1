"""``sionna-diffusion list``."""

import inspect

from sionna_diffusion.cli._run import EXPERIMENTS
from sionna_diffusion.core._pretrained import model_cards


def list_all() -> None:
    """Prints the experiments and the shipped models."""
    print("Experiments (sionna-diffusion run NAME):")
    for name, experiment in EXPERIMENTS.items():
        print(f"  {name:<21}{inspect.getdoc(experiment)}")
    print("\nShipped models (Class.from_pretrained(NAME); sionna-diffusion train NAME):")
    for name, card in model_cards().items():
        low, high = card["trained_snr_db"]
        print(f"  {name:<18}{card['class']}, trained from {low:g} to {high:g} dB")
