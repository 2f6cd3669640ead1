"""The classical rivals of the diffusion detector."""

from typing import Any

import numpy as np

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._constellation import nearest_points
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._amplifier import IS_CURVE, IS_IMAGE
from sionna_diffusion.ofdm._detection._base import NUM_SYMBOLS, GridDetector
from sionna_diffusion.ofdm._detection._fit import Seen
from sionna_diffusion.ofdm._detection._slots import Link

#: Whether each method models an amplifier, and IQ imbalance.
_METHODS = {
    "noise": (False, False),
    "points": (False, False),
    "widely_linear": (False, True),
    "cancellation": (True, False),
    "joint": (True, True),
}


@register
class FittedDetector(GridDetector):
    """A detector with a classical remedy for the hardware, fitted to a link by least squares.

    Every method estimates the channel and the noise anew from its decisions, as
    `DiffusionDetector` does, but with sparse Bayesian learning in place of the network. The
    hardware's model stays as it was fitted.

    Parameters
    ----------
    resource_grid, stream_management, constellation_type, num_bits_per_symbol, constellation, \
hard_out, dft_spread, num_iterations, oversampling
        As for `DiffusionDetector`.
    method : str
        ``"noise"`` counts the distortion as noise. ``"points"`` also moves each point to where it
        arrives on average. ``"widely_linear"`` removes the image that IQ imbalance puts on the
        mirrored subcarrier. ``"cancellation"`` sends hard decisions through a fitted
        amplifier with memory, subtracts their distortion, and repeats. ``"joint"``
        cancels the amplifier's distortion and the image together.

    Input
    -----
    y, h_hat, err_var, no, prior : as for `DiffusionDetector`

    Output
    ------
    llr : [..., num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol]
    """

    _UNTRAINED = "it counts all distortion as noise. Call fit_link."

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        *,
        method: str = "cancellation",
        dft_spread: bool = False,
        num_iterations: int = 6,
        oversampling: int = 4,
        **kwargs: Any,
    ) -> None:
        symbols = constellation_type, num_bits_per_symbol, constellation, hard_out, dft_spread
        super().__init__(
            resource_grid, stream_management, *symbols, num_iterations, oversampling, **kwargs
        )
        self.method = check_choice("method", method, _METHODS)
        amplifier, image = _METHODS[method]
        self._offsets = self._add_constant("offsets", np.zeros((self._alphabet.num_points, 2)))
        offsets = self._offsets if method == "points" else None
        self._build_loop(None, amplifier & IS_CURVE | image & IS_IMAGE, offsets)

    def fit_link(
        self,
        link: Link,
        snr_db: Any = (5.0, 30.0),
        *,
        num_symbols: int = NUM_SYMBOLS,
        batch_size: int | None = None,
    ) -> None:
        """Fits to a link from scratch. The arguments are those of `DiffusionDetector.fit_link`."""
        twin, seen, _ = self._fit(link, snr_db, num_symbols, batch_size)
        if self.method == "points":
            twin._offsets.assign(twin._mean_errors(seen))
        self.set_weights(twin.get_weights())

    def _mean_errors(self, seen: list[Seen]) -> np.ndarray:
        """``[num_points, 2]``: how far each point arrives from its place, on average."""
        symbols, to_data = self._loop.symbols, self._layout.to_data
        points = self._alphabet.to_numpy()[0]
        sums, totals = np.zeros(len(points), complex), np.full(len(points), 1.0)
        for x, view in seen:
            sent = symbols.despread(Gaussian(x, 0 * x.real + 1e-6), None).mean.map(to_data).numpy()
            mean, variance = symbols.despread(view, None)
            weights = 1 / (to_numpy(to_data(variance)) + 0.01)
            indices = nearest_points(points, sent)[0]
            np.add.at(sums, indices, weights * (mean.map(to_data).numpy() - sent))
            np.add.at(totals, indices, weights)
        return np.stack([sums.real, sums.imag], -1) / totals[:, None]
