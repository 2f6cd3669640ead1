"""A simulated link around hardware that a user knows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.ofdm import ResourceGridMapper

from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._detection._cells import Cells
from sionna_diffusion.ofdm._detection._slots import Link
from sionna_diffusion.ofdm._grid import rebuild
from sionna_diffusion.waveform import DFTPrecoder

#: Powers of four echoes, whose delays each turn the phase once more over 144 subcarriers.
_ECHOES = np.array([0.55, 0.25, 0.13, 0.07])


def link_around(
    cells: Cells, hardware: Callable[[Tensor], Tensor], estimator: Any, dft_spread: bool
) -> Link:
    """``hardware``, Rayleigh fading that is mildly selective, noise, and the ``estimator``."""
    if not callable(hardware):
        raise ValueError(f"hardware is a {type(hardware).__name__}; use an OFDMHardware.")
    is_perfect = isinstance(estimator, str) and estimator == "perfect"
    if not is_perfect and not callable(estimator):
        raise ValueError(
            f"channel_estimator is {estimator!r:.60}; use your receiver's estimator, or 'perfect'."
        )
    layout, precision = cells.layout, cells.layout.precision
    grid = rebuild(layout.grid, precision)
    mapper = ResourceGridMapper(grid, precision=precision)
    channel = ApplyOFDMChannel(precision=precision)
    spread = DFTPrecoder(grid, precision=precision) if dft_spread else lambda x: x
    turns = np.outer(np.arange(len(_ECHOES)), np.arange(layout.size)) / 144
    responses = np.sqrt(_ECHOES / 2)[:, None] * np.exp(-2j * np.pi * turns)

    def link(x: Tensor, no: Tensor) -> tuple[Any, ...]:
        streams = to_numpy(mapper(spread(x)))
        sent = to_numpy(hardware(layout.constant(streams)))
        if (
            sent.ndim != 5
            or np.delete(sent.shape, 2).tolist() != np.delete(streams.shape, 2).tolist()
        ):
            raise ValueError(
                f"hardware turned a grid of shape {streams.shape} into {sent.shape}; it may change "
                "only the third axis, from streams to antennas."
            )
        shape = len(x), cells.num_rx, 2 * layout.num_streams, *sent.shape[1:3], 1
        gains = config.np_rng.standard_normal((*shape, len(_ECHOES), 2)) @ [1, 1j]
        h = np.repeat(gains @ responses, layout.num_symbols, -2)
        y = channel(layout.constant(sent), layout.constant(h), no)
        if not is_perfect:
            return y, *estimator(y, no)
        return (
            y,
            np.einsum("braupnk,ups->brausnk", h, _precoders(streams, sent))[..., layout.used],
            0.0,
        )

    return link


def _precoders(streams: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """``[transmitters, antennas, streams]``: the linear part of the hardware, by least squares."""
    x, y = (np.moveaxis(a, 0, 2).reshape(*a.shape[1:3], -1) for a in (streams, sent))
    return y @ np.linalg.pinv(x)
