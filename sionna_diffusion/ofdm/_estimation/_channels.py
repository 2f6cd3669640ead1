"""Channels to learn from: a Sionna model, a function or an array, as batches of links."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy.channel import ChannelModel, GenerateOFDMChannel

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_data
from sionna_diffusion.ofdm._estimation._pilots import Pilots
from sionna_diffusion.ofdm._grid import rebuild

_DRAW_SIZE = 16


def link_batches(channels: Any, pilots: Pilots, count: int) -> tuple[int, Iterator[np.ndarray]]:
    """How many links there are, and batches ``[links, antennas, symbols, effective subcarriers]``.

    An array gives all that it holds, and a model or a function ``count``.
    """
    if isinstance(channels, ChannelModel):
        channels = GenerateOFDMChannel(channels, rebuild(pilots.grid, "single"))
    if not callable(channels):
        links = _as_links(channels, pilots)
        return len(links), (links[i : i + _DRAW_SIZE] for i in range(0, len(links), _DRAW_SIZE))

    def drawn(left: int) -> Iterator[np.ndarray]:
        while left > 0:
            # Always as many, since a system-level model cannot change its batch size.
            with backend.no_gradients():
                links = _as_links(channels(min(count, _DRAW_SIZE)), pilots)
            yield links[:left]
            left -= len(links)

    return count, drawn(count)


def _as_links(channels: Any, pilots: Pilots) -> np.ndarray:
    data = check_data("channels", channels)
    widths = dict.fromkeys((pilots.size, len(pilots.used)))
    if data.ndim < 3 or data.shape[-2] != pilots.num_symbols or data.shape[-1] not in widths:
        raise ValueError(
            f"channels has shape {data.shape}, but this grid needs [..., num_rx_ant, "
            f"{pilots.num_symbols} OFDM symbols, {' or '.join(map(str, widths))} subcarriers], or "
            "the seven axes of Sionna's GenerateOFDMChannel. If a channel does not change over "
            "time, repeat it for each OFDM symbol."
        )
    data = np.moveaxis(data, 2, 4) if data.ndim == 7 else data
    data = data[..., pilots.used] if data.shape[-1] != len(pilots.used) else data
    return data.reshape(-1, *data.shape[-3:])
