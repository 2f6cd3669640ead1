"""The joint receiver: the loop over channel, hardware and constellation, with the code in it."""

import functools
import math
from typing import Any, NamedTuple

import keras
import numpy as np
from scipy.linalg import block_diag

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._loops import dropping_done, until_done
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_indices
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._transport import Decoding
from sionna_diffusion.nr._arguments import Arguments
from sionna_diffusion.nr._dmrs import DMRS
from sionna_diffusion.nr._findings import Findings, Reader
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._acquisition import Acquisition
from sionna_diffusion.ofdm._detection._amplifier import TERMS
from sionna_diffusion.ofdm._detection._channel import ChannelDenoiser
from sionna_diffusion.ofdm._detection._hardware import HardwareDenoiser, Prior, ports_of
from sionna_diffusion.ofdm._detection._inputs import chunk_size, scaled_slot
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._loop import Loop, Slot, State
from sionna_diffusion.ofdm._detection._symbols import LLRs
from sionna_diffusion.ofdm._estimation._shipped import shipped_network

_OVERSAMPLING = 2
#: In a graph no slot can leave its chunk, so chunks are this much smaller there.
_GRAPH_SHARE = 16
#: A slot is given up once its expected errors have not moved by this share in so many rounds. A
#: rise counts too: a dense constellation hides distortion, so the first rounds are too sure.
_CHANGE, _PATIENCE = 0.02, 2


class _Round(NamedTuple):
    """All that one round hands to the next."""

    slot: Slot
    scale: Tensor
    state: State
    #: For each run of users: the detector's LLRs, the decoder's, and the decoder's state.
    llrs: LLRs
    prior: LLRs
    decodings: tuple[Decoding, ...]
    count: Tensor
    #: The error rate that the decoder expected when that last moved, and in which round.
    errors: Tensor
    moved: Tensor


