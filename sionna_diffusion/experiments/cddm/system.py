"""The paper's channels, and an OFDM link whose channel is estimated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator, ResourceGrid, ResourceGridMapper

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
        return OFDMPackets()
    if name != AWGN:
        return sd.RayleighFading(_ERROR_STDS[name])
    noise = sd.AdditiveNoise("gaussian")
    return lambda x, no: (noise(x, no), None, None)


class OFDMPackets:
    """A TDL channel for an `ImageLink`. A packet is a slot of 14 by 32 with two pilot symbols."""

    def __init__(self) -> None:
        grid = ResourceGrid(
            num_ofdm_symbols=14,
            fft_size=32,
            subcarrier_spacing=60e3,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[2, 11],
        )
        self._mapper = ResourceGridMapper(grid)
        self._channel = OFDMChannel(TDL("A", 300e-9, 3.5e9, min_speed=10.0, max_speed=10.0), grid)
        self._estimator = LSChannelEstimator(grid, interpolation_type="lin_time_avg")
        self._equalizer = LMMSEEqualizer(grid, StreamManagement(np.array([[1]]), 1))
        # Interleaved, so that neighbours in the picture do not fade together.
        order = np.random.default_rng(0).permutation(int(grid.num_data_symbols))
        self._order = ops.convert_to_tensor(order, "int32")
        self._inverse = ops.argsort(self._order)

    def __call__(self, x: Tensor, no: Tensor) -> dict[str, Tensor]:
        no = ops.reshape(ops.broadcast_to(no, (*x.shape[:-1], 1)), (-1,))
        slots = ops.take(ops.reshape(x, (-1, 1, 1, x.shape[-1])), self._order, -1)
        y = self._channel(self._mapper(slots), no)
        outputs = self._equalizer(y, *self._estimator(y, no), no)
        y, no_eff = (ops.reshape(ops.take(t, self._inverse, -1), x.shape) for t in outputs)
        return {"y": y, "no": no_eff}
