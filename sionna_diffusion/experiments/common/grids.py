"""The 3GPP channels that pictures are sent over."""

from typing import Any

from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray
from sionna.phy.ofdm import ResourceGrid

from sionna_diffusion.ofdm import GridChannel

MODELS = tuple(f"{kind}-{letter}" for kind in ("cdl", "tdl") for letter in "abcde")
_CARRIER_FREQUENCY, _DELAY_SPREAD, _SPEED = 3.5e9, 300e-9, 3.0


def grid_channel(name: str, estimator: Any = "learned") -> GridChannel:
    """One of `MODELS` on 24 resource blocks of 30 kHz, with pilots in two of 14 symbols."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid, (kind, letter) = ResourceGrid(14, 288, 30e3, **pilots), name.upper().split("-")
    arguments = letter, _DELAY_SPREAD, _CARRIER_FREQUENCY
    if kind == "TDL":
        model = TDL(*arguments, min_speed=_SPEED)
    else:
        antenna = AntennaArray(1, 1, "single", "V", "omni", _CARRIER_FREQUENCY)
        model = CDL(*arguments, antenna, antenna, "uplink", min_speed=_SPEED)
    return GridChannel(grid, model, estimator=estimator)
