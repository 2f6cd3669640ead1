"""The quantizer of a data converter."""

from typing import Any

import keras

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_positive
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import count_below, mean_power, nonzero, parts
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.hardware._gaussian_levels import lloyd_max_levels, uniform_step

_MAX_BITS = {"uniform": 16, "lloyd_max": 12}


@register
class Quantizer(Block):
    """Rounds I and Q separately to ``2^num_bits`` levels, none of them zero.

    The gradient is that of the identity (straight-through).

    Parameters
    ----------
    num_bits : int
        Bits for each real dimension: at most 16, or 12 for Lloyd-Max spacing.
    full_scale : float, optional
        The converter spans ``-full_scale`` to ``full_scale``, and its outermost levels lie at
        ``full_scale * (1 - 2^-num_bits)``. None applies gain control: the levels follow the
        mean power of the last axis, with least error for a Gaussian input.
    spacing : "uniform" or "lloyd_max"
        Equal steps, or the levels of least error for a Gaussian input.

    Input
    -----
    x : [..., n], complex or real

    Output
    ------
    y : [..., n], of the same kind

    Examples
    --------
    >>> keras.ops.convert_to_numpy(sd.Quantizer(2, full_scale=1.0)([-3.0, 0.1, 0.6]))
    array([-0.75,  0.25,  0.75], dtype=float32)
    """

    def __init__(
        self,
        num_bits: int,
        full_scale: float | None = None,
        spacing: str = "uniform",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.spacing = check_choice("spacing", spacing, _MAX_BITS)
        self.num_bits = check_integer("num_bits", num_bits, 1, _MAX_BITS[spacing])
        self.full_scale = None if full_scale is None else check_positive("full_scale", full_scale)
        # Levels are in units of one step (uniform) or one standard deviation (Lloyd-Max).
        if spacing == "uniform":
            self._top_level = 2 ** (self.num_bits - 1) - 0.5
            self._unit_over_std = uniform_step(self.num_bits)
        else:
            levels = lloyd_max_levels(self.num_bits)
            self._levels = ops.convert_to_tensor(levels, self._rdtype)
            self._top_level = float(levels[-1])
            self._unit_over_std = 1.0

    def call(self, x: Tensor) -> Tensor:
        is_complex = backend.is_complex(x)
        if self.full_scale is None:
            variance = mean_power(ops.stop_gradient(x)) / (2 if is_complex else 1)
            unit = self._unit_over_std * ops.sqrt(variance)
        else:
            top = self.full_scale * (1 - 2**-self.num_bits)
            unit = ops.convert_to_tensor(top / self._top_level, self._rdtype)
        if is_complex:
            return backend.make_complex(*(self._quantize(part, unit) for part in parts(x)))
        return self._quantize(x, unit)

    def _quantize(self, x: Tensor, unit: Tensor) -> Tensor:
        value = ops.stop_gradient(x)
        magnitude = ops.abs(value) / nonzero(unit)
        level = unit * self._nearest_level(magnitude)
        return ops.where(value < 0, -level, level) + (x - value)

    def _nearest_level(self, magnitude: Tensor) -> Tensor:
        if self.spacing == "uniform":
            return ops.minimum(ops.floor(magnitude) + 0.5, self._top_level)
        thresholds = (self._levels[:-1] + self._levels[1:]) / 2
        return ops.take(self._levels, count_below(thresholds, magnitude))

    def compute_output_spec(self, x: Tensor) -> Tensor:
        """Shaped like ``x``, and real if ``x`` is."""
        is_complex = "complex" in str(x.dtype)
        return keras.KerasTensor(x.shape, self._cdtype if is_complex else self._rdtype)
