"""Impairments of the mixer and its oscillator."""

import math
from typing import Any

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_number
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import parts, rotate
from sionna_diffusion.core._types import Tensor


@register
class IQImbalance(Block):
    """Applies a gain and phase mismatch between the I and Q branches, half to each.

    ``y = g * Re(x) * exp(-j*phi/2) + j/g * Im(x) * exp(j*phi/2)`` with
    ``g = 10^(amplitude_db/40)``. A circular signal's power grows by ``(g^2 + g^-2)/2``.

    Parameters
    ----------
    amplitude_db : float
        Gain of the I branch over the Q branch.
    phase_deg : float
        Angle between the branches, less 90 degrees.

    Input
    -----
    x : [...], complex

    Output
    ------
    y : [...], complex

    Examples
    --------
    >>> i, q = keras.ops.convert_to_numpy(sd.IQImbalance(1.0, 5.0)([1, 1j]))
    >>> round(float(np.angle(q / i, deg=True)), 2)
    95.0
    """

    def __init__(self, amplitude_db: float, phase_deg: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.amplitude_db = check_number("amplitude_db", amplitude_db, -100, 100)
        self.phase_deg = check_number("phase_deg", phase_deg, -180, 180)

    def call(self, x: Tensor) -> Tensor:
        gain = 10 ** (self.amplitude_db / 40)
        half_angle = math.radians(self.phase_deg) / 2
        cos, sin = math.cos(half_angle), math.sin(half_angle)
        real, imag = parts(x)
        i, q = real * gain, imag / gain
        return backend.make_complex(i * cos - q * sin, q * cos - i * sin)


@register
class PhaseNoise(Block):
    """Turns each sample by a random Gaussian angle.

    Parameters
    ----------
    std_deg : float
        Standard deviation of the angle (white), or of its step at each sample (Wiener).
    process : "white" or "wiener"
        The Wiener process walks along the last axis, anew from 0 for each row and call.

    Input
    -----
    x : [..., n], complex

    Output
    ------
    y : [..., n], complex

    Examples
    --------
    >>> y = keras.ops.convert_to_numpy(sd.PhaseNoise(3.0)(np.ones(100_000, complex)))
    >>> round(float(np.angle(y, deg=True).std()), 1)
    3.0
    """

    def __init__(self, std_deg: float, process: str = "white", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.std_deg = check_number("std_deg", std_deg, low=0)
        self.process = check_choice("process", process, ("white", "wiener"))

    def call(self, x: Tensor) -> Tensor:
        angle = backend.normal_like(parts(x)[0]) * math.radians(self.std_deg)
        if self.process == "wiener" and len(x.shape):
            angle = ops.cumsum(angle, axis=-1)
        return rotate(x, angle)
