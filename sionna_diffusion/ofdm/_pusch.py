"""A standard 5G uplink with hardware, built from Sionna's blocks."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sionna.phy import config, nr
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, AntennaArray, UMi
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, ResourceGridMapper

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._block_decoder import TransportDecoder
from sionna_diffusion.ofdm._hardware import OFDMHardware, Stage

Stages = Stage | Sequence[Stage]

_CARRIER_FREQUENCY = 3.5e9


@isolated_class
class PUSCHLink:
    """Simulates a 5G uplink with Sionna's PUSCH blocks, through hardware and fading.

    Each user has one antenna, and the base station has four. The link has 30 kHz subcarriers at 3.5
    GHz, two DMRS symbols, a normalised channel, and least-squares estimation with
    ``"lin_time_avg"``. Each user radiates unit power, and the SNR is ``1 / no``. Called as
    ``link(x, no)``, it is the link that `DiffusionDetector.fit_link` takes.

    Parameters
    ----------
    hardware, receiver_hardware : the layers of an `OFDMHardware`, for each end
        For ``hardware``, a list of lists gives each user its own layers.
    mcs_index, mcs_table : int, or a list with one for each user
        The default is 64-QAM at rate 0.75.
    num_resource_blocks, num_users : int
        At most 273 and 4.
    slot_number : int
        From 0 to 19. It sets the pilots.
    model, delay_spread, speed : str, float, float
        A CDL model (``"A"`` to ``"E"``) and its delay spread in seconds, or ``"UMi"``, which
        places the users anew in each slot; and the users' speed in metres a second.
    graph_mode : None, "graph" or "xla"
        How to compile Sionna's blocks, once for all detectors.

    Attributes
    ----------
    configs : the users' ``PUSCHConfig``
    hardware : the function from the transmitter's grid to the sent one
    resource_grid, stream_management, channel_estimator
    transmitter, num_bits_per_symbol : only if all users have the same MCS
    """

    def __init__(
        self,
        hardware: Stages | Sequence[Sequence[Stage]] = (),
        receiver_hardware: Stages = (),
        *,
        mcs_index: int | Sequence[int] = 24,
        mcs_table: int | Sequence[int] = 1,
        num_resource_blocks: int = 12,
        num_users: int = 1,
        slot_number: int = 0,
        model: str = "C",
        delay_spread: float = 100e-9,
        speed: float = 3 / 3.6,
        graph_mode: str | None = None,
    ) -> None:
        self._graph_mode = check_choice("graph_mode", graph_mode, (None, "graph", "xla"))
        check_integer("num_users", num_users, 1, 4)
        carrier = check_integer("num_resource_blocks", num_resource_blocks, 1, 273), slot_number
        indices, tables = (
            _for_each(*x, num_users) for x in (("mcs_index", mcs_index), ("mcs_table", mcs_table))
        )
        schemes = list(zip(indices, tables, strict=True))
        self.configs = [_config(user, *scheme, *carrier) for user, scheme in enumerate(schemes)]
        alike = [_config(user, *schemes[0], *carrier) for user in range(num_users)]
        self._transmitter, self._has_one_mcs = nr.PUSCHTransmitter(alike), len(set(schemes)) == 1
        self._senders = [] if self._has_one_mcs else [*map(nr.PUSCHTransmitter, self.configs)]
        self.resource_grid = grid = self._transmitter.resource_grid
        self.stream_management = StreamManagement(np.ones((1, num_users), int), 1)
        self.channel_estimator = nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin_time_avg")
        self._channels = _Channels(grid, model, delay_spread, speed)
        self._mapper, self._apply = ResourceGridMapper(grid), ApplyOFDMChannel()
        self._transmit, self._estimate = map(self._compiled, (self._sent, self.channel_estimator))
        self._fade = self._faded if model == "UMi" else self._compiled(self._faded)
        self._set_hardware(hardware, receiver_hardware)
        if self._has_one_mcs:
            arguments = grid, self.stream_management, "qam", self.num_bits_per_symbol
            self._sionna_detector = LinearDetector("lmmse", "bit", "app", *arguments)
            self._decoder = self._compiled(TransportDecoder(self.configs))
            sionnas = nr.TBDecoder(self._transmitter._tb_encoder, cn_update="offset-minsum")
            self._sionna_decoder = self._compiled(sionnas)

    @property
    def transmitter(self) -> nr.PUSCHTransmitter:
        """Sionna's transmitter for all users."""
        if not self._has_one_mcs:
            raise ValueError(
                "The users differ in their MCS, and Sionna's transmitter and receiver know only "
                "one. Use link.send, and JointReceiver(link.configs)."
            )
        return self._transmitter

    @property
    def num_bits_per_symbol(self) -> int:
        """That of all users."""
        return int(self.transmitter._num_bits_per_symbol)

    @property
    def sionna_detector(self) -> LinearDetector:
        """Sionna's LMMSE detector with APP demapping, if all users have the same MCS."""
        _ = self.transmitter  # It refuses users of several MCS.
        return self._sionna_detector

    def __call__(self, x: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sends symbols through the link, and returns ``(y, h_hat, err_var)`` for a detector.

        ``x`` is ``[batch, num_users, 1, num_data_symbols]``.
        """
        x, no = to_tensor("x", x, config.precision), to_tensor("no", no, config.precision)
        y = self.propagate(self._mapper(x), no)
        return y, *self._estimate(y, no)

    def with_hardware(
        self,
        hardware: Stages | Sequence[Sequence[Stage]] = (),
        receiver_hardware: Stages = (),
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
        return self._receiver_hardware(self._fade(self.hardware(grid), no))

    def send(self, batch_size: int, snr_db: float) -> tuple[Any, Tensor, Tensor]:
        """Sends ``batch_size`` slots, and returns ``(bits, y, no)`` for any receiver.

        The bits are ``[batch_size, num_users, tb_size]``. If the users differ in their MCS, they
        are a list with ``[batch_size, tb_size]`` for each.
        """
        no = to_tensor("no", 10 ** (-snr_db / 10), config.precision)
        grid, bits = self._transmit(batch_size)
        return bits, self.propagate(grid, no), no

    def receiver(self, detector: Any = None) -> nr.PUSCHReceiver:
        """Returns Sionna's ``PUSCHReceiver`` with this ``detector``, or with its own default.

        With its default or `sionna_detector`, it has Sionna's offset min-sum decoder. Any other
        detector gets the layered decoder.
        """
        is_sionnas = detector is None or detector is self.sionna_detector
        transmitter = self.transmitter
        decoder = self._sionna_decoder if is_sionnas else self._decoder
        return nr.PUSCHReceiver(transmitter, self._estimate, detector, decoder)

    def simulate(self, detector: Any, batch_size: int, snr_db: float) -> tuple[Tensor, Tensor]:
        """Sends ``batch_size`` slots to `receiver`, and returns the sent and the decoded bits.

        Both are ``[batch_size, num_users, tb_size]``.
        """
        receiver = self.receiver(detector)
        bits, y, no = self.send(batch_size, snr_db)
        return bits, receiver(y, no)

    def _compiled(self, block: Any) -> Any:
        return backend.compile_function(block, self._graph_mode)

    def _set_hardware(self, hardware: Any, receiver_hardware: Any) -> None:
        on_grid = functools.partial(OFDMHardware, self.resource_grid, keep_power=True)
        if isinstance(hardware, Sequence) and any(isinstance(x, Sequence) for x in hardware):
            own = [on_grid(layers) for layers in _for_each("hardware", hardware, len(self.configs))]
            self.hardware: Stage = functools.partial(_each_with_its_own, own)
        else:
            self.hardware = on_grid(hardware)
        self._receiver_hardware = OFDMHardware(self.resource_grid, receiver_hardware)

    def _sent(self, batch_size: int) -> tuple[Tensor, Any]:
        if self._has_one_mcs:
            return self._transmitter(batch_size)
        grids, bits = zip(*(sender(batch_size) for sender in self._senders), strict=True)
        return ops.concatenate(list(grids), 1), [own[:, 0] for own in bits]

    def _faded(self, grid: Tensor, no: Tensor) -> Tensor:
        return self._apply(grid, self._channels(ops.shape(grid)[0]), no)


class _Channels:
    """Draws the channels of all users."""

    def __init__(self, grid: Any, model: str, delay_spread: float, speed: float) -> None:
        self._grid, self._speed = grid, check_number("speed", speed, low=0)
        self._arrays = (
            AntennaArray(1, 1, "single", "V", "omni", _CARRIER_FREQUENCY),
            AntennaArray(1, 2, "dual", "cross", "38.901", _CARRIER_FREQUENCY),
        )
        self._cdl = None
        # A system-level model cannot change its batch size.
        self._cells: dict[int, UMi] = {}
        if check_choice("model", model, (*"ABCDE", "UMi")) != "UMi":
            spread = check_number("delay_spread", delay_spread, low=0)
            cdl = CDL(model, spread, _CARRIER_FREQUENCY, *self._arrays, "uplink", min_speed=speed)
            self._cdl = GenerateOFDMChannel(cdl, grid, normalize_channel=True)

    def __call__(self, batch_size: int) -> Tensor:
        num_users = self._grid.num_tx
        if self._cdl is not None:
            # A CDL model has one transmitter, so each user gets a draw of its own.
            h = self._cdl(batch_size * num_users)
            h = ops.reshape(h, (-1, num_users, 1, 4, 1, *h.shape[-2:]))
            return ops.transpose(h, (0, 2, 3, 1, 4, 5, 6))
        if batch_size not in self._cells:
            options = {"enable_pathloss": False, "enable_shadow_fading": False}
            self._cells[batch_size] = UMi(
                _CARRIER_FREQUENCY, "low", *self._arrays, "uplink", **options
            )
        cell = self._cells[batch_size]
        speeds = {"min_ut_velocity": self._speed, "max_ut_velocity": self._speed}
        cell.set_topology(*gen_single_sector_topology(batch_size, num_users, "umi", **speeds))
        return GenerateOFDMChannel(cell, self._grid, normalize_channel=True)(batch_size)


def _config(user: int, index: int, table: int, num_blocks: int, slot_number: int) -> nr.PUSCHConfig:
    pusch = nr.PUSCHConfig()
    pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, num_blocks
    pusch.carrier.slot_number = check_integer("slot_number", slot_number, 0, 19)
    pusch.dmrs.additional_position, pusch.dmrs.dmrs_port_set = 1, [(0, 2, 1, 3)[user]]
    pusch.tb.mcs_table = check_integer("mcs_table", table, 1, 4)
    pusch.tb.mcs_index = check_integer("mcs_index", index, 0, 28 - (table == 2))
    pusch.n_rnti = user + 1
    return pusch


def _for_each(name: str, value: Any, num_users: int) -> list[Any]:
    values = list(value) if isinstance(value, Sequence | np.ndarray) else [value] * num_users
    if len(values) != num_users:
        raise ValueError(f"{name} has {len(values)} entries, and num_users is {num_users}.")
    return values


def _each_with_its_own(hardware: Sequence[Stage], grid: Tensor) -> Tensor:
    return ops.concatenate([own(grid[:, user : user + 1]) for user, own in enumerate(hardware)], 1)
