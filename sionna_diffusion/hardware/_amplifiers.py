"""Memoryless amplifier models, with unit gain for small signals."""

import math
from typing import Any

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_number
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._setting import Setting
from sionna_diffusion.core._tensors import abs2, rotate, scale
from sionna_diffusion.core._types import Tensor


def _check_backoff(backoff_db: float) -> float:
    is_linear = isinstance(backoff_db, float) and backoff_db == math.inf
    return math.inf if is_linear else check_number("backoff_db", backoff_db, -100, 300)


class _Amplifier(Block):
    def __init__(self, backoff_db: float | Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._backoff = Setting("backoff_db", backoff_db, _check_backoff)

    @property
    def backoff_db(self) -> float | Tensor:
        """As it was given."""
        return self._backoff.given

    @backoff_db.setter
    def backoff_db(self, value: float | Tensor) -> None:
        self._backoff = Setting("backoff_db", value, _check_backoff)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with the present back-off as a number."""
        return self._config(backoff_db=float(self._backoff))

    def _drive(self, x: Tensor) -> Tensor:
        """Instantaneous input power over the saturation power."""
        return abs2(x) * 10 ** (-self._backoff.value(self.precision) / 10)


@register
class RappAmplifier(_Amplifier):
    """Rapp's solid-state amplifier, which compresses the amplitude and keeps the phase.

    ``y = x / (1 + (|x|/A)^(2p))^(1/(2p))`` with ``A = 10^(backoff_db/20)``. The output has less
    power than the input and is not rescaled.

    Parameters
    ----------
    backoff_db : float, or a scalar tensor or variable, which gets a gradient
        How far the saturation power lies above an input power of 1, in dB. Infinity gives a linear
        amplifier.
    smoothness : float
        ``p``; large values approach a hard limiter.

    Input
    -----
    x : [...], complex

    Output
    ------
    y : [...], complex

    Examples
    --------
    >>> y = sd.RappAmplifier(backoff_db=0.0)([0.01, 1.0, 100.0])
    >>> keras.ops.convert_to_numpy(y).real.round(3)
    array([0.01 , 0.841, 1.   ], dtype=float32)
    """

    def __init__(self, backoff_db: float | Tensor, smoothness: float = 2.0, **kwargs: Any) -> None:
        super().__init__(backoff_db, **kwargs)
        self.smoothness = check_number("smoothness", smoothness, low=0.1)

    def call(self, x: Tensor) -> Tensor:
        drive = self._drive(x)
        # In logarithms, since drive^p overflows for a sharp knee.
        is_off = drive < 1e-30
        log_drive = ops.log(ops.where(is_off, ops.ones_like(drive), drive))
        gain = ops.exp(ops.softplus(self.smoothness * log_drive) / (-2 * self.smoothness))
        return scale(x, ops.where(is_off, ops.ones_like(gain), gain))


@register
class SalehAmplifier(_Amplifier):
    """Saleh's travelling-wave tube, which compresses the amplitude and turns the phase.

    ``y = x / (1 + u) * exp(j * a*u / (b + c*u))`` with ``u = |x|^2 / 10^(backoff_db/10)``.
    The constants a = 4.0033, b = 1.1517 and c = 9.1040 are the model's customary ones. The
    output peaks at ``u = 1`` and falls beyond; it is not rescaled.

    Parameters
    ----------
    backoff_db : float, or a scalar tensor or variable, which gets a gradient
        How far the input power that gives the peak output lies above a power of 1, in dB. Infinity
        gives a linear amplifier.

    Input
    -----
    x : [...], complex

    Output
    ------
    y : [...], complex

    Examples
    --------
    >>> y = keras.ops.convert_to_numpy(sd.SalehAmplifier(backoff_db=0.0)(1.0))
    >>> round(float(abs(y)), 2), round(float(np.angle(y, deg=True)), 1)
    (0.5, 22.4)
    """

    def call(self, x: Tensor) -> Tensor:
        drive = self._drive(x)
        return rotate(scale(x, 1 / (1 + drive)), 4.0033 * drive / (1.1517 + 9.1040 * drive))
