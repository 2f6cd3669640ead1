"""The diffusion detector: LLRs for an OFDM link whose hardware it finds out."""

from collections.abc import Callable
from typing import Any

from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.ofdm._detection._base import NUM_SYMBOLS, GridDetector
from sionna_diffusion.ofdm._detection._known_link import link_around
from sionna_diffusion.ofdm._detection._slots import Link
from sionna_diffusion.ofdm._estimation._shipped import shipped_network


@register
class DiffusionDetector(GridDetector):
    """Replaces Sionna's ``LinearDetector``, and finds the hardware and a better channel estimate.

    It is the loop of `JointReceiver` without the code, and needs no fit. Each iteration estimates
    the symbols, and from them the transmitters' distortion, the noise and the channel. That lowers
    the noise level of the next iteration, as in a diffusion sampler, but no noise is ever added.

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
        How often each denoiser runs.
    oversampling : int
        The sample rate at which the distortion is modelled, as a multiple of the grid's bandwidth.

    Input
    -----
    y : [..., num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
    h_hat : [..., num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols, \
num_effective_subcarriers], complex
    err_var : real, broadcastable to ``h_hat``
    no : float, or aligned with the axes of ``y`` up to ``num_rx_ant``
        Variance of the noise alone. More noise, and interference, are found in the slot.
    prior : LLRs shaped like the output, optional keyword
        Prior knowledge of the bits, such as a decoder's LLRs. The output includes the prior, as
        that of Sionna's ``Demapper`` does.

    Output
    ------
    llr : [..., num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol]

    Examples
    --------
    >>> link = sd.ofdm.PUSCHLink(sd.RappAmplifier(3.0))
    >>> detector = sd.DiffusionDetector(link.resource_grid, link.stream_management, "qam", 6)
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
        self._build_loop(shipped_network(self), None)

    def fit_link(
        self,
        link: Link,
        snr_db: Any = (5.0, 30.0),
        *,
        num_symbols: int = NUM_SYMBOLS,
        batch_size: int | None = None,
        num_steps: int = 8,
        verbose: bool = True,
    ) -> History:
        """Fits a prior over the hardware, by sending random symbols through a link.

        The prior holds each amplifier's distortion and the precoder before it. A slot that shows
        other hardware overrides it. The fit starts from scratch, and needs no gradient.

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
            The most iterations on each call's slots. They stop once the error no longer falls.
        verbose : bool
            Show a progress bar.

        Returns
        -------
        history : dict
            Under ``"loss"``, the squared error that the model leaves in each call of the link.
        """
        options = {"num_steps": check_integer("num_steps", num_steps), "verbose": verbose}
        twin, _, losses = self._fit(link, snr_db, num_symbols, batch_size, **options)
        self.set_weights(twin.get_weights())
        return {"loss": losses}

    def fit_hardware(
        self,
        hardware: Callable[[Tensor], Tensor],
        channel_estimator: Any,
        snr_db: Any = (5.0, 35.0),
        **options: Any,
    ) -> History:
        """Fits the prior to transmitter hardware that you know. It needs no link, channel or data.

        Parameters
        ----------
        hardware : `OFDMHardware`, or any function from the streams' grid to the sent grid
        channel_estimator : the receiver's estimator, called with ``(y, no)``, or ``"perfect"``

        The other arguments and the result are those of `fit_link`.
        """
        link = link_around(self._cells, hardware, channel_estimator, self.dft_spread)
        return self.fit_link(link, snr_db, **options)

    def _warn_outside_training(self, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> None:
        """It needs no fit, and a fit holds at every SNR."""
