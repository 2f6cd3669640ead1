"""Clipping, with or without filtering."""

import math
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_data, check_integer, check_positive
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._setting import Setting
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import mean_of_last, nonzero, safe_sqrt
from sionna_diffusion.core._types import Tensor


def check_band(band: Any) -> tuple[float, float]:
    """``band`` as two ascending frequencies in cycles a sample."""
    edges = check_data("band", band)
    if edges.shape != (2,) or np.iscomplexobj(edges) or not -0.5 <= edges[0] < edges[1] <= 0.5:
        raise ValueError(
            f"band is {band!r}; use (low, high) in cycles a sample, within -0.5 to 0.5, such as a "
            "modulator's band or envelope_band."
        )
    return float(edges[0]), float(edges[1])


def check_real_band(band: tuple[float, float]) -> None:
    """Refuses an envelope's band for a real signal."""
    if band[0] < 0:
        raise ValueError(f"band is {band}, but the signal is real; give its positive frequencies.")


def _check_ratio(ratio: Any) -> float:
    return math.inf if ratio == math.inf else check_positive("ratio", ratio)


@register
class Clipper(Block):
    """Limits the amplitude of each packet, then restores its power. It is differentiable.

    It implements equations (13), (18) and (19) of "Semantic Communications with Discrete-time
    Analog Transmission: A PAPR Perspective". A sample keeps its sign or phase.

    Parameters
    ----------
    ratio : float, or a scalar tensor or variable, which gets a gradient
        The clipping threshold, as a multiple of the packet's reference amplitude. Infinity clips
        nothing.
    reference : "mean" or "rms"
        The mean of ``|x|``, as in the paper, or its root mean square, as in the authors' code.
    band : (float, float), optional
        After clipping, filter out everything outside these frequencies, in cycles a sample. Pass a
        modulator's ``band`` or ``envelope_band``. Peaks then regrow. The filter treats a packet as
        periodic.
    num_rounds : int
        How often to clip and filter; at most 64.
    renormalize : bool
        Restore the power.

    Input
    -----
    x : [..., num_samples], real or complex

    Output
    ------
    y : like ``x``

    Examples
    --------
    >>> keras.ops.convert_to_numpy(sd.Clipper(1.0, renormalize=False)([1.0, -1.0, -4.0]))
    array([ 1., -1., -2.], dtype=float32)
    """

    def __init__(
        self,
        ratio: float | Tensor,
        reference: str = "mean",
        *,
        band: Any = None,
        num_rounds: int = 1,
        renormalize: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._ratio = Setting("ratio", ratio, _check_ratio)
        self.reference = check_choice("reference", reference, ("mean", "rms"))
        self.band = None if band is None else check_band(band)
        self.num_rounds = check_integer("num_rounds", num_rounds, 1, 64)
        if self.num_rounds > 1 and band is None:
            raise ValueError(f"num_rounds is {num_rounds}, but rounds need a band to filter to.")
        self.renormalize = check_choice("renormalize", renormalize, (False, True))

    @property
    def ratio(self) -> float | Tensor:
        """As it was given."""
        return self._ratio.given

    @ratio.setter
    def ratio(self, value: float | Tensor) -> None:
        self._ratio = Setting("ratio", value, _check_ratio)

    def call(self, x: Tensor) -> Tensor:
        if not len(x.shape):
            raise ValueError("x is one number; a packet is the last axis.")
        is_complex = backend.is_complex(x)
        signal = clipped = Split.of(x) if is_complex else x
        ratio = self._ratio.value(self.precision)
        clips = self._ratio.is_tensor or ratio < math.inf
        for _ in range(self.num_rounds):
            clipped = self._clip(clipped, ratio) if clips else clipped
            clipped = clipped if self.band is None else self._filter(clipped, self.band)
        if self.renormalize:
            gain = safe_sqrt(_power(signal) / nonzero(_power(clipped)))
            clipped = clipped.scaled(gain) if is_complex else clipped * gain
        return clipped.joined() if is_complex else clipped

    def compute_output_spec(self, x: Tensor) -> Tensor:
        """Like ``x``."""
        return keras.KerasTensor(x.shape, self._cdtype if "complex" in x.dtype else self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with the present ratio as a number."""
        return self._config(ratio=float(self._ratio))

    def _clip(self, x: Any, ratio: float | Tensor) -> Any:
        amplitude = safe_sqrt(x.abs2()) if isinstance(x, Split) else ops.abs(x)
        threshold = ratio * (
            mean_of_last(amplitude) if self.reference == "mean" else safe_sqrt(_power(x))
        )
        if isinstance(x, Split):
            return x.scaled(nonzero(threshold) / ops.maximum(amplitude, nonzero(threshold)))
        return ops.minimum(ops.maximum(x, -threshold), threshold)

    def _filter(self, x: Any, band: tuple[float, float]) -> Any:
        spectrum = (x if isinstance(x, Split) else Split.of(x)).fft()
        length = spectrum.shape[-1]
        bins = (ops.arange(length, dtype="int32") + length // 2) % length - length // 2
        if not isinstance(x, Split):
            check_real_band(band)
            bins = ops.abs(bins)
        is_inside = (bins >= math.ceil(band[0] * length)) & (bins <= math.floor(band[1] * length))
        filtered = spectrum.scaled(ops.cast(is_inside, self._rdtype)).ifft()
        return filtered if isinstance(x, Split) else filtered.real


def _power(x: Any) -> Tensor:
    return mean_of_last(x.abs2() if isinstance(x, Split) else x * x)
