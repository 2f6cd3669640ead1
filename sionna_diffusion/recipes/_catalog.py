"""How each shipped model is trained."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import sionna
from sionna.phy import config

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._files import write_json
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.jscc import ImageLink
from sionna_diffusion.recipes import _estimator, _images, _near_field, _pusch, _symbols
from sionna_diffusion.recipes._packing import save_packed


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A training function, and what the card of its model says."""

    train: Callable[..., LearnedBlock]
    recipe: str
    data: str
    seed: int = 1


_CIFAR = (
    "The 50,000 training images of CIFAR-10, collected by Krizhevsky, Nair and Hinton: see "
    "'Learning Multiple Layers of Features from Tiny Images', 2009"
)
_PHOTOS = (
    "66 photographs: 41 of the CLIC 2025 sets (Unsplash License) at half their size, and the 25 of "
    "Gianni Rosato's GB82 set (CC0)"
)

RECIPES = {
    "impaired-64qam": Recipe(
        _symbols.train_demapper,
        "fit_link with its defaults",
        "Simulated 64-QAM: IQ imbalance of 0.7 dB and 4 degrees, Rapp amplifier of smoothness 2 "
        "at 3 dB back-off rescaled to unit power, 3 degrees of white phase noise, AWGN",
    ),
    "pusch-64qam": Recipe(_pusch.train_detector, "fit_link with its defaults", _pusch.DATA),
    "pusch-64qam-rival": Recipe(
        _pusch.train_rival,
        "Cancellation from hard decisions: fit_link with its defaults, on the slots of pusch-64qam",
        _pusch.DATA,
    ),
    "swiss-roll": Recipe(
        _symbols.train_receiver,
        "fit_source with its defaults",
        "Simulated swiss roll: t * exp(j*t) for t uniform from 1.5 pi to 4.5 pi, at unit power",
    ),
    "umi-4x4": Recipe(
        _estimator.train_estimator,
        "fit_channels for 3000 steps, each on seven grids and arrays, with 1024 links for each",
        "Simulated 3GPP UMi uplinks at 2.6 GHz and 1 to 126 km/h, on arrays of 1 to 16 antennas, "
        "with pilots 20 to 480 kHz apart in one to four symbols",
    ),
    "near-field-256": Recipe(
        _near_field.train_refiner,
        "fit_channels for 3000 steps on 2688 channels; 3 rounds behind PolarSOMP with 12 atoms",
        "Simulated NearFieldChannel: 256 antennas, 256 subcarriers, 28 GHz, 100 MHz, 1 to 8 paths "
        "at 3 to 400 m, two thirds with beam squint and half of those with partly visible paths; "
        "seven random combiners of 16 RF chains and 8 to 32 pilots",
    ),
    "near-field-planar": Recipe(
        _near_field.train_planar_refiner,
        "fit_channels for 800 steps, each on four arrays, with 512 channels for each; 3 rounds "
        "behind PolarSOMP with 12 atoms",
        "Simulated NearFieldChannel: panels of 16 by 16, 8 by 32 and 4 by 64 antennas and a ring "
        "of 64, 256 subcarriers, 28 GHz, 100 MHz, 1 to 8 paths at 0.5 to 60 m, two thirds with "
        "beam squint and half of those with partly visible paths; random combiners of 16 RF chains "
        "and 8 to 32 pilots",
    ),
    "photo-awgn": Recipe(
        _images.train_photo_awgn,
        "fit_images at bandwidth ratio 1/12 over AWGN, three quarters of it at 10 dB: 7500 steps "
        "of 108 tiles, and 10,000 more at a learning rate of 0.0015",
        _PHOTOS,
    ),
    "photo-coded": Recipe(
        _images.train_photo_coded,
        "The classes and the decoder's network of photo-awgn, and fit_images for 6000 steps of 108 "
        "tiles at design SNRs from -3 to 25 dB",
        _PHOTOS,
    ),
    "cifar10-awgn": Recipe(
        _images.train_cifar_awgn,
        "fit_images at bandwidth ratio 1/12 over AWGN, three quarters of it at 10 dB: 20,000 steps "
        "of 48 images with 4 blocks in bfloat16, and 6500 steps of 96 images with 8 blocks",
        _CIFAR,
    ),
    "cifar10-clipped": Recipe(
        _images.train_cifar_clipped,
        "cifar10-awgn, and 700 more steps at a learning rate of 0.0005 through the OFDMA passband "
        f"clipped at {_images.CLIPPING_RATIO} times the mean amplitude",
        _CIFAR,
    ),
    "cifar10-fading": Recipe(
        _images.train_cifar_fading,
        "JSCC alone, at bandwidth ratio 1/8 in Rayleigh fading: the first 20,000 steps of "
        "cifar10-awgn, 5000 steps of 32 images in fading, and 2500 steps of 96 with spreading",
        _CIFAR,
    ),
    "cifar10-cddm": Recipe(
        _images.train_cifar_cddm,
        "cifar10-fading, and fit_stages: 4000 steps of the equalizer, and 300 of the decoder",
        _CIFAR,
    ),
    "cifar10-informed": Recipe(
        _images.train_cifar_informed,
        "The fair baseline of cifar10-cddm: cifar10-fading, and the same 300 steps of the decoder, "
        "with no equalizer",
        _CIFAR,
    ),
}


def train_model(name: str, folder: Path, data: Path | None = None, **changes: Any) -> list[Path]:
    """Trains ``name``, resuming if it was interrupted, and writes its weights and card."""
    recipe = RECIPES[check_choice("The model", name, RECIPES)]
    reads_data = "data" in inspect.signature(recipe.train).parameters
    if reads_data and data is None:
        raise ValueError(f"The model {name} needs --data PATH. It is trained on: {recipe.data}.")
    if data is not None and not reads_data:
        raise ValueError(f"The model {name} is trained on simulated data; leave --data out.")
    config.seed = recipe.seed
    model = recipe.train(folder / f"{name}.checkpoint.npz", *[data] * reads_data, **changes)
    paths = [folder / f"{name}.keras", folder / f"{name}.json"]
    if isinstance(model, ImageLink):
        save_packed(model, paths[0])
    else:
        model.save(paths[0])
    card = {
        "class": type(model).__name__,
        "recipe": recipe.recipe,
        "command": f"sionna-diffusion train {name}" + " --data PATH" * reads_data,
        "seed": recipe.seed,
        "data": recipe.data,
        "trained_snr_db": [round(bound, 2) for bound in model.trained_snr_db or ()],
        "num_weights": model.count_params(),
        "trained_with": f"Sionna {sionna.__version__}, Keras {keras.__version__}",
    }
    write_json(paths[1], card)
    for phase in folder.glob(f"{name}.checkpoint.*.keras"):
        phase.unlink()
    return paths
