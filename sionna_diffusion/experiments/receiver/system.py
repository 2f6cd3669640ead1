"""The paper's sources and channels, equations (15) and (16), and impaired 64-QAM chains."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from sionna.phy import config
from sionna.phy.channel import AWGN

import sionna_diffusion as sd
from sionna_diffusion.evaluation import mmse
from sionna_diffusion.experiments.common import Tensor, as_array, as_tensor, links, qam_points

SOURCES = ("swiss roll", "16-QAM", "64-QAM", "256-QAM")
_QAM_BITS = {"16-QAM": 4, "64-QAM": 6, "256-QAM": 8}
_ROLL_POINTS = 2048
_ROLL_FULL_SCALE = 1.5
# Above this the roll's 2048 points would be resolved; Rayleigh gains at 30 dB stay below it.
_HIGHEST_SNR_DB = 44
_PHASE_NOISE_DEG = 3.0


def _swiss_roll(position: np.ndarray) -> np.ndarray:
    angle = 1.5 * np.pi * (1 + 2 * position)
    mean_square = (1.5 * np.pi) ** 2 * 13 / 3
    return angle * np.exp(1j * angle) / np.sqrt(mean_square)


def draw_symbols(source: str, shape: Any) -> np.ndarray:
    """Random symbols of unit power, from Sionna's generator."""
    if source in _QAM_BITS:
        return config.np_rng.choice(source_points(source), shape)
    return _swiss_roll(config.np_rng.uniform(size=shape))


def source_points(source: str) -> np.ndarray:
    """The source as equally likely points; for the roll, closer than any noise used here."""
    if source in _QAM_BITS:
        return qam_points(_QAM_BITS[source])
    return _swiss_roll((np.arange(_ROLL_POINTS) + 0.5) / _ROLL_POINTS)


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

    def transmit(self, shape: tuple[int, int], no: np.ndarray | float) -> tuple[Any, ...]:
        """Fresh symbols at the thermal noise ``no``, and a receiver's inputs ``(y, no, h)``."""
        symbols = draw_symbols(self.source, shape)
        gains, weights = self._draw_channels(shape)
        h = np.sum(gains * weights, axis=-1)
        precoded = weights * self.quantize(symbols)[..., None]
        sent = as_array(sd.HardwareImpairment(self.kappa_t)(precoded, np.abs(weights) ** 2))
        faded = np.sum(gains * sent, axis=-1)
        received = sd.HardwareImpairment(self.kappa_r)(faded, np.abs(h) ** 2)
        y = as_array(sd.AdditiveNoise(self.noise)(received, no))
        return symbols, y, no + self._distortion(gains, weights), h

    def mmse(self, snr_db: np.ndarray) -> np.ndarray:
        """The least MSE of a receiver that knows the channel, the source and the quantizer."""
        if not self.fading:
            return self.unfaded_mmse(snr_db)
        # Given the gains the noise is Gaussian, so average the AWGN limit over them.
        gains, weights = self._draw_channels((200_000,))
        gain = np.abs(np.sum(gains * weights, axis=-1)) ** 2
        no = 10 ** (-snr_db[:, None] / 10) + self._distortion(gains, weights)
        effective_db = np.clip(10 * np.log10(gain / no), -60, _HIGHEST_SNR_DB)
        nodes = np.arange(-60, effective_db.max() + 2, 2)
        errors = [_awgn_mmse(self.source, self.num_bits, node) for node in nodes.tolist()]
        return np.exp(PchipInterpolator(nodes, np.log(errors))(effective_db)).mean(axis=1)

    def unfaded_mmse(self, snr_db: np.ndarray | float) -> np.ndarray:
        """That limit without fading."""
        targets = source_points(self.source)
        points = self.quantize(targets)
        power = np.mean(np.abs(points) ** 2)
        kappa, gain_db = (self.kappa_t + self.kappa_r) / power, 10 * np.log10(power)
        return mmse(points, snr_db + gain_db, noise=self.noise, kappa=kappa, targets=targets)

    def quantize(self, symbols: np.ndarray) -> np.ndarray:
        """What is sent in the place of ``symbols``."""
        if self.num_bits is None:
            return symbols
        return as_array(sd.Quantizer(self.num_bits, _ROLL_FULL_SCALE)(symbols))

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
    return float(Scenario(source, kappa_t=0, kappa_r=0, num_bits=num_bits).unfaded_mmse(snr_db))


