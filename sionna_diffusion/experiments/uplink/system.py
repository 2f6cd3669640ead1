"""The links: PUSCH behind hardware, the test of NVIDIA's neural receiver, and random set-ups."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd
from keras import ops
from sionna.phy import channel, config, nr
from sionna.phy.channel import tr38901
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import PilotPattern, ResourceGrid, ResourceGridMapper
from sionna.phy.utils import ebnodb2no

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size, Tensor, as_array, as_tensor
from sionna_diffusion.experiments.common.channels import (
    MODELS,
    frequency_response,
    gaussian,
    uplink_channels,
)

PUSCH_TITLES = {6: "64-QAM, amplifier at 3 dB back-off", 8: "256-QAM, amplifier at 4 dB back-off"}
CHAIN = "IQ imbalance, clipper and Rapp; two users"

MODULATIONS = {9: "QPSK", 14: "16-QAM", 19: "64-QAM"}
#: Eb/N0 in dB for BLER 0.1 at those MCS, from the results of NVlabs/neural_rx.
PUBLISHED = pd.DataFrame(
    {
        "LS and LMMSE": [2.32, 4.19, 6.45],
        "Neural receiver, real time": [0.54, 2.95, 6.02],
        "LMMSE estimation and K-best": [0.20, 2.43, 5.25],
        "Neural receiver, large": [0.32, 2.27, 5.25],
        "Known channel and K-best": [-0.48, 1.72, 4.48],
    },
    index=list(MODULATIONS),
)
_CARRIER_FREQUENCY, _LIGHT_SPEED = 3.5e9, 299_792_458


def pusch(num_bits: int, size: Size, **options: Any) -> sd.ofdm.PUSCHLink:
    """One of `PUSCH_TITLES`."""
    backoff_db, index, table = {6: (3.0, 24, 1), 8: (4.0, 22, 2)}[num_bits]
    options |= {"mcs_index": index, "mcs_table": table, "graph_mode": size.graph_mode}
    return sd.ofdm.PUSCHLink(sd.RappAmplifier(backoff_db), **options)


def hardware() -> dict[str, dict[str, Any]]:
    """The arguments of a `PUSCHLink` for each kind of hardware."""
    imbalance, rapp = sd.IQImbalance(1.0, 5.0), sd.RappAmplifier(3.0)
    return {
        "Rapp amplifier, 3 dB back-off": {"hardware": rapp},
        "Saleh amplifier, 9 dB back-off": {"hardware": sd.SalehAmplifier(9.0)},
        "Clipper at 1.4 times the RMS": {"hardware": sd.Clipper(1.4, "rms")},
        "IQ imbalance, 1 dB and 5 degrees": {"hardware": imbalance},
        CHAIN: {"hardware": [imbalance, sd.Clipper(1.8, "rms"), rapp], "num_users": 2},
        "Phase noise, 0.05 degrees a sample": {"hardware": sd.PhaseNoise(0.05, "wiener")},
        "3-bit receive converter": {"receiver_hardware": sd.Quantizer(3)},
        "No impairment": {},
    }


class NeuralReceiverTest:
    """Two users on TDL-B100 and TDL-C300, as "A neural receiver for 5G NR multi-user MIMO" has."""

    def __init__(self, mcs_index: int, num_resource_blocks: int = 132) -> None:
        self.configs, frequency = [], 2.14e9
        for port in (0, 2):
            user = nr.PUSCHConfig(num_antenna_ports=2, precoding="codebook", tpmi=2)
            user.carrier.subcarrier_spacing, user.carrier.n_size_grid = 30, num_resource_blocks
            user.dmrs.additional_position, user.dmrs.n_scid, user.dmrs.dmrs_port_set = 1, 1, [port]
            user.tb.mcs_index = mcs_index
            self.configs.append(user)
        self.transmitter = nr.PUSCHTransmitter(self.configs)
        self.resource_grid = self.transmitter.resource_grid
        options = {"num_rx_ant": 4, "num_tx_ant": 2, "carrier_frequency": frequency}
        self._models = [
            tr38901.TDL(name, spread, max_speed=doppler * _LIGHT_SPEED / frequency, **options)
            for name, spread, doppler in (("B100", 100e-9, 400), ("C300", 300e-9, 100))
        ]
        self._noise = channel.AWGN()

    def channels(self, user: int, count: int) -> np.ndarray:
        """Of one user, from both its antennas."""
        grid = self.resource_grid
        rate = 1 / grid.ofdm_symbol_duration
        gains, delays = self._models[user](count, grid.num_ofdm_symbols, rate)
        return frequency_response(gains, as_array(delays), grid)

    def send(self, batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The bits, ``y``, ``no`` and the channel."""
        x, bits = self.transmitter(batch_size)
        no = ebnodb2no(as_tensor(ebno_db), *order_and_rate(self.configs[0]), self.resource_grid)
        h = np.concatenate([self.channels(user, batch_size) for user in range(2)], 3)
        y = as_tensor((h * as_array(x)[:, None, None]).sum((3, 4)))
        return bits, self._noise(y, no), no, as_tensor(h)