@register
class JointReceiver(Block):
    """Replaces Sionna's ``PUSCHReceiver``, and finds channel, hardware and bits together.

    It needs no training. In each round the channel estimator, a model of the transmitters'
    hardware, the detector and the LDPC decoder pass means and variances to each other. A slot
    stops once all its code blocks hold, or once two rounds have changed nothing.

    Parameters
    ----------
    transmitter : ``PUSCHTransmitter``, `nr.UplinkTransmitter`, or a ``PUSCHConfig`` for each user
        Configs may differ in their MCS, layers and precoders, and their ``n_start_bwp`` shifts
        the DMRS. There are at most 32 layers in all.
    return_tb_crc_status : bool
    input_domain, l_min : "freq" or "time", and int
        As for Sionna's receiver.
    num_rounds, num_iter : int
        The most rounds, and the most iterations of the decoder in each.
    channel_prior : "learned" or "plain"
        The network of the shipped channel estimator, or sparse Bayesian learning.
    models_hardware : bool
        With False, the transmitters' amplifiers and mixers are taken to be ideal.

    Input
    -----
    y : [..., 1, num_rx_ant, num_ofdm_symbols, num_subcarriers], complex, at any scale
        It has 1 to 64 antennas. In the time domain, samples replace the last two axes.
    no : float, or aligned with the axes of ``y`` up to ``num_rx_ant``, optional
        The least noise variance. More noise, and interference, are found in the slot.
    h : [..., 1, num_rx_ant, num_tx, num_antenna_ports, num_ofdm_symbols, num_subcarriers], optional
        The true channel, to measure what its estimation costs.
    slot_number : int, or one for each slot, optional keyword
        By default that of the configs. A tensor does not make a compiled function compile anew.

    Output
    ------
    bits : [..., num_tx, tb_size]
        From a list of configs, a list with ``[..., tb_size]`` for each user.
    crc_ok : [..., num_tx], bool, or such a list; only with ``return_tb_crc_status``

    Examples
    --------
    >>> from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
    >>> transmitter = PUSCHTransmitter(PUSCHConfig())
    >>> x, bits = transmitter(2)
    >>> y = sd.OFDMHardware(transmitter.resource_grid, sd.RappAmplifier(3.0))(x)
    >>> bool(keras.ops.all(sd.JointReceiver(transmitter)(y) == bits))
    True
    """

    _FORMAT_VERSION = 2

    def __init__(
        self,
        transmitter: Any,
        *,
        return_tb_crc_status: bool = False,
        input_domain: str = "freq",
        l_min: int | None = None,
        num_rounds: int = 10,
        num_iter: int = 12,
        channel_prior: str = "learned",
        models_hardware: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        name = "return_tb_crc_status"
        self.return_tb_crc_status = check_choice(name, return_tb_crc_status, (False, True))
        self.input_domain, self.l_min = input_domain, l_min
        self.num_rounds = check_integer("num_rounds", num_rounds)
        self.num_iter = check_integer("num_iter", num_iter)
        self.channel_prior = check_choice("channel_prior", channel_prior, ("learned", "plain"))
        self.models_hardware = check_choice("models_hardware", models_hardware, (False, True))
        self._uplink = uplink = Uplink.of(transmitter)
        self._layout = layout = Layout(uplink.grid(uplink.covers), self.precision)
        self._arguments = Arguments(uplink, layout, input_domain, l_min)
        self._transports = tuple(uplink.transports(self.precision))
        self._orders = tuple(
            to_indices(uplink.places(form, len(users)).ravel()) for form, users in uplink.runs()
        )

        network = shipped_network(self) if channel_prior == "learned" else None
        ports = [ports_of(precoder) for precoder in uplink.precoders]
        symbols, hardware = uplink.symbols(layout), _hardware(layout, ports, models_hardware)
        self._loop = Loop(layout, symbols, hardware, ChannelDenoiser(layout, network))
        self._acquisition = Acquisition(layout, network, not uplink.is_spread, uplink.families)
        self._dmrs = DMRS(uplink, layout)
        self._reader = Reader(uplink, layout, [len(rows) for rows in ports])
        self._start = backend.as_graph(self._first_round, 4)
        self._next = backend.as_graph(self._round)
        self._results = backend.as_graph(self._decoded), backend.as_graph(self._found)

    def call(
        self, y: Tensor, no: Tensor = None, h: Tensor = None, *, slot_number: Any = None
    ) -> Any:
        bits, crc_ok = self._receive(y, no, h, slot_number, False)
        return (bits, crc_ok) if self.return_tb_crc_status else bits

    def analyze(
        self, y: Tensor, no: Tensor = None, h: Tensor = None, *, slot_number: Any = None
    ) -> Findings:
        """Decodes as a call does, and returns the `Findings`: also the channel and the hardware."""
        (y, no, h), _ = self._convert_inputs((y, no, h), {})
        return Findings(*self._receive(y, no, h, slot_number, True))

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Any:
        """The transport blocks, and the CRC status if it is returned."""
        leading, formats = y.shape[: -self._arguments.rank], self._uplink.formats
        if self._uplink.description["is_stacked"]:
            bits = keras.KerasTensor((*leading, len(formats), formats[0].tb_size), self._rdtype)
            crc_ok = keras.KerasTensor((*leading, len(formats)), "bool")
        else:
            bits = [keras.KerasTensor((*leading, form.tb_size), self._rdtype) for form in formats]
            crc_ok = [keras.KerasTensor(leading, "bool") for _ in formats]
        return (bits, crc_ok) if self.return_tb_crc_status else bits

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a description of the users' slots."""
        slot = self._uplink.description | {"slot_number": self._uplink.slot_number()}
        return self._config(transmitter=slot)

    def _convert(self, name: str, value: Any) -> Tensor:
        return None if name == "no" and value is None else super()._convert(name, value)

    # When to stop depends on the values, which PyTorch's graphs cannot hold.
    @backend.untraced
    def _receive(
        self, y: Tensor, no: Tensor, h: Tensor, slot_number: Any, in_full: bool
    ) -> list[Any]:
        inputs = self._arguments(y, no, h, slot_number)
        size = chunk_size(self._layout.shape, inputs[0].shape[1])
        size = size if backend.is_eager() else -(-size // _GRAPH_SHARE)
        run = functools.partial(self._run, self._results[in_full])
        users, shared = backend.map_chunks(run, inputs, size)
        users = [(self._payload(user, bits), *rest) for user, (bits, *rest) in enumerate(users)]
        return self._arguments.outputs(y, users, shared)

    def _payload(self, user: int, bits: Tensor) -> Tensor:
        if (shaper := self._uplink.shapers[user]) is None:
            return bits
        unmatch = functools.partial(shaper.unmatch, self._uplink.users[user]["scrambling"])
        return backend.on_host(unmatch, bits, [shaper.frame.form.tb_size], self._rdtype)

    def _run(self, result: Any, *inputs: Any) -> Any:
        def step(last: _Round) -> tuple[_Round, Any, Tensor]:
            following, is_done = self._next(last)
            return following, result(following), is_done

        first = self._start(*inputs)
        if backend.is_eager():
            return dropping_done(step, first, self.num_rounds)
        return until_done(step, first, result(first), first.count > 0, self.num_rounds)[1]

    def _first_round(self, y: Split, no: Tensor, h: Split, slot_numbers: Tensor) -> _Round:
        given = None if h is None else Gaussian(h, ops.zeros_like(h.real))
        least = ops.zeros_like(y.real[:, :, 0, 0]) if no is None else no
        slot, scale = scaled_slot(y, least, self._dmrs(slot_numbers), given)
        state, zeros = self._acquisition(self._loop, slot, no is not None), 0 * slot.no
        shapes = [
            (p.num_bits, p.num_streams, *self._layout.shape[1:]) for p in self._loop.symbols.points
        ]
        prior = tuple(ops.zeros((ops.shape(zeros)[0], *shape), self._rdtype) for shape in shapes)
        decodings = tuple(transport.start(zeros) for transport in self._transports)
        return _Round(slot, scale, state, prior, prior, decodings, zeros, zeros + 1, zeros)

    def _round(self, last: _Round) -> tuple[_Round, Tensor]:
        state = self._loop.step(last.slot, last.state, last.prior)
        llrs = self._loop.symbols.llrs(state.noisy, last.prior)
        prior, decodings = [], []
        for transport, own, decoding in zip(self._transports, llrs, last.decodings, strict=True):
            rows = ops.reshape(own, (-1, math.prod(own.shape[1:])))
            decoding, extrinsic = transport(rows, decoding, self.num_iter)
            prior.append(ops.reshape(extrinsic, (-1, *own.shape[1:])))
            decodings.append(decoding)
        count, errors = last.count + 1, sum(map(_expected_errors, llrs, prior))
        moves = ops.abs(errors - last.errors) > _CHANGE * last.errors
        errors, moved = ops.where(moves, errors, last.errors), ops.where(moves, count, last.moved)
        holds = ops.all(ops.concatenate([decoding.is_fixed for decoding in decodings], 0), 0)
        found = state, llrs, tuple(prior), tuple(decodings), count, errors, moved
        return _Round(last.slot, last.scale, *found), holds | (count - moved >= _PATIENCE)

    def _decoded(self, last: _Round) -> tuple[Any, Any]:
        """For each user a tuple of outputs, and the outputs of the slot as a whole."""
        users = []
        for transport, decoding in zip(self._transports, last.decodings, strict=True):
            bits, crc_ok = transport.blocks(decoding.posterior)
            users += [(bits[:, user], crc_ok[:, user]) for user in range(transport.num_users)]
        return tuple(users), ()

    def _found(self, last: _Round) -> tuple[Any, Any]:
        llrs = []
        for transport, order, own in zip(self._transports, self._orders, last.llrs, strict=True):
            rows = backend.take(ops.reshape(own, (-1, math.prod(own.shape[1:]))), order, -1)
            llrs += ops.split(rows, transport.num_users, 1)
        users = [
            (*decoded, llrs[user], *self._reader(last.state, last.scale, user))
            for user, decoded in enumerate(self._decoded(last)[0])
        ]
        no = last.state.noise.level[:, 0, 0, 0, 0] * ops.mean(ops.square(last.scale), (1, 2, 3))
        return tuple(users), (no, ops.cast(last.count, "int32"))


def _hardware(layout: Layout, ports: list[np.ndarray], adapts: bool) -> HardwareDenoiser:
    """Its prior is ideal hardware behind each user's precoder."""
    precoder = block_diag(*ports)
    prior = Prior(layout.complex(precoder), layout.complex(np.zeros((len(precoder), len(TERMS)))))
    return HardwareDenoiser(layout, _OVERSAMPLING, lambda: prior, adapts)


def _expected_errors(llrs: Tensor, prior: Tensor) -> Tensor:
    """Of each slot's bits. The pilots' places have a prior of 0, and add nothing."""
    is_data = ops.cast(ops.abs(prior) > 0, prior.dtype)
    return ops.mean(ops.sigmoid(-ops.abs(llrs + prior)) * is_data, (1, 2, 3, 4))