CHANNELS: dict[str, dict[str, Any]] = {
    "AWGN": {"fading": False},
    "Laplacian": {"fading": False, "noise": "laplace"},
    "Rayleigh": {},
}
# Unless a name says otherwise: swiss roll, Rayleigh fading, kappa_t = 0.05, kappa_r = 0.15.
STUDIES = {
    "channels": {
        f"{source}, {channel}": Scenario(source, **options)
        for channel, options in CHANNELS.items()
        for source in SOURCES
    },
    "unequal": {
        f"kappa {t:g} and {r:g}": Scenario(kappa_t=t, kappa_r=r)
        for t, r in [(0.05, 0.01), (0.05, 0.15), (0.1, 0.1), (0.15, 0.05)]
    },
    "quantization": {f"{bits} bit": Scenario(num_bits=bits) for bits in (4, 6, 8)},
    "antennas": {
        "4 antennas, channel unknown": Scenario(num_antennas=4),
        "4 antennas, channel known": Scenario(num_antennas=4, beamforming=True),
    },
}


@dataclasses.dataclass
class Chain:
    """A channel, and its log-likelihood ``(y [..., 1], no) -> [..., 64]`` if there is a formula."""

    channel: links.Channel
    log_likelihood: Callable[[np.ndarray, float], np.ndarray] | None = None


def _gaussian(centroids: np.ndarray, y: np.ndarray, no: float) -> np.ndarray:
    return -(np.abs(y - centroids) ** 2) / no - np.log(no)


def _phase_noise(centroids: np.ndarray, y: np.ndarray, no: float) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    turns = np.exp(1j * np.radians(_PHASE_NOISE_DEG) * nodes)
    terms = (np.log(weights[i]) + _gaussian(centroids * t, y, no) for i, t in enumerate(turns))
    return functools.reduce(np.logaddexp, terms)


def _laplace(points: np.ndarray, y: np.ndarray, no: float) -> np.ndarray:
    return -2 * (np.abs((y - points).real) + np.abs((y - points).imag)) / np.sqrt(no)


def _impulsive(noise: sd.AdditiveNoise, points: np.ndarray, y: np.ndarray, no: float) -> np.ndarray:
    share, ratio = noise.impulse_probability, 10 ** (noise.impulse_ratio_db / 10)
    quiet = no / (1 + share * (ratio - 1))
    calm, hit = _gaussian(points, y, quiet), _gaussian(points, y, quiet * ratio)
    return np.logaddexp(np.log1p(-share) + calm, np.log(share) + hit)


def _at_unit_power(distort: Callable[..., Tensor], points: np.ndarray) -> Callable[..., Tensor]:
    """``distort`` followed by the fixed gain that gives these points unit power again."""
    gain = float(np.mean(np.abs(as_array(distort(points))) ** 2) ** -0.5)
    return lambda x: distort(x) * gain


def impaired_chain() -> Chain:
    """64-QAM through IQ imbalance, a Rapp amplifier at unit output power, phase noise and AWGN."""
    imbalance, amplifier = sd.IQImbalance(0.7, 4.0), sd.RappAmplifier(3.0, smoothness=2.0)
    points, phase_noise, awgn = qam_points(6), sd.PhaseNoise(_PHASE_NOISE_DEG), AWGN()
    distort = _at_unit_power(lambda x: amplifier(imbalance(x)), points)
    likelihood = functools.partial(_phase_noise, as_array(distort(points)))
    return Chain(lambda x, no: awgn(phase_noise(distort(x)), no), likelihood)


def chains() -> dict[str, Chain]:
    """The chains on which ``fit_link`` is measured."""
    points, awgn = qam_points(6), AWGN()
    tube = _at_unit_power(sd.SalehAmplifier(9.0), points)
    impulses, converter = sd.AdditiveNoise("impulsive"), sd.Quantizer(4)
    imbalance = sd.IQImbalance(1.0, 6.0)

    def faded(x: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        h = as_tensor(config.np_rng.normal(0, 0.5**0.5, (*x.shape, 2)) @ [1, 1j])
        return imbalance(awgn(h * x, no)), h

    bind = functools.partial
    return {
        "impaired link": impaired_chain(),
        "AWGN": Chain(awgn, bind(_gaussian, points)),
        "impulsive noise": Chain(impulses, bind(_impulsive, impulses, points)),
        "Rayleigh, receiver IQ imbalance": Chain(faded),
        "Saleh amplifier": Chain(
            lambda x, no: awgn(tube(x), no), bind(_gaussian, as_array(tube(points)))
        ),
        "Laplacian noise": Chain(sd.AdditiveNoise("laplace"), bind(_laplace, points)),
        "4-bit converter": Chain(lambda x, no: converter(awgn(x, no))),
    }
