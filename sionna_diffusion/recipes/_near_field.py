"""How the shipped refiners are trained."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.ofdm import ResourceGrid

from sionna_diffusion import nearfield
from sionna_diffusion.core._tensors import to_numpy

_DISTANCES = [(15.0, 25.0), (15.0, 25.0), (350.0, 400.0), (3.0, 10.0), (5.0, 60.0), (30.0, 300.0)]
_PATHS = (1, 3, 6, 6, 6, 8)
_KINDS: list[dict[str, Any]] = [
    {},
    {"beam_squint": True},
    {"beam_squint": True, "partial_probability": 0.25},
]
_PILOTS = (32, 8, 16, 32, 12, 24, 8)
_PANEL_DISTANCES = [(0.5, 2.0), (0.5, 2.0), (1.0, 10.0), (5.0, 60.0)]


def _mixture(
    num_ant: int, distances: list[tuple[float, float]], **options: Any
) -> Callable[[int], np.ndarray]:
    """Draws from every mix of distances, numbers and kinds of paths."""
    grid = ResourceGrid(1, 256, 100e6 / 256)
    models = [
        nearfield.NearFieldChannel(num_ant, 28e9, num_paths, near, far, **kind, **options)
        for (near, far), num_paths, kind in itertools.product(distances, _PATHS, _KINDS)
    ]
    generators = [GenerateOFDMChannel(model, grid, normalize_channel=True) for model in models]

    def draw(count: int) -> np.ndarray:
        drawn = (generators[i](1) for i in config.np_rng.integers(len(generators), size=count))
        return np.stack([to_numpy(nearfield.from_sionna(h))[0, 0, 0, 0, 0] for h in drawn])

    return draw


def train_refiner(checkpoint: Path, **changes: Any) -> nearfield.DiffusionRefiner:
    """``near-field-256``, on a line behind combiners with few and many pilots."""
    # The experiments test with the combiner of seed 0, which is none of these.
    combiners = (nearfield.HybridCombiner(256, 16, n, seed=s) for s, n in enumerate(_PILOTS, 1))
    estimators = [nearfield.PolarSOMP(combiner, 28e9) for combiner in combiners]
    refiner = nearfield.DiffusionRefiner(estimators[0], num_rounds=3)
    options: dict[str, Any] = {"num_examples": 2688, "num_steps": 3000, "batch_size": 2}
    options |= {"learning_rate": 0.01} | changes
    draw = _mixture(256, _DISTANCES)
    refiner.fit_channels(draw, (-7, 20), estimators=estimators, checkpoint=checkpoint, **options)
    return refiner


def train_planar_refiner(checkpoint: Path, **changes: Any) -> nearfield.DiffusionRefiner:
    """``near-field-planar``, on three panels and a ring in each step."""
    # The y and z of each antenna, in half wavelengths.
    shapes = [np.array(list(np.ndindex(size))) for size in ((16, 16), (32, 8), (64, 4))]
    turns = 2 * np.pi * np.arange(64) / 64
    shapes.append(64 / (2 * np.pi) * np.stack([np.cos(turns), np.sin(turns)], 1))
    estimators, draws = [], []
    for seed, (shape, num_pilots) in enumerate(zip(shapes, (32, 8, 20, 8), strict=True), 1):
        positions = np.insert(shape * speed_of_light / 28e9 / 2, 0, 0, axis=1)
        combiner = nearfield.HybridCombiner(len(shape), 16, num_pilots, seed=seed)
        estimators.append(nearfield.PolarSOMP(combiner, 28e9, positions=positions))
        draws.append(_mixture(len(shape), _PANEL_DISTANCES, positions=positions))
    refiner = nearfield.DiffusionRefiner(estimators[0], num_rounds=3)
    options: dict[str, Any] = {"num_examples": 2048, "num_steps": 800, "batch_size": 1}
    options |= {"learning_rate": 0.01} | changes
    refiner.fit_channels(draws, (-7, 20), estimators=estimators, checkpoint=checkpoint, **options)
    return refiner
