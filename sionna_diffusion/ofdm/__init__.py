"""Hardware, channel estimation and detection on Sionna's OFDM resource grid."""

from sionna_diffusion.ofdm._detection._detector import DiffusionDetector
from sionna_diffusion.ofdm._estimation._estimator import DiffusionChannelEstimator
from sionna_diffusion.ofdm._grid_channel import GridChannel
from sionna_diffusion.ofdm._hardware import OFDMHardware
from sionna_diffusion.ofdm._pusch import PUSCHLink

__all__ = [
    "DiffusionChannelEstimator",
    "DiffusionDetector",
    "GridChannel",
    "OFDMHardware",
    "PUSCHLink",
]
