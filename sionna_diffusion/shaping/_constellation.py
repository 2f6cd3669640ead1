"""A constellation with a distribution, and a source of its symbols."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sionna.phy.mapping import Constellation

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_probabilities
from sionna_diffusion.core._constellation import Alphabet, bit_labels
from sionna_diffusion.core._layer import Source, register
from sionna_diffusion.core._tensors import (
    abs2,
    count_below,
    from_pairs,
    log_probabilities,
    scale,
    to_pairs,
    to_tensor,
)
from sionna_diffusion.core._types import Tensor


@register
class ShapedConstellation(Source):
    """Holds constellation points and their probabilities, scaled so that the mean power is 1.

    Parameters
    ----------
    constellation_type : "qam", "pam" or "custom"
    num_bits_per_symbol : int, at most 12
    probabilities : [2^num_bits_per_symbol], optional
        In the order of Sionna's points; uniform by default.
    points : [2^num_bits_per_symbol], complex
        The geometry of a custom constellation, at any scale.
    trainable : bool
        Let gradients change the probabilities. One that is 0 stays 0.
    trainable_points : bool
        Let gradients move the points. Those of QAM and PAM stay mirror images of each
        other, as amplitude shaping needs it.

    Input
    -----
    None

    Output
    ------
    points : [2^num_bits_per_symbol], complex

    Examples
    --------
    >>> constellation = sd.ShapedConstellation("qam", 6, sd.maxwell_boltzmann(6, entropy=5.0))
    >>> round(float(constellation.entropy), 3)
    5.0
    """

    def __init__(
        self,
        constellation_type: str,
        num_bits_per_symbol: int,
        probabilities: Any = None,
        *,
        points: Any = None,
        trainable: bool = False,
        trainable_points: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(trainable=trainable or trainable_points, **kwargs)
        self.trainable_points = check_choice("trainable_points", trainable_points, (False, True))
        kinds = ("qam", "pam", "custom")
        self.constellation_type = check_choice("constellation_type", constellation_type, kinds)
        if (constellation_type == "custom") == (points is None):
            raise ValueError("Give points= with constellation_type='custom', and only then.")
        geometry = Alphabet.from_arguments(
            constellation_type, num_bits_per_symbol, points, "double"
        )
        self.num_bits_per_symbol = geometry.num_bits_per_symbol
        self.num_points = geometry.num_points
        self._given_points = geometry.to_numpy()[0]
        self._given_probabilities = check_probabilities(probabilities, self.num_points)
        if not self._given_points[self._given_probabilities > 0].any():
            raise ValueError("All probability lies on the point 0, which no scale gives power.")
        self._geometry = to_tensor("points", self._given_points, self.precision)
        self._prior = to_tensor("probabilities", self._given_probabilities, self.precision)
        self._logit_offsets = self.add_weight(
            shape=(self.num_points,), initializer="zeros", name="logit_offsets", trainable=trainable
        )
        if trainable_points:
            copies = {"qam": 4, "pam": 2, "custom": 1}[constellation_type]
            pairs = np.stack([self._given_points.real, self._given_points.imag], -1)
            signs = np.sign(pairs) if copies > 1 else np.ones_like(pairs)
            self._signs = to_tensor("signs", signs.reshape(copies, -1, 2), self.precision)
            shape = self.num_points // copies, 2
            self._moves = self.add_weight(shape=shape, initializer="zeros", name="point_offsets")

    @property
    def probabilities(self) -> Tensor:
        """The probability of each point, ``[num_points]``."""
        weights = self._prior * ops.exp(ops.cast(self._logit_offsets, self._rdtype))
        return weights / ops.sum(weights)

    @property
    def points(self) -> Tensor:
        """The points ``[num_points]``, scaled to unit mean power under `probabilities`."""
        points = self._geometry
        if self.trainable_points:
            moves = ops.reshape(self._signs * ops.cast(self._moves, self._rdtype), (-1, 2))
            points = from_pairs(to_pairs(points) + moves)
        return scale(points, ops.rsqrt(ops.sum(self.probabilities * abs2(points))))

    @property
    def entropy(self) -> Tensor:
        """The entropy of a symbol in bit."""
        return -ops.sum(self.probabilities * log_probabilities(self.probabilities)) / math.log(2)

    def call(self) -> Tensor:
        return self.points

    def to_sionna(self) -> Constellation:
        """Returns the current points as a Sionna ``Constellation``, which has no probabilities."""
        return Constellation(
            "custom", self.num_bits_per_symbol, self.points, precision=self.precision
        )

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with each custom point as a pair of reals."""
        points = np.stack([self._given_points.real, self._given_points.imag], -1).tolist()
        return self._config(
            trainable=self._logit_offsets.trainable,
            probabilities=self._given_probabilities.tolist(),
            points={"points": points} if self.constellation_type == "custom" else None,
        )


@register
class ShapedSymbolSource(Source):
    """Draws independent symbols with a constellation's probabilities, like an ideal matcher.

    Gradients reach the points that were drawn, not the draw itself.

    Parameters
    ----------
    constellation : `ShapedConstellation`

    Input
    -----
    shape : list of int, which may be symbolic

    Output
    ------
    x : ``shape``, complex

    Examples
    --------
    >>> source = sd.ShapedSymbolSource(sd.ShapedConstellation("qam", 4))
    >>> x, indices, bits = source.sample([2, 10])
    >>> tuple(x.shape), tuple(bits.shape)
    ((2, 10), (2, 40))
    """

    def __init__(self, constellation: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._alphabet = Alphabet(constellation, self.precision)
        labels = bit_labels(self._alphabet.num_bits_per_symbol)
        self._labels = to_tensor("labels", labels, self.precision)

    def call(self, shape: Sequence[Any]) -> Tensor:
        return self._symbols(self._draw(shape))

    @backend.no_autograph
    def sample(self, shape: Sequence[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """Draws symbols, and returns them with their indices and their bit labels.

        The bits are shaped like a demapper's LLRs.
        """
        indices = self._draw(shape)
        *leading, length = ops.shape(indices)
        bits = ops.take(self._labels, indices, axis=0)
        return (
            self._symbols(indices),
            indices,
            ops.reshape(bits, (*leading, length * bits.shape[-1])),
        )

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of the constellation."""
        return self._config(constellation=self._alphabet.get_config())

    def _draw(self, shape: Sequence[Any]) -> Tensor:
        sizes = list(ops.unstack(shape)) if ops.is_tensor(shape) else shape
        if not isinstance(sizes, Sequence) or isinstance(sizes, str) or not sizes:
            raise ValueError(f"shape is {shape!r}; use a list such as [batch_size, num_symbols].")
        for size in sizes:
            if isinstance(size, int | float):
                check_integer("Each entry of shape", size, low=0)
        # In double precision, or a rare point's probability would be rounded away.
        cumulative = ops.cumsum(
            ops.cast(ops.stop_gradient(self._alphabet.probabilities()), "float64")
        )
        draws = backend.uniform_like(ops.zeros(tuple(sizes), "float64")) * cumulative[-1]
        return count_below(cumulative[:-1], draws)

    def _symbols(self, indices: Tensor) -> Tensor:
        return from_pairs(ops.take(to_pairs(self._alphabet.points()), indices, axis=0))
