"""The classical rivals of the diffusion detector."""

from typing import Any

import numpy as np
from keras import ops

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._base import NUM_SYMBOLS, GridDetector
from sionna_diffusion.ofdm._front_end import Equalized
from sionna_diffusion.ofdm._slots import Link
from sionna_diffusion.receivers._gaussian_fit import fit_gaussians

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
    """Sionna's LMMSE detector with a classical remedy for the hardware, fitted by least squares.

    Every method corrects the distorted pilots as `DiffusionDetector` does, and fits the variance
    of what it leaves.

    Parameters
    ----------
    resource_grid, stream_management, constellation_type, num_bits_per_symbol, constellation, \
hard_out, dft_spread, num_iterations, oversampling
        As for `DiffusionDetector`.
    method : str
        ``"noise"`` counts the distortion as noise. ``"points"`` also moves each point to where it
        arrives on average. ``"widely_linear"`` removes the image that IQ imbalance puts on the
        mirrored subcarrier. ``"cancellation"`` sends hard decisions through a polynomial
        amplifier of order 7 with memory, subtracts their distortion, and repeats. ``"joint"``
        cancels the amplifier's distortion and the image together.

    Input
    -----
    y, h_hat, err_var, no, prior : as for `DiffusionDetector`

    Output
    ------
    llr : [..., num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol]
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
        law = np.tile([[0.0], [1.0]], (self._grid.num_streams, 1, 1))
        self._variance_law = self._add_constant("variance_law", law)
        self._offsets = self._add_constant("offsets", np.zeros((self._alphabet.num_points, 2)))
        if method == "points":
            self._symbols = self._make_symbols(self._offsets)

    def fit_link(
        self,
        link: Link,
        snr_db: Any = (5.0, 30.0),
        *,
        num_symbols: int = NUM_SYMBOLS,
        batch_size: int | None = None,
    ) -> None:
        """Fits to a link from scratch. The arguments are those of `DiffusionDetector.fit_link`."""
        twin, calls, identification = self._observe(link, snr_db, num_symbols, batch_size)
        identification.fit_closed_form(*_METHODS[self.method])
        identification.fit_remainder()

        @backend.as_graph
        def clean(packed: Tensor) -> tuple[Tensor, Tensor]:
            value, variance = twin._clean(Equalized.unpack(packed), None)
            return value.joined(), variance

        # The variance has two parameters, for which some of the slow cancellations suffice.
        count = -(-len(calls[0].indices) // (8 if _METHODS[self.method][0] else 1))
        with backend.no_gradients():
            cleaned = [clean(slots[:count]) for slots in identification.equalized]
        r, variance = (np.concatenate([to_numpy(pair[i]) for pair in cleaned]) for i in range(2))
        indices, points = (
            np.concatenate([c.indices[:count] for c in calls]),
            self._alphabet.to_numpy()[0],
        )
        by_stream = (np.swapaxes(a, 0, 1).reshape(a.shape[1], -1) for a in (indices, r, variance))
        fits = [
            fit_gaussians(points, sent, values, no, linear=self.method != "points")
            for sent, values, no in zip(*by_stream, strict=True)
        ]
        twin._variance_law.assign(np.array([[[f.distortion], [f.noise_gain]] for f in fits]))
        offsets = np.mean([fit.centroids for fit in fits], 0) - points
        twin._offsets.assign(np.stack([offsets.real, offsets.imag], -1))
        self.set_weights(twin.get_weights())

    def _detect(self, slots: Equalized, prior: Tensor) -> Tensor:
        value, variance = self._clean(slots, prior)
        law = ops.cast(self._variance_law, self._rdtype)
        return self._symbols.llrs(value, law[:, 0] + law[:, 1] * variance, prior)

    def _clean(self, slots: Equalized, prior: Tensor) -> tuple[Split, Tensor]:
        """The noisy symbols in data order, and their variance before the fitted law."""
        amplifier, image = _METHODS[self.method]
        if not (amplifier or image):
            return self._symbols.despread(slots.z, slots.no)
        grid, model = self._grid, self._model
        z, no = slots.z.map(grid.to_grid), grid.to_grid(slots.no)

        def subtract(x: Split, error: Tensor) -> Tensor:
            distortion = model.pilot_leak.add_to(model.distortion.of(x), x)
            value, doubt = z - distortion, model.distortion.denoise(x, error).variance
            return ops.stack([value.real, value.imag, no + doubt])

        def step(state: Tensor, _: Tensor) -> Tensor:
            value, variance = Split(state[0], state[1]), state[2] + model.real(model.unexplained)
            return subtract(*self._symbols.denoise(value, variance, prior, hard=True))

        if amplifier:
            state = ops.stack([z.real, z.imag, no + model.real(model.total)])
            state = backend.repeat(step, state, ops.zeros((self.num_iterations,)))
        else:
            state = subtract(z.scaled(1 / (1 + no)) + grid.pilot_grid, no / (1 + no))
        real, imag, variance = (grid.to_data(state[index]) for index in range(3))
        return self._symbols.despread(Split(real, imag), variance)
