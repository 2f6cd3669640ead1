"""Hardware on the time signal of a resource grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import (
    as_complex,
    flatten_batch,
    mean_power,
    nonzero,
    safe_sqrt,
    to_tensor,
)
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._grid import MAX_OVERSAMPLING, check_axes, numerology, used_subcarriers

Stage = Callable[[Tensor], Tensor]


@register
class OFDMHardware(Block):
    """Runs hardware layers on the oversampled time signal of a resource grid.

    Each antenna's grid becomes one row of samples: its OFDM symbols in turn, each with its cyclic
    prefix. A grid of unit-power symbols gives a signal of unit power, whatever its guards. What the
    layers spread beyond the grid's subcarriers is lost. It is differentiable if the layers are.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``
    layers : a layer or function ``samples -> samples``, or a list of them
        They run in order, on complex ``[num_rows, num_samples]``. Only Keras layers can be saved.
    oversampling : int
        The sample rate as a multiple of the grid's bandwidth, at most 16.
    keep_power : bool
        Rescale each row to the power that it had before, counting what falls outside the band.
        Links with and without an amplifier then radiate the same power.

    Input
    -----
    x : [..., num_ofdm_symbols, fft_size], complex
        A transmitter's grid, or the ``y`` of a receiver.

    Output
    ------
    y : like ``x``

    Examples
    --------
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> hardware = sd.OFDMHardware(ResourceGrid(14, 64, 30e3), sd.RappAmplifier(3.0))
    >>> tuple(hardware(np.ones((8, 1, 1, 14, 64), complex)).shape)
    (8, 1, 1, 14, 64)
    """

    def __init__(
        self,
        resource_grid: Any,
        layers: Stage | Sequence[Stage] = (),
        oversampling: int = 4,
        *,
        keep_power: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._numerology = numerology(resource_grid)
        self.layers = list(layers) if isinstance(layers, Sequence) else [layers]
        for layer in self.layers:
            if not callable(layer) or isinstance(layer, type):
                raise ValueError(
                    f"layers holds {layer!r:.60}; use layers or functions of the time signal, "
                    "such as sd.RappAmplifier(3.0)."
                )
        self.oversampling = check_integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        self.keep_power = check_choice("keep_power", keep_power, (False, True))

        size = self._numerology["fft_size"]
        self._shape = self._numerology["num_ofdm_symbols"], size
        self._length = oversampling * size
        self._prefix = oversampling * self._numerology["cyclic_prefix_length"]
        self._gain = math.sqrt(self._length / len(used_subcarriers(self._numerology)))

    def call(self, x: Tensor) -> Tensor:
        check_axes("x", x, dict(zip(("num_ofdm_symbols", "fft_size"), self._shape, strict=True)))
        if not self.layers:
            return as_complex(x)
        signal = sent = self._modulate(Split.of(flatten_batch(x, 2))).joined()
        for layer in self.layers:
            signal = self._run(layer, signal)
        result = Split.of(signal)
        if self.keep_power:
            result = result.scaled(safe_sqrt(mean_power(sent) / nonzero(mean_power(signal))))
        return ops.reshape(self._demodulate(result).joined(), ops.shape(x))

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with the sizes of the grid."""
        for layer in self.layers:
            if not isinstance(layer, keras.Layer):
                raise ValueError(
                    f"layers holds {layer!r:.60}, which cannot be saved. Make it a Keras layer."
                )
        layers = [keras.saving.serialize_keras_object(layer) for layer in self.layers]
        return self._config(resource_grid=dict(self._numerology), layers=layers)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The layer that ``get_config`` described."""
        load = keras.saving.deserialize_keras_object
        layers = [layer if callable(layer) else load(layer) for layer in config["layers"]]
        return super().from_config(config | {"layers": layers})

    def _references(self) -> dict[str, Any]:
        return {"layers": list(self.layers)}

    def _config_of_copy(self) -> dict[str, Any]:
        return self._config(resource_grid=dict(self._numerology), layers=None)

    def _run(self, layer: Stage, signal: Tensor) -> Tensor:
        result = to_tensor("What a layer returned", layer(signal), self.precision)
        if len(result.shape) != 2 or result.shape[1] not in (None, signal.shape[1]):
            raise ValueError(
                f"A layer turned samples of shape {tuple(signal.shape)} into shape "
                f"{tuple(result.shape)}; it must keep their shape."
            )
        return result

    def _modulate(self, grid: Split) -> Split:
        count, size = self._shape
        gap = ops.zeros((ops.shape(grid.real)[0], count, self._length - size), self._rdtype)
        pieces = [grid[..., size // 2 :], Split(gap, gap), grid[..., : size // 2]]
        symbols = Split.concatenate(pieces, -1).ifft().scaled(self._gain)
        framed = Split.concatenate([symbols[..., self._length - self._prefix :], symbols], -1)
        return framed.map(ops.reshape, (-1, count * (self._prefix + self._length)))

    def _demodulate(self, signal: Split) -> Split:
        (count, size), prefix, length = self._shape, self._prefix, self._length
        framed = signal.map(ops.reshape, (-1, count, prefix + length))
        # The window starts early, as a receiver's does, so a filter may look a little ahead.
        early = prefix // 4
        pieces = [
            framed[..., prefix : prefix + length - early],
            framed[..., prefix - early : prefix],
        ]
        spectrum = Split.concatenate(pieces, -1).fft().scaled(1 / self._gain)
        halves = [spectrum[..., length - size // 2 :], spectrum[..., : size - size // 2]]
        return Split.concatenate(halves, -1)
