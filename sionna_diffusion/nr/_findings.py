"""What the joint receiver has found in a slot, in the units that a user wants."""

import math
from typing import Any, NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._detection._amplifier import DEGREES, IS_IMAGE, IS_MEMORYLESS, curves
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._loop import State
from sionna_diffusion.ofdm._estimation._soft import drift_of

AMPLITUDES = np.linspace(0, 2.5, 26)


class Findings(NamedTuple):
    """What `JointReceiver.analyze` returns, as of the round in which each slot stopped.

    All but the last two have an axis ``num_tx``. For a receiver that was built from configs, they
    are lists with a tensor for each user, without that axis.

    Parameters
    ----------
    bits : [..., num_tx, tb_size]
    crc_ok : [..., num_tx], bool
    llr : [..., num_tx, num_coded_bits]
        The detector's extrinsic LLRs, in the order in which Sionna's ``TBDecoder`` takes them.
    h_hat, err_var : [..., 1, num_rx_ant, num_tx, num_layers, num_ofdm_symbols, num_subcarriers]
        The channel, with the precoder and the amplifier's mean gain and linear filter in it.
    delay : [..., num_tx]
        Of the first path in seconds, estimated as the mean delay less the delay spread.
    frequency_offset : [..., num_tx]
        In Hz, with the channel's mean Doppler shift in it.
    phase_noise : [..., num_tx, num_ofdm_symbols]
        Each symbol's common phase in radians, less its trend over the slot.
    amplifier_gain : [..., num_tx, 26], complex
        Over its mean, at input amplitudes of 0, 0.1, ..., 2.5 times the RMS, in the band's centre.
    iq_image : [..., num_tx], complex
        The gain of the mirror image over that of the signal.
    no : [...]
        The variance of the white noise, without interference that stands out from it.
    num_rounds : [...]
    """

    bits: Any
    crc_ok: Any
    llr: Any
    h_hat: Any
    err_var: Any
    delay: Any
    frequency_offset: Any
    phase_noise: Any
    amplifier_gain: Any
    iq_image: Any
    no: Tensor
    num_rounds: Tensor


class Reader:
    """Reads each user's channel and hardware from the loop's state. Complex values stay split."""

    def __init__(self, uplink: Uplink, layout: Layout, num_ports: list[int]) -> None:
        self._layout, self._owners, slot = layout, uplink.owners, uplink.description
        self._ports = np.repeat(np.arange(len(num_ports)), num_ports)
        self._spacing = slot["subcarrier_spacing"]
        self._duration = (1 + slot["cyclic_prefix_length"] / layout.size) / self._spacing
        table = np.zeros((len(DEGREES), len(AMPLITUDES) + 1))
        table[IS_MEMORYLESS, :-1], table[IS_IMAGE & (DEGREES == 0), -1] = curves(AMPLITUDES), 1
        self._table = layout.constant(table)

    def __call__(self, state: State, scale: Tensor, user: int) -> tuple[Any, ...]:
        """From ``h_hat`` to ``iq_image``. The slot was divided by ``scale``."""
        streams, ports = (_span(owners == user) for owners in (self._owners, self._ports))
        (h, error), phases, delay = state.channel
        h, scale = h[:, streams], scale[:, None]
        drift = drift_of(h.map(ops.reshape, (-1, math.prod(h.shape[1:3]), *h.shape[3:])))
        weights = state.hardware.weights[:, ports].map(ops.mean, 1)
        gains = weights.map(backend.matmul, self._table)
        return (
            h.scaled(scale).map(ops.swapaxes, 1, 2)[:, None],
            ops.swapaxes(error[:, streams] * scale * scale, 1, 2)[:, None],
            ops.mean(delay[:, streams], 1) / self._spacing,
            drift / (2 * math.pi * self._duration),
            ops.mean(phases[:, streams], 1),
            Split(1 + gains.real[:, :-1], gains.imag[:, :-1]),
            gains[:, -1],
        )


def _span(chosen: np.ndarray) -> slice:
    places = np.flatnonzero(chosen).tolist()
    return slice(places[0], places[-1] + 1)
