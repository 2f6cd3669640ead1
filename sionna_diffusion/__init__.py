"""Diffusion-model layers for Sionna link-level simulations.

The public API is what ``__all__`` lists here, and in the subpackages that it names.
"""

# First, since it chooses Keras's backend before Keras loads.
from sionna_diffusion.core._version import VERSION as __version__

# isort: split
from sionna_diffusion import (
    baselines,
    diffusion,
    evaluation,
    jscc,
    nearfield,
    nr,
    ofdm,
    readers,
    waveform,
)
from sionna_diffusion.core._pretrained import model_cards
from sionna_diffusion.hardware import (
    AdditiveNoise,
    HardwareImpairment,
    IQImbalance,
    MemoryPolynomialAmplifier,
    PhaseNoise,
    Quantizer,
    RappAmplifier,
    RayleighFading,
    SalehAmplifier,
)
from sionna_diffusion.jscc import ImageLink
from sionna_diffusion.nearfield import (
    DiffusionRefiner,
    HybridCombiner,
    NearFieldChannel,
    OffGridEstimator,
    PolarSOMP,
)
from sionna_diffusion.nr import JointReceiver
from sionna_diffusion.ofdm import (
    DiffusionChannelEstimator,
    DiffusionDetector,
    GridChannel,
    OFDMHardware,
)
from sionna_diffusion.receivers import CDDMEqualizer, DiffusionDemapper, DiffusionReceiver
from sionna_diffusion.shaping import (
    DiffusionShaper,
    PASReceiver,
    PASTransmitter,
    PCSDemapper,
    PCSMapper,
    ShapedConstellation,
    ShapedSymbolSource,
    blahut_arimoto,
    maxwell_boltzmann,
)
from sionna_diffusion.waveform import (
    Clipper,
    DFTDeprecoder,
    DFTPrecoder,
    PassbandChannel,
    PassbandDemodulator,
    PassbandModulator,
    PassbandNoise,
    papr_db,
)

__all__ = [
    "AdditiveNoise",
    "CDDMEqualizer",
    "Clipper",
    "DFTDeprecoder",
    "DFTPrecoder",
    "DiffusionChannelEstimator",
    "DiffusionDemapper",
    "DiffusionDetector",
    "DiffusionReceiver",
    "DiffusionRefiner",
    "DiffusionShaper",
    "GridChannel",
    "HardwareImpairment",
    "HybridCombiner",
    "IQImbalance",
    "ImageLink",
    "JointReceiver",
    "MemoryPolynomialAmplifier",
    "NearFieldChannel",
    "OFDMHardware",
    "OffGridEstimator",
    "PASReceiver",
    "PASTransmitter",
    "PCSDemapper",
    "PCSMapper",
    "PassbandChannel",
    "PassbandDemodulator",
    "PassbandModulator",
    "PassbandNoise",
    "PhaseNoise",
    "PolarSOMP",
    "Quantizer",
    "RappAmplifier",
    "RayleighFading",
    "SalehAmplifier",
    "ShapedConstellation",
    "ShapedSymbolSource",
    "__version__",
    "baselines",
    "blahut_arimoto",
    "diffusion",
    "evaluation",
    "jscc",
    "maxwell_boltzmann",
    "model_cards",
    "nearfield",
    "nr",
    "ofdm",
    "papr_db",
    "readers",
    "waveform",
]
