"""A handset with a Rapp amplifier, which is driven as hard as a limit on its signal allows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from scipy import optimize

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_array

#: For 256-QAM in TS 38.101-1, and for a handset of power class 3.
EVM, ACLR = "EVM of 3.5%", "ACLR of 30 dB"
#: Over the RMS amplitude. Under the limit on EVM, there is room for only a little clipping.
CLIPPING_RATIOS = {EVM: 2.5, ACLR: 1.8}
#: The centre of an adjacent channel of the same width, in widths of the allocation.
_CHANNEL_SPACING = 1.1
_OVERSAMPLING, _NUM_SLOTS = 4, 16


def uplink(num_resource_blocks: int) -> sd.ofdm.PUSCHLink:
    """The demo's channel, with 256-QAM at rate 0.74."""
    return sd.ofdm.PUSCHLink(mcs_index=22, mcs_table=2, num_resource_blocks=num_resource_blocks)


@dataclasses.dataclass(frozen=True)
class Signal:
    """What leaves the amplifier. The back-off is its saturation power over its mean power."""

    output_backoff_db: float
    evm_percent: float
    aclr_db: float


@dataclasses.dataclass(frozen=True)
class Handset:
    """What the transmitter does before its amplifier."""

    shaping: bool = False
    transform_precoding: bool = False
    clipping: bool = False

    def __str__(self) -> str:
        scheme = "SC-FDMA" if self.transform_precoding else "OFDM"
        return scheme + ", shaped" * self.shaping + ", clipped" * self.clipping

    def at_limit(self, link: sd.ofdm.PUSCHLink, limit: str) -> tuple[Any, Signal]:
        """Its transmitter at the least back-off that keeps the ``limit``, and what that sends."""
        options: dict[str, Any] = {
            "shaping": self.shaping,
            "transform_precoding": self.transform_precoding,
        }
        x = sd.nr.UplinkTransmitter(link.configs, **options)(_NUM_SLOTS)[0]
        clipper = clip_and_filter(link, CLIPPING_RATIOS[limit])

        def hardware(backoff_db: float) -> list[Any]:
            return [clipper] * self.clipping + [sd.RappAmplifier(backoff_db)]

        def margin(backoff_db: float) -> float:
            found = measured(link, x, hardware(backoff_db))
            return 3.5 - found.evm_percent if limit == EVM else found.aclr_db - 30

        layers = hardware(optimize.brentq(margin, -3, 20, xtol=0.005))
        transmitter = sd.nr.UplinkTransmitter(link.configs, hardware=layers, **options)
        return transmitter, measured(link, x, layers)


def clip_and_filter(link: sd.ofdm.PUSCHLink, ratio: float) -> Callable[[Tensor], Tensor]:
    """Each OFDM symbol by itself, since a filter across their edges would leak too."""
    grid, edge = link.resource_grid, 1 / (2 * _OVERSAMPLING)
    prefix, length = _OVERSAMPLING * grid.cyclic_prefix_length, _OVERSAMPLING * grid.fft_size
    clipper = sd.Clipper(ratio, "rms", band=(-edge, edge))

    def clip(samples: Tensor) -> Tensor:
        symbols = clipper(ops.reshape(samples, (-1, prefix + length))[:, prefix:])
        return ops.reshape(ops.concatenate([symbols[:, -prefix:], symbols], 1), ops.shape(samples))

    return clip


def measured(link: sd.ofdm.PUSCHLink, x: Tensor, layers: list[Any]) -> Signal:
    """For the slots ``x`` behind ``layers``, of which the last is the amplifier."""
    grid, radiated = link.resource_grid, []

    def tap(samples: Tensor) -> Tensor:
        radiated.append(as_array(samples))
        return samples

    y = sd.OFDMHardware(grid, [*layers, tap], _OVERSAMPLING)(x)
    is_data = as_array(grid.pilot_pattern.mask)[0, 0] == 0
    sent, received = (as_array(signal)[..., is_data] for signal in (x, y))
    error = received / (np.vdot(sent, received) / np.vdot(sent, sent)) - sent

    # Without the prefixes, so that the jumps between symbols, which a window removes, do not count.
    length = _OVERSAMPLING * grid.fft_size
    symbols = radiated[0].reshape(len(sent) * grid.num_ofdm_symbols, -1)[:, -length:]
    power = np.sum(np.abs(np.fft.fft(symbols)) ** 2, 0)
    frequencies = np.fft.fftfreq(length, 1 / _OVERSAMPLING) + 0.5 / grid.fft_size
    own, *adjacent = (
        power[np.abs(frequencies - side * _CHANNEL_SPACING) < 0.5].sum() for side in (0, -1, 1)
    )
    return Signal(
        layers[-1].backoff_db - 10 * math.log10(np.mean(np.abs(radiated[0]) ** 2)),
        100 * float(np.linalg.norm(error) / np.linalg.norm(sent)),
        10 * math.log10(own / max(adjacent)),
    )
