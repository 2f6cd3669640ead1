"""Near-field channel estimation: the array, Sionna's layout, and baselines beside the layers.

A channel is ``[..., num_ant, num_subcarriers]``.
"""

from sionna_diffusion.nearfield._array import steering_vectors
from sionna_diffusion.nearfield._baselines import (
    SampleLMMSE,
    genie_least_squares,
    least_squares,
    parameter_limit,
    sigw,
)
from sionna_diffusion.nearfield._channel import (
    NearFieldChannel,
    Paths,
    Paths3D,
    from_sionna,
    to_sionna,
)
from sionna_diffusion.nearfield._combiner import HybridCombiner
from sionna_diffusion.nearfield._dictionary import (
    Dictionary,
    Dictionary3D,
    angular_dictionary,
    polar_dictionary,
)
from sionna_diffusion.nearfield._off_grid import OffGridEstimator
from sionna_diffusion.nearfield._refiner import DiffusionRefiner
from sionna_diffusion.nearfield._somp import PolarSOMP

__all__ = [
    "Dictionary",
    "Dictionary3D",
    "DiffusionRefiner",
    "HybridCombiner",
    "NearFieldChannel",
    "OffGridEstimator",
    "Paths",
    "Paths3D",
    "PolarSOMP",
    "SampleLMMSE",
    "angular_dictionary",
    "from_sionna",
    "genie_least_squares",
    "least_squares",
    "parameter_limit",
    "polar_dictionary",
    "sigw",
    "steering_vectors",
    "to_sionna",
]
