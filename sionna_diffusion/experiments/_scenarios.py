"""The channels of the receiver paper, equations (15) and (16), and the MMSE limit on each."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from sionna.phy import config

from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.evaluation import mmse
from sionna_diffusion.experiments._sources import draw_symbols, source_points
from sionna_diffusion.hardware import AdditiveNoise, HardwareImpairment, Quantizer

_ROLL_FULL_SCALE = 1.5
# Above this the roll's 2048 points would be resolved; Rayleigh gains at 30 dB stay below it.
_HIGHEST_SNR_DB = 44


class Reception(NamedTuple):
    """The source's symbols, what arrives, and all that a receiver is told."""

    symbols: np.ndarray
    y: np.ndarray
    no: np.ndarray
    h: np.ndarray


@dataclasses.dataclass(frozen=True)
class Scenario:
    """One panel of the study. The total transmit power is 1, before distortion."""

    source: str = "swiss roll"
    noise: str = "gaussian"
    fading: bool = True
    kappa_t: float = 0.05
    kappa_r: float = 0.15
    num_bits: int | None = None
    num_antennas: int = 1
    beamforming: bool = False

    def transmit(self, shape: tuple[int, int], no: np.ndarray | float) -> Reception:
        """Sends fresh symbols. ``no`` is the variance of the thermal noise alone."""
        symbols = draw_symbols(self.source, shape)
        gains, weights = self._draw_channels(shape)
        h = np.sum(gains * weights, axis=-1)
        precoded = weights * self._quantize(symbols)[..., None]
        sent = to_numpy(HardwareImpairment(self.kappa_t)(precoded, np.abs(weights) ** 2))
        received = HardwareImpairment(self.kappa_r)(np.sum(gains * sent, axis=-1), np.abs(h) ** 2)
        y = to_numpy(AdditiveNoise(self.noise)(received, no))
        return Reception(symbols, y, no + self._distortion(gains, weights), h)

    def mmse(self, snr_db: np.ndarray) -> np.ndarray:
        """The least MSE of a receiver that knows the channel, the source and the quantizer."""
        if not self.fading:
            return self._unfaded_mmse(snr_db)
        # Given the gains the noise is Gaussian, so average the AWGN limit over them.
        gains, weights = self._draw_channels((200_000,))
        gain = np.abs(np.sum(gains * weights, axis=-1)) ** 2
        no = 10 ** (-snr_db[:, None] / 10) + self._distortion(gains, weights)
        effective_db = np.clip(10 * np.log10(gain / no), -60, _HIGHEST_SNR_DB)
        nodes = np.arange(-60, effective_db.max() + 2, 2)
        errors = [_awgn_mmse(self.source, self.num_bits, node) for node in nodes.tolist()]
        return np.exp(PchipInterpolator(nodes, np.log(errors))(effective_db)).mean(axis=1)

    def _unfaded_mmse(self, snr_db: np.ndarray | float) -> np.ndarray:
        targets = source_points(self.source)
        points = self._quantize(targets)
        power = np.mean(np.abs(points) ** 2)
        kappa, gain_db = (self.kappa_t + self.kappa_r) / power, 10 * np.log10(power)
        return mmse(points, snr_db + gain_db, noise=self.noise, kappa=kappa, targets=targets)

    def _quantize(self, symbols: np.ndarray) -> np.ndarray:
        if self.num_bits is None:
            return symbols
        return to_numpy(Quantizer(self.num_bits, _ROLL_FULL_SCALE)(symbols))

    def _draw_channels(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each antenna's gain and precoding weight, ``[..., num_antennas]``."""
        gains = np.ones((*shape, self.num_antennas), complex)
        if self.fading:
            gains = config.np_rng.normal(0, 0.5**0.5, (*gains.shape, 2)) @ [1, 1j]
        weights = gains.conj() if self.beamforming else np.ones_like(gains)
        return gains, weights / np.linalg.norm(weights, axis=-1, keepdims=True)

    def _distortion(self, gains: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The variance of all hardware distortion at the receiver."""
        paths = gains * weights
        own = self.kappa_t * np.sum(np.abs(paths) ** 2, axis=-1)
        return own + self.kappa_r * np.abs(np.sum(paths, axis=-1)) ** 2


@functools.cache
def _awgn_mmse(source: str, num_bits: int | None, snr_db: float) -> float:
    return float(Scenario(source, kappa_t=0, kappa_r=0, num_bits=num_bits)._unfaded_mmse(snr_db))
