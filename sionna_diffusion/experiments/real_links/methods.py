"""The demappers of links with memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.mapping import Demapper

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_tensor, links

LINEAR, STRONGEST = "Widely linear equalizer", "Widely linear equalizer, each point moved"


def demappers(num_bits: int, memory: int) -> dict[str, Any]:
    """Ours and its rivals, all yet to be fitted."""
    fitted = sd.baselines.FittedDemapper
    return {
        links.OURS: sd.DiffusionDemapper("qam", num_bits, memory=memory),
        STRONGEST: fitted("qam", num_bits, per_point=True, memory=memory),
        LINEAR: fitted("qam", num_bits, memory=memory),
        "Each point moved": fitted("qam", num_bits, per_point=True),
        "Distortion counted as noise": fitted("qam", num_bits),
    }


def sionna_demapper(num_bits: int) -> Callable[[np.ndarray, float], Tensor]:
    """Sionna's APP demapper, for arrays."""
    demapper = Demapper("app", "qam", num_bits, precision="single")
    return lambda y, no: demapper(as_tensor(y), as_tensor(no))
