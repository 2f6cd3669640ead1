"""Fast fading, with the receiver's estimate of it."""

import math
from typing import Any

import keras

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_number
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import align, as_complex, from_pairs, to_pairs
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.hardware._noise import add_noise


@register
class RayleighFading(Block):
    """Multiplies each symbol by an independent CN(0, 1) gain, and adds Gaussian noise.

    It returns the received values, the channel estimate and its error variance, which this
    library's receivers take. Unlike Sionna's channels, it can be saved with a link.

    Parameters
    ----------
    error_std : float
        The receiver observes each gain in CN(0, ``error_std^2``) noise. It is handed the MMSE
        estimate from that, whose error is independent of the estimate, as Sionna assumes.

    Input
    -----
    x : [...], complex
    no : float or aligned with the leading axes of ``x``

    Output
    ------
    y, h_hat : [...], complex
    err_var : [...], real

    Examples
    --------
    >>> y, h_hat, err_var = sd.RayleighFading(0.1)(np.ones(100_000), 0.0)
    >>> round(float(sd.evaluation.mse(y, h_hat)), 3), round(float(err_var[0]), 3)
    (0.01, 0.01)
    """

    def __init__(self, error_std: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.error_std = check_number("error_std", error_std, 0, 100)

    def call(self, x: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pairs, err_var = to_pairs(x), self.error_std**2 / (1 + self.error_std**2)
        h = h_hat = from_pairs(backend.normal_like(pairs) * math.sqrt((1 - err_var) / 2))
        if err_var:
            h = h_hat + from_pairs(backend.normal_like(pairs) * math.sqrt(err_var / 2))
        y = add_noise(to_pairs(h * as_complex(x)), backend.normal_like(pairs), align("no", no, x))
        return y, h_hat, ops.ones_like(pairs[..., 0]) * err_var

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, ...]:
        """Each is shaped like ``x``."""
        dtypes = self._cdtype, self._cdtype, self._rdtype
        return tuple(keras.KerasTensor(x.shape, dtype) for dtype in dtypes)
