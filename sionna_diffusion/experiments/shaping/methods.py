"""The ways to choose the probabilities of the points."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size, links

from .system import SNR_RANGE, Channel

OURS, MB, BA = "DiffusionShaper", "Maxwell-Boltzmann", "Blahut-Arimoto"
UNIFORM, PUBLISHED, DNN = "uniform", "Algorithm 2", "DNN"


def shaper(curve: str, num_bits: int, channel: Channel, size: Size) -> Callable[[float], Any]:
    """``snr_db -> probabilities``, for each method that leaves the points in their places."""
    if curve == UNIFORM:
        return lambda snr_db: np.full(2**num_bits, 2.0**-num_bits)
    if curve in (MB, BA):
        reference: Any = sd.maxwell_boltzmann if curve == MB else sd.blahut_arimoto
        options = {"noise": channel.noise, "distort": channel.amplifier}
        return functools.partial(reference, num_bits, **options)
    demapper = sd.DiffusionDemapper("qam", num_bits)
    if curve == PUBLISHED:
        count = size.pick(tiny=2**6, quick=2**10, full=2**13)
        method = sd.DiffusionShaper(demapper, "published", num_samples=count)
    elif size is Size.FULL or channel.amplifier is not None:
        training = links.TINY_TRAINING if size is Size.TINY else links.QUICK_TRAINING
        demapper.fit_link(channel, SNR_RANGE, **training)
        samples = size.pick(tiny=2**10, quick=2**14, full=None if num_bits < 8 else 2**14)
        method = sd.DiffusionShaper(demapper, num_samples=samples)
    else:
        method = sd.DiffusionShaper(demapper, link=channel, shape=(4, 1024), num_samples=2**12)
    return lambda snr_db: method(10 ** (-snr_db / 10))


def trained_dnn(num_bits: int, channel: Channel, size: Size) -> sd.baselines.DNNShaper:
    """The paper's baseline, which moves the points too."""
    dnn = sd.baselines.DNNShaper(num_bits, channel.noise)
    dnn.fit(SNR_RANGE, num_steps=size.pick(tiny=2, quick=300, full=2000))
    return dnn