@dataclasses.dataclass
class Setup:
    """One uplink. Delays and frequencies are shares of the prefix and of the subcarrier spacing."""

    model: str
    spacing_khz: int
    num_blocks: int
    start_block: int
    slot_number: int
    num_antennas: int
    num_layers: int
    num_ports: int
    allocation: tuple[str, int, int]
    #: Its type, its length, its additional positions and its CDM groups without data.
    dmrs: tuple[int, int, int, int]
    delay_spread: float
    speed: float
    interference_db: float | None
    tells_no: bool
    #: For each user.
    schemes: list[tuple[int, int]]
    tpmis: list[int]
    hardware: list[str]
    delays: list[float]
    offsets: list[float]

    @classmethod
    def draw(cls, rng: np.random.Generator, max_blocks: int = 273) -> "Setup":
        """At random, among those that 5G allows and that Sionna's encoder can send."""
        while True:
            setup = cls.propose(rng, max_blocks)
            try:
                encoders = list(map(_encoder, setup.configs()))
            except (AssertionError, ValueError):
                continue
            if all(0.21 < encoder.coderate < 0.93 for encoder in encoders):
                return setup

    @classmethod
    def propose(cls, rng: np.random.Generator, max_blocks: int) -> "Setup":
        """At random, whether or not it is allowed."""

        def pick(*values: Any) -> Any:
            return values[rng.integers(len(values))]

        def spread(low: float, high: float) -> float:
            return math.exp(rng.uniform(math.log(low), math.log(high)))

        blocks, spacing = min(round(spread(1, 1.2 * max_blocks)), max_blocks), pick(15, 30, 30, 60)
        # Sionna's equalizer takes minutes for a large array on a wide band.
        sizes = 1, 2, 2, 4, 4, 4, 8, 16, 32, 64
        antennas = pick(*(n for n in sizes if n * max(n, 12) * blocks <= 13_200))
        most = min(antennas, 8, max(320 // blocks, 1))
        layers = pick(*(n for n in (1, 1, 1, 2, 2, 3, 4) if n <= most))
        users = pick(*(n for n in (1, 1, 2, 2, 3, 4) if n * layers <= most))
        ports = pick(*(n for n in (1, 1, 2, 4) if n >= layers))
        kind, start = pick(("A", 0), ("A", 0), ("B", int(rng.integers(10))))
        count = pick(14 - start, 14 - start, int(rng.integers(2, 15 - start)))
        config_type, length = pick(1, 2), pick(1, 1, 2)
        dmrs = config_type, length, pick(0, 1, 1, 2, 3), pick(*range(1, config_type + 2))
        has_hardware, is_offset = rng.random(2) < 0.4
        return cls(
            pick(*MODELS),
            spacing,
            blocks,
            pick(0, int(rng.integers(274 - blocks))),
            int(rng.integers(2 * spacing // 3)),
            antennas,
            layers,
            ports,
            (kind, start, count),
            dmrs,
            spread(20e-9, 600e-9) * 30 / spacing,
            spread(0.5, 35),
            pick(None, None, None, rng.uniform(0, 15)),
            pick(False, True),
            [(pick(1, 1, 2), int(rng.integers(2, 27))) for _ in range(users)],
            [int(rng.integers(_NUM_TPMIS.get((layers, ports), 1))) for _ in range(users)],
            [pick(*_HARDWARE) if has_hardware else "ideal" for _ in range(users)],
            (is_offset * rng.uniform(-0.5, 0.5, users)).round(3).tolist(),
            (is_offset * rng.uniform(-0.015, 0.015, users)).round(4).tolist(),
        )

    def configs(self, from_block_0: bool = False) -> list[nr.PUSCHConfig]:
        """With ``from_block_0``, of a wider allocation that ends where this one does."""
        configs, layers = [], self.num_layers
        for index, ((table, mcs), tpmi) in enumerate(zip(self.schemes, self.tpmis, strict=True)):
            user = nr.PUSCHConfig(n_rnti=index + 1)
            user.carrier.subcarrier_spacing = self.spacing_khz
            user.carrier.slot_number, user.carrier.n_size_grid = self.slot_number, 273
            user.n_start_bwp = 0 if from_block_0 else self.start_block
            user.n_size_bwp = self.num_blocks + self.start_block - user.n_start_bwp
            user.num_layers, user.num_antenna_ports, user.tpmi = layers, self.num_ports, tpmi
            user.precoding = "codebook" if self.num_ports > 1 else "non-codebook"
            user.mapping_type, *user.symbol_allocation = self.allocation
            dmrs = user.dmrs
            dmrs.config_type, dmrs.length, dmrs.additional_position = self.dmrs[:3]
            dmrs.num_cdm_groups_without_data = self.dmrs[3]
            dmrs.dmrs_port_set = list(range(index * layers, (index + 1) * layers))
            user.tb.mcs_table, user.tb.mcs_index = table, mcs
            user.check_config()
            if max(user.dmrs_symbol_indices, default=99) >= sum(user.symbol_allocation):
                raise ValueError("The allocation is too short for its DMRS.")
            configs.append(user)
        return configs


_NUM_TPMIS = {(1, 2): 6, (1, 4): 28, (2, 2): 3, (2, 4): 22, (3, 4): 7, (4, 4): 5}
_HARDWARE = "ideal", "Rapp", "Saleh", "memory", "IQ", "phase noise", "all"


def order_and_rate(user: nr.PUSCHConfig) -> tuple[int, float]:
    """The bits a symbol and the code rate of a user's MCS."""
    return int(as_array(user.tb.num_bits_per_symbol).item()), as_array(
        user.tb.target_coderate
    ).item()


def _encoder(user: nr.PUSCHConfig) -> nr.TBEncoder:
    order, rate = order_and_rate(user)
    if user.num_coded_bits < 48:
        raise ValueError("The allocation holds too few bits.")
    sizes = int(user.tb_size), user.num_coded_bits, rate, order, user.num_layers
    return nr.TBEncoder(*sizes, user.n_rnti, user.carrier.n_cell_id)


class RandomLink:
    """The slots of a `Setup`, from Sionna's blocks, with the DMRS cut from those of the carrier."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.configs = setup, setup.configs()
        first, (_, start, count) = self.configs[0], setup.allocation
        cut = np.s_[..., start : start + count, 12 * setup.start_block :]
        wide = setup.configs(from_block_0=True)
        pilots = np.array([user.dmrs_grid for user in wide]).swapaxes(-1, -2)[cut]
        mask = np.broadcast_to(wide[0].dmrs_mask.T[cut], pilots.shape)
        pattern = PilotPattern(
            mask.astype(np.int32), as_tensor(pilots[mask].reshape(*mask.shape[:2], -1))
        )
        spacing, size = 1e3 * setup.spacing_khz, first.num_subcarriers
        prefix = math.ceil(first.carrier.cyclic_prefix_length * spacing * size)
        self.resource_grid = ResourceGrid(
            count, size, spacing, *mask.shape[:2], prefix, pilot_pattern=pattern
        )
        self.encoders = list(map(_encoder, self.configs))
        self.orders = [order_and_rate(user)[0] for user in self.configs]

    def draw(self, count: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Each user's bits, what arrives of them, and noise of unit power with its interference."""
        setup, grid = self.setup, self.resource_grid
        bits = [BinarySource()([count, 1, encoder.k]) for encoder in self.encoders]
        layers = [
            nr.LayerMapper(setup.num_layers)(Mapper("qam", order)(encoder(own)))
            for encoder, order, own in zip(self.encoders, self.orders, bits, strict=True)
        ]
        x = as_array(ResourceGridMapper(grid)(ops.concatenate(layers, 1)))
        signal = np.sum([self._arriving(user, x[:, user]) for user in range(len(bits))], 0)
        noise = gaussian(signal.shape)
        if setup.interference_db is not None:
            # Another cell's user, on a part of the band or on all of it.
            low = config.np_rng.integers(setup.num_blocks) * config.np_rng.integers(2)
            other = gaussian((count, 1, *x.shape[-2:])) * (np.arange(grid.fft_size) >= 12 * low)
            noise += 10 ** (setup.interference_db / 20) * self._channels(count, 1)[:, :, 0] * other
        return [as_array(own)[:, 0] for own in bits], signal[:, None], noise[:, None]

    def _arriving(self, user: int, x: np.ndarray) -> np.ndarray:
        setup, grid, precoder = self.setup, self.resource_grid, self.configs[user].precoding_matrix
        ports = x if precoder is None else np.einsum("pl,blnk->bpnk", precoder, x)
        # The amplifiers are driven at unit power, and all ports of a user share one oscillator.
        drive = 1 if precoder is None else np.linalg.norm(precoder, axis=1).max()
        amplifier = sd.OFDMHardware(grid, _layers(setup.hardware[user]), keep_power=True)
        oscillator = sd.OFDMHardware(grid, self._oscillator(user, setup.num_ports))
        sent = drive * as_array(oscillator(amplifier(ports / drive)))
        h = self._channels(len(x), setup.num_ports, setup.delays[user])
        return np.einsum("bapnk,bpnk->bank", h, sent)

    def _oscillator(self, user: int, num_ports: int) -> Any:
        setup, length = self.setup, 4 * self.resource_grid.fft_size
        has_noise = setup.hardware[user] in ("phase noise", "all")
        deviation = has_noise * math.radians(config.np_rng.uniform(0.5, 2)) / math.sqrt(length)

        def turn(samples: Tensor) -> Tensor:
            steps = config.np_rng.normal(
                0, deviation, (samples.shape[0] // num_ports, samples.shape[1])
            )
            phase = np.cumsum(steps + 2 * np.pi * setup.offsets[user] / length, 1)
            return samples * as_tensor(np.exp(1j * phase).repeat(num_ports, 0))

        return turn

    def _channels(self, count: int, num_ports: int, delay: float = 0.0) -> np.ndarray:
        setup, shift = self.setup, delay * self.configs[0].carrier.cyclic_prefix_length
        link = setup.model, self.resource_grid, (count, setup.num_antennas, num_ports)
        return uplink_channels(*link, setup.delay_spread, setup.speed, shift)


def _layers(kind: str) -> list[Any]:
    """Hardware of one of the kinds, with values of its own."""
    uniform = config.np_rng.uniform
    imbalance = sd.IQImbalance(uniform(-1, 1), uniform(-5, 5))
    rapp = sd.RappAmplifier(uniform(3, 8), uniform(1.5, 3))
    before, after = (
        sd.MemoryPolynomialAmplifier([[1, *(0.15 * gaussian((3,)))]]) for _ in range(2)
    )
    memory = [before, rapp, after]
    kinds = {"Rapp": [rapp], "Saleh": [sd.SalehAmplifier(uniform(9, 14))], "memory": memory}
    return (kinds | {"IQ": [imbalance], "all": [imbalance, *memory]}).get(kind, [])
