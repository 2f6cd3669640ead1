"""Sionna's 3GPP channels on a resource grid, chosen by name."""

from typing import Any

import numpy as np
from sionna.phy import channel, config
from sionna.phy.channel import tr38901
from sionna.phy.ofdm import ResourceGrid

from .arrays import Tensor, as_array

MODELS = *("TDL-" + x for x in "ACD"), *("CDL-" + x for x in "BCE"), *["UMi", "UMa"] * 3
_CARRIER_FREQUENCY = 3.5e9


def uplink_channels(
    model: str,
    grid: ResourceGrid,
    shape: tuple[int, int, int],
    delay_spread: float,
    speed: float,
    delay: float = 0.0,
) -> np.ndarray:
    """``[count, antennas, ports, symbols, subcarriers]``, each slot at unit mean power.

    ``shape`` has the first three sizes. UMi and UMa draw their own delay spread.
    """
    (count, num_antennas, num_ports), (kind, _, letter) = shape, model.partition("-")
    arrays = _array(num_ports, "omni"), _array(num_antennas, "38.901")
    common = letter, delay_spread, _CARRIER_FREQUENCY
    if kind == "TDL":
        source = tr38901.TDL(
            *common, min_speed=speed, num_rx_ant=num_antennas, num_tx_ant=num_ports
        )
    elif kind == "CDL":
        source = tr38901.CDL(*common, *arrays, "uplink", min_speed=speed)
    else:
        options = {"enable_pathloss": False, "enable_shadow_fading": False}
        source = getattr(tr38901, kind)(_CARRIER_FREQUENCY, "low", *arrays, "uplink", **options)
        speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
        source.set_topology(*channel.gen_single_sector_topology(count, 1, kind.lower(), **speeds))
    timing = grid.num_ofdm_symbols, 1 / grid.ofdm_symbol_duration
    gains, delays = source(count, *timing) if letter else source(*timing)
    h = frequency_response(gains, as_array(delays) + delay, grid)[:, 0, :, 0]
    return h / np.sqrt(np.mean(np.abs(h) ** 2, (1, 2, 3, 4), keepdims=True))


def frequency_response(gains: Tensor, delays: Any, grid: ResourceGrid) -> np.ndarray:
    """Sionna's seven axes, without the tensor of all paths that ``cir_to_ofdm_channel`` builds."""
    frequencies = (np.arange(grid.fft_size) - grid.fft_size // 2) * grid.subcarrier_spacing
    delays = np.asarray(delays, float)[:, :, None, :, None, :, None]
    spectra = np.exp(-2j * np.pi * delays * frequencies).astype(np.complex64)
    return as_array(gains).swapaxes(-1, -2) @ spectra


def gaussian(shape: tuple[int, ...]) -> np.ndarray:
    """Complex noise of unit power."""
    return (config.np_rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]).astype(np.complex64)


def _array(count: int, pattern: str) -> tr38901.AntennaArray:
    if count == 1:
        return tr38901.AntennaArray(1, 1, "single", "V", pattern, _CARRIER_FREQUENCY)
    rows = max(count // 16, 1)
    return tr38901.AntennaArray(
        rows, count // (2 * rows), "dual", "cross", pattern, _CARRIER_FREQUENCY
    )
