"""The rivals of our layers, which get the same inputs and learn from the same data.

The near field's classical ones are in `nearfield` too, and the digital image link is in `jscc`.
"""

from sionna_diffusion.baselines._demapper import FittedDemapper
from sionna_diffusion.baselines._detector import FittedDetector
from sionna_diffusion.baselines._dncnn import DnCNN
from sionna_diffusion.baselines._dnn_receiver import DNNReceiver
from sionna_diffusion.baselines._dnn_shaper import DNNShaper
from sionna_diffusion.baselines._gan import GANDenoiser
from sionna_diffusion.baselines._iterative import IterativeReceiver
from sionna_diffusion.baselines._ldamp import LDAMP
from sionna_diffusion.baselines._lmmse import KroneckerLMMSE
from sionna_diffusion.baselines._wiener import wiener
from sionna_diffusion.jscc import DigitalImageLink
from sionna_diffusion.nearfield import SampleLMMSE, genie_least_squares, least_squares, sigw

__all__ = [
    "LDAMP",
    "DNNReceiver",
    "DNNShaper",
    "DigitalImageLink",
    "DnCNN",
    "FittedDemapper",
    "FittedDetector",
    "GANDenoiser",
    "IterativeReceiver",
    "KroneckerLMMSE",
    "SampleLMMSE",
    "genie_least_squares",
    "least_squares",
    "sigw",
    "wiener",
]
