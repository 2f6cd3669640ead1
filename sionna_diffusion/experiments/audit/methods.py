"""Our layers with their defaults or shipped weights, and the blocks of Sionna that they replace."""

import functools
from typing import Any

import numpy as np
from sionna.phy import mimo, nr, ofdm

import sionna_diffusion as sd

from .system import CARRIER_FREQUENCY, NUM_BITS, ArraySetup, GridSetup


@functools.cache
def _shipped_estimator() -> sd.DiffusionChannelEstimator:
    return sd.DiffusionChannelEstimator.from_pretrained("umi-4x4", array=None)


@functools.cache
def shipped_demapper() -> sd.DiffusionDemapper:
    """For the link of `system.impaired`."""
    return sd.DiffusionDemapper.from_pretrained("impaired-64qam")


def estimators(setup: GridSetup, grid: ofdm.ResourceGrid) -> list[Any]:
    """Ours, and then Sionna's least squares with each of its two usual interpolations."""
    make: Any = functools.partial(ofdm.LSChannelEstimator, grid)
    if setup.dmrs is not None:
        make = functools.partial(nr.PUSCHLSChannelEstimator, grid, *setup.dmrs[1:], 2)
    return [_shipped_estimator().with_resource_grid(grid), make("lin"), make("nn")]


def detectors(grid: ofdm.ResourceGrid) -> list[Any]:
    """Ours, and Sionna's LMMSE detector."""
    streams = mimo.StreamManagement(np.ones((1, grid.num_tx), int), 1)
    return [
        sd.DiffusionDetector(grid, streams, "qam", NUM_BITS),
        ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", NUM_BITS),
    ]


def array_estimator(name: str, setup: ArraySetup) -> Any:
    """The near-field estimator of that class."""
    combiner = sd.HybridCombiner(setup.num_antennas, 16, setup.num_pilots)
    if name == "OffGridEstimator":
        return sd.OffGridEstimator(combiner, CARRIER_FREQUENCY, setup.subcarrier_spacing)
    somp = sd.PolarSOMP(combiner, CARRIER_FREQUENCY)
    if name == "PolarSOMP":
        return somp
    return sd.DiffusionRefiner.from_pretrained("near-field-256", estimator=somp)
