"""Links drawn at random: resource grids, large arrays, codes and constellations."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import config, nr, ofdm
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.mapping import BinarySource, Mapper

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_array, as_tensor, qam_points
from sionna_diffusion.experiments.common.channels import MODELS, gaussian, uplink_channels

NUM_BITS, CARRIER_FREQUENCY = 4, 28e9


def pick(*values: Any) -> Any:
    """One of the values."""
    return values[config.np_rng.integers(len(values))]


def spread(low: float, high: float) -> float:
    """Uniform on a logarithmic scale, with three digits."""
    return float(f"{math.exp(config.np_rng.uniform(math.log(low), math.log(high))):.3g}")


def impaired(x: Tensor) -> Tensor:
    """The transmitter that ``impaired-64qam`` was trained on."""
    imbalance, amplifier = sd.IQImbalance(0.7, 4.0), sd.RappAmplifier(3.0, smoothness=2.0)
    power = np.mean(np.abs(as_array(amplifier(imbalance(qam_points(6))))) ** 2)
    return sd.PhaseNoise(3.0)(amplifier(imbalance(x)) * float(power**-0.5))


class Slots(NamedTuple):
    """What is sent and received, with Sionna's axes."""

    bits: np.ndarray
    h: np.ndarray
    y: Tensor
    no: Tensor


@dataclasses.dataclass(frozen=True)
class GridSetup:
    """Users with one stream each. ``scale`` multiplies all amplitudes."""

    model: str
    spacing_khz: int
    num_blocks: int
    num_antennas: int
    #: The DMRS's type, length and additional positions, or None for Kronecker pilots.
    dmrs: tuple[int, int, int] | None
    pilot_symbols: list[int] | None
    delay_spread: float
    speed: float
    #: For each user, as a share of the cyclic prefix.
    delays: list[float]
    snr_db: int
    scale: float

    @classmethod
    def draw(cls, max_blocks: int) -> "GridSetup":
        """At random."""
        rng, spacing, length = config.np_rng, pick(15, 30, 30, 60), pick(1, 1, 2)
        dmrs = pick(None, *[(pick(1, 2), length, pick(*range(4 if length == 1 else 2)))] * 2)
        symbols = None if dmrs else pick([2], [2, 3], [2, 11], [2, 11], [2, 7, 11])
        antennas = pick(1, 2, 4, 4, 8, 16)
        users = pick(*(n for n in (1, 1, 2, 3, 4) if n <= antennas))
        delays = pick(0, 1) * rng.uniform(-0.5, 0.5, users).round(2) + 0.0
        blocks = min(round(spread(1, max_blocks)), 400 // (antennas * users))
        channel = (
            spread(20e-9 * 30 / spacing, 600e-9 * 30 / spacing),
            pick(0, *[spread(0.5, 35)] * 3),
        )
        levels = int(rng.integers(-10, 31)), spread(1e-6, 1e3)
        sizes = spacing, blocks, antennas
        return cls(pick(*MODELS), *sizes, dmrs, symbols, *channel, delays.tolist(), *levels)

    def grid(self) -> ofdm.ResourceGrid:
        """The resource grid, with its pilots."""
        width, users = 12 * self.num_blocks, len(self.delays)
        if self.dmrs is None:
            pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": self.pilot_symbols}
            spacing, prefix = 1e3 * self.spacing_khz, math.ceil(width / 14)
            return ofdm.ResourceGrid(14, width, spacing, users, 1, prefix, **pilots)
        configs = [nr.PUSCHConfig() for _ in range(users)]
        for port, user in enumerate(configs):
            user.carrier.subcarrier_spacing = self.spacing_khz
            user.carrier.n_size_grid, user.dmrs.dmrs_port_set = self.num_blocks, [port]
            user.dmrs.config_type, user.dmrs.length, user.dmrs.additional_position = self.dmrs
        return nr.PUSCHTransmitter(configs).resource_grid

    def slots(self, grid: ofdm.ResourceGrid, most: int = 64) -> Slots:
        """The fewer antennas and subcarriers a slot has, the more slots."""
        count = int(np.clip(1024 // (self.num_antennas * self.num_blocks * grid.num_tx), 8, most))
        bits = BinarySource()([count, grid.num_tx, 1, int(grid.num_data_symbols) * NUM_BITS])
        x = as_array(ofdm.ResourceGridMapper(grid)(Mapper("qam", NUM_BITS)(bits)))
        link = self.model, grid, (count, self.num_antennas, 1), self.delay_spread, self.speed
        prefix = 1e-3 / (14 * self.spacing_khz)
        h = np.stack([uplink_channels(*link, prefix * delay) for delay in self.delays], 2)
        h, no = self.scale * h[:, None], self.scale**2 * 10 ** (-self.snr_db / 10)
        y = np.sum(h * x[:, None, None], (3, 4))
        y = y + math.sqrt(no) * gaussian(y.shape)
        return Slots(as_array(bits), h, as_tensor(y), as_tensor(no))


@dataclasses.dataclass(frozen=True)
class ArraySetup:
    """A near-field channel of 100 MHz at 28 GHz, behind 16 RF chains."""

    num_antennas: int
    num_pilots: int
    num_subcarriers: int
    num_paths: int
    distance: float
    snr_db: int
    scale: float

    @classmethod
    def draw(cls) -> "ArraySetup":
        """At random, with at least half as many measurements as antennas."""
        antennas, paths = pick(64, 128, 256), pick(*range(1, 9))
        sizes = antennas, antennas // pick(8, 16, 32), pick(1, 2, 4, 16, 64), paths
        return cls(*sizes, spread(5, 300), int(config.np_rng.integers(-5, 21)), spread(1e-6, 1e3))

    @property
    def subcarrier_spacing(self) -> float:
        """In Hz."""
        return 100e6 / self.num_subcarriers

    def channels(self, count: int) -> np.ndarray:
        """``[count, antennas, subcarriers]``, each at the power ``scale**2``."""
        distances = self.distance, 1.5 * self.distance
        model = sd.NearFieldChannel(
            self.num_antennas, CARRIER_FREQUENCY, self.num_paths, *distances
        )
        grid = ofdm.ResourceGrid(1, self.num_subcarriers, self.subcarrier_spacing)
        h = GenerateOFDMChannel(model, grid, normalize_channel=True)(count)
        return self.scale * as_array(sd.nearfield.from_sionna(h))
