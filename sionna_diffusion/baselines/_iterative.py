"""The classical rival of the joint receiver: iterative detection and decoding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from sionna.phy import config
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import MMSEPICDetector

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._loops import dropping_done
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._transport import Decoding
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._symbols import Points, Symbols
from sionna_diffusion.ofdm._live_pilots import LivePilots


class _Round(NamedTuple):
    y: Tensor
    h_hat: Tensor
    err_var: Tensor
    #: The decoder's extrinsic LLRs and the posterior ones, ``[batch, bits, streams, ...]``.
    prior: Tensor
    posterior: Tensor
    decoding: Decoding


@isolated_class
class IterativeReceiver:
    """Sionna's MMSE-PIC detector in turn with the decoder of `JointReceiver`.

    Given the transmitters' hardware, it also sends the decoder's soft symbols through that,
    subtracts their distortion from data and pilots, and estimates the channel from those pilots
    again. It cannot be compiled as a whole.

    Parameters
    ----------
    transmitter : Sionna ``PUSCHTransmitter``
    channel_estimator : callable ``(y, no) -> (h_hat, err_var)``
        Such as `KroneckerLMMSE`, or Sionna's ``PUSCHLSChannelEstimator``.
    hardware : `OFDMHardware`, or a function from the transmitter's grid to the sent one, optional
    num_rounds, num_iter : int
        As for `JointReceiver`.
    graph_mode : None, "graph" or "xla"
        How to compile Sionna's detector, which takes most of the time.

    Input
    -----
    y : [batch, 1, num_rx_ant, num_ofdm_symbols, num_subcarriers], complex
    no : float

    Output
    ------
    bits : [batch, num_tx, tb_size]

    Examples
    --------
    >>> link = sd.ofdm.PUSCHLink(sd.RappAmplifier(3.0), num_resource_blocks=2)
    >>> known = link.transmitter, link.channel_estimator, link.hardware
    >>> rival = sd.baselines.IterativeReceiver(*known)
    >>> bits, y, no = link.send(batch_size=1, snr_db=20.0)
    >>> bool(keras.ops.all(rival(y, no) == bits))
    True
    """

    def __init__(
        self,
        transmitter: Any,
        channel_estimator: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
        hardware: Callable[[Tensor], Tensor] | None = None,
        *,
        num_rounds: int = 10,
        num_iter: int = 12,
        graph_mode: str | None = None,
    ) -> None:
        uplink, self._precision = Uplink(transmitter), config.precision
        if not uplink.description["is_stacked"] or not callable(channel_estimator):
            raise ValueError(
                "IterativeReceiver takes a Sionna PUSCHTransmitter, and a channel_estimator that "
                "is called with (y, no)."
            )
        self.num_rounds = check_integer("num_rounds", num_rounds)
        self.num_iter = check_integer("num_iter", num_iter)
        self._estimator, self._hardware = channel_estimator, hardware
        grid, form = transmitter.resource_grid, uplink.formats[0]
        self._live = LivePilots(grid, self._precision)
        self._layout = layout = Layout(self._live.first, self._precision)
        self._num_bits, self._users = form.num_bits_per_symbol, (len(uplink.users), form.num_layers)
        (self._transport,) = uplink.transports(self._precision)
        self._decode = backend.as_graph(self._decoded, 2)
        streams = StreamManagement(np.ones((1, self._users[0]), int), form.num_layers)
        detector = MMSEPICDetector("bit", "app", grid, streams, 1, "qam", self._num_bits)
        check_choice("graph_mode", graph_mode, (None, "graph", "xla"))
        self._detector = backend.compile_function(detector, graph_mode)
        alphabet = Alphabet.from_arguments("qam", self._num_bits, None, self._precision)
        self._symbols = Symbols(layout, [Points(layout, layout.num_streams, alphabet, True)])
        precoder = block_diag(*uplink.precoders)
        self._precoder, self._inverse = map(layout.complex, (precoder, np.linalg.pinv(precoder)))
        if hardware is not None:
            self._gain, self._power = self._bussgang(alphabet.to_numpy()[0])

    def __call__(self, y: Tensor, no: Any) -> Tensor:
        y, layout = to_tensor("y", y, self._precision), self._layout
        turns = self._live.turns()
        self._pilots = layout.pilots if turns is None else layout.pilots * turns
        no = layout.constant(check_number("no", to_numpy(no).item(), low=0))
        zeros = layout.constant(np.zeros((y.shape[0], self._num_bits, *layout.shape)))
        first = _Round(
            y, *self._estimate(y, no), zeros, zeros, self._transport.start(zeros[:, 0, 0, 0, 0])
        )
        with backend.no_gradients():
            return dropping_done(lambda last: self._round(last, no), first, self.num_rounds)

    def _round(self, last: _Round, no: Tensor) -> tuple[_Round, Tensor, Tensor]:
        layout, (y, h_hat, err_var) = self._layout, last[:3]
        left = err_var
        if self._hardware is not None:
            distortion = self._distortion(last.posterior)
            added = Split.of(h_hat) * distortion.mean
            y = y - added.map(ops.sum, (3, 4)).joined()
            h_hat, err_var = self._estimate(y, no)
            # Sionna spreads this over the antennas, where distortion adds up coherently.
            left = err_var + distortion.variance * ops.sum(Split.of(h_hat).abs2(), 2, keepdims=True)
        prior = ops.reshape(
            ops.transpose(layout.to_data(last.prior), (0, 2, 3, 1)), (y.shape[0], *self._users, -1)
        )
        # One slot at a time, since slots leave the batch and a new size would compile anew.
        llrs = backend.map_chunks(
            lambda *slot: self._detector(*slot, no), [y, h_hat, prior, left], 1
        )
        llrs = ops.reshape(llrs, (-1, layout.num_streams, layout.num_data, self._num_bits))
        llrs = layout.to_grid(ops.transpose(llrs, (0, 3, 1, 2)))
        decoding, prior, bits = self._decode(llrs, last.decoding)
        following = _Round(last.y, h_hat, err_var, prior, prior + llrs, decoding)
        return following, bits, ops.all(decoding.is_fixed, 0)

    def _decoded(self, llrs: Tensor, decoding: Decoding) -> tuple[Decoding, Tensor, Tensor]:
        rows = ops.reshape(llrs, (-1, self._num_bits * self._layout.is_data.size))
        decoding, prior = self._transport(rows, decoding, self.num_iter)
        bits = self._transport.blocks(decoding.posterior)[0]
        return decoding, ops.reshape(prior, ops.shape(llrs)), bits

    def _estimate(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        h_hat, err_var = self._estimator(y, no)
        return h_hat, ops.broadcast_to(err_var, ops.shape(h_hat))

    def _distortion(self, llrs: Tensor) -> Gaussian:
        """That of the soft symbols, and what their errors leave of it, shaped as ``h_hat`` is."""
        zeros = 0 * llrs[:, 0]
        x = self._symbols(Gaussian(Split(zeros, zeros), zeros + 1e9), self._pilots, (llrs,))
        mean = self._sent(x.mean) * self._gain - x.mean
        unknown = ops.mean(x.variance, 3, keepdims=True)
        # Weak soft symbols meet a higher gain, which is no distortion.
        own = mean.dot(x.mean, 3).scaled(
            unknown**0.25 / (ops.sum(x.mean.abs2(), 3, keepdims=True) + 1e-6)
        )
        variance = self._power * (1 - ops.relu(1 - unknown) ** 3)
        shape = -1, 1, 1, *self._users, self._layout.num_symbols
        return Gaussian(
            (mean - x.mean * own).map(ops.reshape, (*shape, self._layout.num_subcarriers)),
            ops.reshape(variance, (*shape, 1)),
        )

    def _sent(self, x: Split) -> Split:
        """The streams behind the precoder and the hardware."""
        assert self._hardware is not None
        count, grid = x.shape[0], self._layout.shape[1:]
        ports = self._precoder.matmul(x.map(ops.reshape, (count, x.shape[1], -1)))
        sent = self._hardware(ops.reshape(ports.joined(), (count, self._users[0], -1, *grid)))
        sent = self._inverse.matmul(Split.of(ops.reshape(sent, ports.shape)))
        return sent.map(ops.reshape, x.shape)

    def _bussgang(self, points: np.ndarray) -> tuple[Split, Tensor]:
        """The inverse of each stream's mean gain, and the power of its distortion."""
        layout = self._layout
        shape = -(-(2**15) // layout.num_data), *layout.shape
        x = np.random.default_rng(0).choice(points, shape) * layout.is_data + layout.pilots.numpy()
        sent, axes = self._sent(layout.complex(x)).numpy(), (0, 2, 3)
        gain = np.sum(np.abs(x) ** 2, axes, keepdims=True) / np.sum(
            sent * x.conj(), axes, keepdims=True
        )
        power = np.mean(np.abs(sent * gain - x) ** 2, axes, keepdims=True)
        return layout.complex(gain), layout.constant(power)
