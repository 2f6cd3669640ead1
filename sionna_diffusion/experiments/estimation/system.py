"""Multi-user uplinks on the channels of 3GPP TR 38.901, with no path loss or shadowing."""

import dataclasses
import math

import numpy as np
from keras import ops
from sionna.phy import channel, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.utils import ebnodb2no

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor, as_array

#: Slots in a batch. Sionna's system-level models cannot change it once they have run.
BATCH_SIZE = 4
NUM_SYMBOLS, NUM_BITS, CODERATE = 14, 4, 0.6
_MAX_INFO_BITS = 8448


@dataclasses.dataclass(frozen=True)
class Scenario:
    """The defaults are the set-up of the leaderboard in NVlabs/sionna-bench."""

    model: str = "umi"
    carrier_frequency: float = 2.6e9
    subcarrier_spacing: float = 15e3
    fft_size: int = 624
    cyclic_prefix_length: int = 44
    num_guard_carriers: tuple[int, int] = (0, 0)
    dc_null: bool = False
    pilot_symbols: tuple[int, ...] = (2, 11)
    num_users: int = 4
    speed_kmh: float = 3.0
    #: Rows, columns and polarizations at the base station.
    array: tuple[int, int, int] = (4, 4, 1)


OTHER_SCENARIOS = {
    "UMa, 3.5 GHz": Scenario("uma", 3.5e9, 30e3, 288, 20),
    "RMa, 0.7 GHz, guards": Scenario("rma", 0.7e9, 15e3, 256, 18, (7, 8), dc_null=True),
    "UMi, 28 GHz, cross-polarised": Scenario(
        "umi", 28e9, 120e3, 192, 14, pilot_symbols=(2, 7, 11), array=(2, 4, 2)
    ),
    "UMa, one pilot symbol": Scenario("uma", 2.1e9, 15e3, 144, 10, pilot_symbols=(3,), num_users=2),
    "UMa, 3.5 GHz, 60 km/h": Scenario(
        "uma", 3.5e9, 30e3, 288, 20, pilot_symbols=(2, 7, 11), speed_kmh=60
    ),
    "RMa, 2.1 GHz, 60 km/h": Scenario("rma", 2.1e9, 15e3, 240, 17, speed_kmh=60),
}


class Uplink:
    """Each user sends LDPC-coded 16-QAM from one antenna, to Sionna's LMMSE detector."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.grid = grid = ofdm.ResourceGrid(
            NUM_SYMBOLS,
            scenario.fft_size,
            scenario.subcarrier_spacing,
            scenario.num_users,
            cyclic_prefix_length=scenario.cyclic_prefix_length,
            num_guard_carriers=scenario.num_guard_carriers,
            dc_null=scenario.dc_null,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=list(scenario.pilot_symbols),
        )
        self._model = _channel_model(scenario)
        self._generate = channel.GenerateOFDMChannel(self._model, grid)
        self._apply = channel.ApplyOFDMChannel()
        self.without_nulls = ofdm.RemoveNulledSubcarriers(grid)

        num_symbols = int(grid.num_data_symbols)
        fewest = math.ceil(CODERATE * NUM_BITS * num_symbols / _MAX_INFO_BITS)
        num_blocks = next(n for n in range(fewest, num_symbols + 1) if num_symbols % n == 0)
        length = NUM_BITS * num_symbols // num_blocks
        self._encoder = LDPC5GEncoder(round(CODERATE * length), length, NUM_BITS)
        self._decoder = sd.nr.LayeredDecoder(self._encoder)
        self._blocks = BATCH_SIZE, scenario.num_users, 1, num_blocks
        self._source, self._mapper = BinarySource(), Mapper("qam", NUM_BITS)
        self._grid_mapper = ofdm.ResourceGridMapper(grid)
        streams = StreamManagement(np.ones((1, scenario.num_users), int), 1)
        self._detector = ofdm.LinearDetector(
            "lmmse", "bit", "maxlog", grid, streams, "qam", NUM_BITS
        )

    def draw_channels(self) -> Tensor:
        """A batch of slots, each with users in new places. Their powers are left as drawn."""
        scenario, speed = self.scenario, self.scenario.speed_kmh / 3.6
        speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
        self._model.set_topology(
            *channel.gen_single_sector_topology(
                BATCH_SIZE, scenario.num_users, scenario.model, **speeds
            )
        )
        return self._generate(BATCH_SIZE)

    def transmit(self) -> tuple[Tensor, Tensor]:
        """A batch of bits with a row for each code block, and the grids that carry them."""
        bits = self._source([*self._blocks, self._encoder.k])
        coded = ops.reshape(self._encoder(bits), (*self._blocks[:3], -1))
        return bits, self._grid_mapper(self._mapper(coded))

    def propagate(self, x: Tensor, h: Tensor, ebno_db: float) -> tuple[Tensor, Tensor]:
        """``y`` and ``no``. The pilots and the cyclic prefix count in Eb."""
        no = ebnodb2no(float(ebno_db), NUM_BITS, CODERATE, self.grid)
        return self._apply(x, h, no), no

    def lost_blocks(
        self, bits: Tensor, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor
    ) -> np.ndarray:
        """Whether each code block is wrong after decoding."""
        llrs = ops.reshape(self._detector(y, h_hat, err_var, no), (*self._blocks, -1))
        return as_array(self._decoder(llrs) != bits).any(-1)


def _channel_model(scenario: Scenario) -> channel.ChannelModel:
    (rows, columns, num_polarizations), carrier = scenario.array, scenario.carrier_frequency
    polarization = ("dual", "cross") if num_polarizations == 2 else ("single", "V")
    base = tr38901.AntennaArray(rows, columns, *polarization, "38.901", carrier)
    link = tr38901.Antenna("single", "V", "omni", carrier), base, "uplink", False, False
    if scenario.model == "rma":
        return tr38901.RMa(carrier, *link)
    return {"umi": tr38901.UMi, "uma": tr38901.UMa}[scenario.model](carrier, "low", *link)
