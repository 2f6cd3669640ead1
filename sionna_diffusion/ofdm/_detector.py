"""The diffusion detector: LLRs for an OFDM link whose hardware it learns."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._training import check_training
from sionna_diffusion.ofdm._base import NUM_SYMBOLS, GridDetector
from sionna_diffusion.ofdm._chain import Chain, State
from sionna_diffusion.ofdm._distortion_fit import refine
from sionna_diffusion.ofdm._front_end import Equalized
from sionna_diffusion.ofdm._gate import Gate
from sionna_diffusion.ofdm._gate_fit import fit_gate
from sionna_diffusion.ofdm._known_link import link_around
from sionna_diffusion.ofdm._slots import Link


@register
class DiffusionDetector(GridDetector):
    """Replaces Sionna's ``LinearDetector`` on OFDM links whose hardware distorts the signal.

    After Sionna's LMMSE equalizer, it alternates between two denoisers. One works on the
    subcarriers, where each value is a constellation point. The other works on the time signal,
    where the distortion is a function of each sample. Each iteration removes more of the
    distortion, and so lowers the noise level of the next. Until it is trained, it equals
    ``LinearDetector("lmmse", "bit", "app", ...)``.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``, with at most 32 streams in all
    stream_management : Sionna ``StreamManagement``
    constellation_type : "qam" or "pam"
    num_bits_per_symbol : int, at most 12
    constellation : Sionna ``Constellation`` or [2^num_bits_per_symbol] complex points
        Give this in place of ``constellation_type`` and ``num_bits_per_symbol``.
    hard_out : bool
        Return bits rather than LLRs.
    dft_spread : bool
        The transmitters spread their symbols with `DFTPrecoder`, and the detector undoes that.
    num_iterations : int
        How often each of the two denoisers runs.
    oversampling : int
        The sample rate at which the distortion is modelled, as a multiple of the grid's bandwidth.

    Input
    -----
    y : [..., num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
    h_hat : [..., num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols, \
num_effective_subcarriers], complex
    err_var : real, broadcastable to ``h_hat``
    no : float, or aligned with the axes of ``y`` up to ``num_rx_ant``
        Variance of the noise alone.
    prior : LLRs shaped like the output, optional keyword
        Prior knowledge of the bits, such as a decoder's LLRs. The output includes the prior, as
        that of Sionna's ``Demapper`` does.

    Output
    ------
    llr : [..., num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol]

    Examples
    --------
    >>> link = sd.ofdm.PUSCHLink(sd.RappAmplifier(3.0))
    >>> detector = sd.DiffusionDetector.from_pretrained("pusch-64qam")
    >>> bits, decoded = link.simulate(detector, batch_size=1, snr_db=20.0)
    >>> bool(keras.ops.all(bits == decoded))
    True
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        *,
        dft_spread: bool = False,
        num_iterations: int = 6,
        oversampling: int = 4,
        **kwargs: Any,
    ) -> None:
        symbols = constellation_type, num_bits_per_symbol, constellation, hard_out, dft_spread
        super().__init__(
            resource_grid, stream_management, *symbols, num_iterations, oversampling, **kwargs
        )
        self._gate = Gate(self._grid, trainable=self.trainable)

    def fit_link(
        self,
        link: Link,
        snr_db: Any = (5.0, 30.0),
        *,
        num_symbols: int = NUM_SYMBOLS,
        batch_size: int | None = None,
        num_steps: int = 600,
        learning_rate: float = 1e-2,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        verbose: bool = True,
    ) -> History:
        """Trains from scratch by sending random symbols through a link. It needs no gradient.

        Parameters
        ----------
        link : callable ``(x, no) -> (y, h_hat, err_var)``
            Gets symbols ``[batch_size, num_tx, num_streams_per_tx, num_data_symbols]`` and a
            scalar ``no``, both tensors. It maps them to the grid, and runs the hardware, the
            channel and the channel estimator.
        snr_db : (float, float)
            Range of ``1 / no`` to learn.
        num_symbols : int
            Symbols to send in all, in at least 32 calls.
        batch_size : int, optional
            Slots in each call of the link.
        num_steps : int
            Steps in each of four training runs: one for the model of the distortion, and three for
            the network. The first run takes twice as many for transmitters with several streams.
        learning_rate : float
            The learning rate of the network.
        callbacks : Keras callbacks, used in each of the four runs
        verbose : bool
            Show progress bars.

        Returns
        -------
        history : dict
            The mean loss of every 100 steps: the cross-entropy of a bit under ``"loss"``, and the
            weighted error of the modelled distortion under ``"distortion"``.
        """
        check_training(num_steps, learning_rate)
        options: dict[str, Any] = {"callbacks": callbacks, "verbose": verbose}
        twin, calls, identification = self._observe(link, snr_db, num_symbols, batch_size)
        model = twin._model
        identification.fit_closed_form(amplifier=True, image=True)
        model.distortion.trainable = True
        # Finding a precoder between the layers and their amplifiers takes longer.
        count = num_steps * min(self._grid.streams_per_tx, 2)
        refined = refine(model.distortion, identification.rows(), count, **options)
        model.distortion.trainable = False
        identification.fit_remainder()
        known = [(e, call.indices) for e, call in zip(identification.equalized, calls, strict=True)]
        options |= {"num_steps": num_steps, "learning_rate": learning_rate}
        history = fit_gate(model, twin._symbols, twin._gate, known, self.num_iterations, **options)
        self.set_weights(twin.get_weights())
        return history | {"distortion": refined["loss"]}

    def fit_hardware(
        self,
        hardware: Callable[[Tensor], Tensor],
        channel_estimator: Any,
        snr_db: Any = (5.0, 35.0),
        **options: Any,
    ) -> History:
        """Trains for transmitter hardware that you know. It needs no link, channel or data.

        Parameters
        ----------
        hardware : `OFDMHardware`, or any function from the streams' grid to the sent grid
        channel_estimator : the receiver's estimator, called with ``(y, no)``, or ``"perfect"``
            It decides how distorted pilots enter ``h_hat``.

        The other arguments and the result are those of `fit_link`.
        """
        link = link_around(self._grid, hardware, channel_estimator, self.dft_spread)
        return self.fit_link(link, snr_db, **options)

    def _detect(self, slots: Equalized, prior: Tensor) -> Tensor:
        chain = Chain(self._model, self._symbols, self._gate, slots, prior)

        def step(packed: Tensor, _: Tensor) -> Tensor:
            return chain.step(State.unpack(packed))[0].packed()

        turns = ops.zeros((self.num_iterations,))
        value, variance, _ = State.unpack(backend.repeat(step, chain.start().packed(), turns))
        return self._symbols.llrs_of_grid(value, variance, prior)
