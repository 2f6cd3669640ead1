"""A standard 5G uplink with hardware, built from Sionna's blocks."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from keras import ops
from sionna.phy import config, nr
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, ResourceGridMapper

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_integer, check_number
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._hardware import OFDMHardware, Stage

_CARRIER_FREQUENCY = 3.5e9


@isolated_class
class PUSCHLink:
    """Simulates a 5G uplink with Sionna's PUSCH blocks, through hardware and fading.

    Each user has one antenna, and the base station has four. The link has 30 kHz subcarriers at 3.5
    GHz, two DMRS symbols, a normalised CDL channel, least-squares estimation with
    ``"lin_time_avg"``, and offset min-sum decoding. Each user radiates unit power, and the SNR is
    ``1 / no``. Called as ``link(x, no)``, it is the link that `DiffusionDetector.fit_link` takes.

    Parameters
    ----------
    hardware, receiver_hardware : the layers of an `OFDMHardware`, for each end
    mcs_index, mcs_table : int
        The default is 64-QAM at rate 0.75.
    num_resource_blocks, num_users : int
        At most 273 and 4.
    model, delay_spread, speed : str, float, float
        The CDL model (``"A"`` to ``"E"``), its delay spread in seconds, and the users' speed in
        metres a second.
    graph_mode : None, "graph" or "xla"
        How to compile Sionna's blocks, once for all detectors.

    Attributes
    ----------
    transmitter, resource_grid, stream_management, channel_estimator, num_bits_per_symbol
    sionna_detector : Sionna's LMMSE detector with APP demapping
    """

    def __init__(
        self,
        hardware: Stage | Sequence[Stage] = (),
        receiver_hardware: Stage | Sequence[Stage] = (),
        *,
        mcs_index: int = 24,
        mcs_table: int = 1,
        num_resource_blocks: int = 12,
        num_users: int = 1,
        model: str = "C",
        delay_spread: float = 100e-9,
        speed: float = 3 / 3.6,
        graph_mode: str | None = None,
    ) -> None:
        check_choice("graph_mode", graph_mode, (None, "graph", "xla"))
        users = [nr.PUSCHConfig() for _ in range(check_integer("num_users", num_users, 1, 4))]
        for index, user in enumerate(users):
            user.carrier.subcarrier_spacing = 30
            user.carrier.n_size_grid = check_integer(
                "num_resource_blocks", num_resource_blocks, 1, 273
            )
            user.dmrs.additional_position, user.dmrs.dmrs_port_set = 1, [(0, 2, 1, 3)[index]]
            user.tb.mcs_table = check_integer("mcs_table", mcs_table, 1, 4)
            user.tb.mcs_index = check_integer("mcs_index", mcs_index, 0, 28 - (mcs_table == 2))
            user.n_rnti = index + 1
        self.transmitter = nr.PUSCHTransmitter(users)
        self.resource_grid = grid = self.transmitter.resource_grid
        self.num_bits_per_symbol = int(users[0].tb.num_bits_per_symbol)
        self.stream_management = StreamManagement(np.ones((1, num_users), int), 1)
        self.channel_estimator = nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin_time_avg")
        self.sionna_detector = LinearDetector(
            "lmmse", "bit", "app", grid, self.stream_management, "qam", self.num_bits_per_symbol
        )
        user_array = AntennaArray(1, 1, "single", "V", "omni", _CARRIER_FREQUENCY)
        base_array = AntennaArray(1, 2, "dual", "cross", "38.901", _CARRIER_FREQUENCY)
        cdl = CDL(
            check_choice("model", model, tuple("ABCDE")),
            check_number("delay_spread", delay_spread, low=0),
            _CARRIER_FREQUENCY,
            user_array,
            base_array,
            "uplink",
            min_speed=check_number("speed", speed, low=0),
        )
        self._generate = GenerateOFDMChannel(cdl, grid, normalize_channel=True)
        self._mapper, self._apply = ResourceGridMapper(grid), ApplyOFDMChannel()
        decoder = nr.TBDecoder(self.transmitter._tb_encoder, cn_update="offset-minsum")
        blocks = self.transmitter, self._faded, self.channel_estimator, decoder
        self._transmit, self._fade, self._estimate, self._decode = (
            backend.compile_function(block, graph_mode) for block in blocks
        )
        self._set_hardware(hardware, receiver_hardware)

    def __call__(self, x: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sends symbols through the link, and returns ``(y, h_hat, err_var)`` for a detector.

        ``x`` is ``[batch, num_users, 1, num_data_symbols]``.
        """
        x, no = to_tensor("x", x, config.precision), to_tensor("no", no, config.precision)
        y = self.propagate(self._mapper(x), no)
        return y, *self._estimate(y, no)

    def with_hardware(
        self,
        hardware: Stage | Sequence[Stage] = (),
        receiver_hardware: Stage | Sequence[Stage] = (),
    ) -> Self:
        """Returns a copy of the link with other hardware, which by default is ideal.

        The copy shares the compiled blocks with this link.
        """
        link = copy.copy(self)
        link._set_hardware(hardware, receiver_hardware)
        return link

    def propagate(self, grid: Tensor, no: Tensor) -> Tensor:
        """Sends the transmitter's ``grid`` through the link, and returns the received grid.

        It passes the transmitter's hardware, fading, noise, and the receiver's hardware.
        """
        return self._receiver_hardware(self._fade(self._hardware(grid), no))

    def receiver(self, detector: Any = None) -> nr.PUSCHReceiver:
        """Returns Sionna's ``PUSCHReceiver`` with this ``detector``, or with its own default."""
        return nr.PUSCHReceiver(self.transmitter, self._estimate, detector, self._decode)

    def simulate(self, detector: Any, batch_size: int, snr_db: float) -> tuple[Tensor, Tensor]:
        """Simulates ``batch_size`` slots, and returns the sent bits and the decoded bits.

        Both are ``[batch_size, num_users, tb_size]``.
        """
        no = to_tensor("no", 10 ** (-snr_db / 10), config.precision)
        grid, bits = self._transmit(batch_size)
        return bits, self.receiver(detector)(self.propagate(grid, no), no)

    def _set_hardware(self, hardware: Any, receiver_hardware: Any) -> None:
        self._hardware = OFDMHardware(self.resource_grid, hardware, keep_power=True)
        self._receiver_hardware = OFDMHardware(self.resource_grid, receiver_hardware)

    def _faded(self, grid: Tensor, no: Tensor) -> Tensor:
        # A CDL model has one transmitter, so each user gets a draw of its own.
        batch_size, num_users = ops.shape(grid)[0], grid.shape[1]
        h = self._generate(batch_size * num_users)
        h = ops.reshape(h, (-1, num_users, 1, 4, 1, *grid.shape[-2:]))
        return self._apply(grid, ops.transpose(h, (0, 2, 3, 1, 4, 5, 6)), no)
