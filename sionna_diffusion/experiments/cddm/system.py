"""The paper's channels, and an OFDM link whose channel is estimated."""

from collections.abc import Callable
from typing import Any

from sionna.phy.channel.tr38901 import TDL
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor

AWGN, FADING = "AWGN", "Rayleigh"
_ERROR_STDS = {FADING: 0.0, f"{FADING}, error 0.05": 0.05, f"{FADING}, error 0.1": 0.1}
CHANNELS = (AWGN, *_ERROR_STDS)
#: The paper's bandwidth ratios for photographs, and the usual one.
PHOTO_RATIOS, PHOTO_RATIO = (1 / 128, 2 / 128, 3 / 128, 4 / 128), 3 / 128
OFDM = "OFDM, TDL-A, LS estimate"


def make_channel(name: str) -> Callable[[Tensor, Tensor], Any]:
    """One of `CHANNELS`, which returns ``(y, h, err_var)``, or `OFDM`."""
    if name == OFDM:
        return _ofdm()
    if name != AWGN:
        return sd.RayleighFading(_ERROR_STDS[name])
    noise = sd.AdditiveNoise("gaussian")
    return lambda x, no: (noise(x, no), None, None)


def _ofdm() -> sd.GridChannel:
    """A thumbnail's symbols fill a slot of 14 by 32 with two pilot symbols."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ResourceGrid(14, 32, 60e3, **pilots)
    model = TDL("A", 300e-9, 3.5e9, min_speed=10.0, max_speed=10.0)
    estimator = LSChannelEstimator(grid, interpolation_type="lin_time_avg")
    return sd.GridChannel(grid, model, estimator=estimator, normalize_channel=False)
