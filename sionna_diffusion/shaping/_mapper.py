"""From uniform bits to shaped symbols and back, with no channel code."""

from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._constellation import Alphabet, bit_labels, nearest_points
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import (
    as_complex,
    as_rows,
    from_pairs,
    from_rows,
    to_pairs,
    to_tensor,
)
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.shaping._bits import bit_rows, check_bits, to_numbers
from sionna_diffusion.shaping._matching import Matcher


@register
class PCSMapper(Block):
    """Maps each block of ``k`` uniform bits to a block of shaped symbols, invertibly.

    The symbols are the constellation's points, as they are at construction. A block can only
    approximate the probabilities; it is rounded toward less power, and the attributes
    ``probabilities`` and ``power`` tell what is really sent. Matching is exact integer arithmetic
    on the CPU: it runs in graph mode but not under XLA, and has no gradient.

    Parameters
    ----------
    constellation : `ShapedConstellation`
    num_symbols : int
        Symbols in a block: at most 8192, or 256 for sphere shaping.
    matcher : "ccdm" or "ess"
        Constant composition, or enumerative sphere shaping. The latter loses less rate on short
        blocks, and uses only the mean power that the probabilities give, and which of them are
        zero.
    k : int, optional
        Bits in a block, if fewer than it can carry.

    Input
    -----
    bits : [..., k]

    Output
    ------
    x : [..., num_symbols], complex

    Examples
    --------
    >>> constellation = sd.ShapedConstellation("qam", 6, sd.maxwell_boltzmann(6, entropy=5.0))
    >>> mapper = sd.PCSMapper(constellation, num_symbols=1000)
    >>> mapper.k
    4983
    >>> bits = np.random.default_rng(0).integers(2, size=(3, mapper.k))
    >>> np.array_equal(keras.ops.convert_to_numpy(mapper.unmap(mapper(bits))), bits)
    True
    """

    def __init__(
        self,
        constellation: Any,
        num_symbols: int,
        matcher: str = "ccdm",
        *,
        k: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        alphabet = Alphabet(constellation)
        self._constellation, self._num_bits = alphabet.get_config(), alphabet.num_bits_per_symbol
        self._points, probabilities = alphabet.to_numpy()
        self._pairs = to_pairs(to_tensor("points", self._points, self.precision))
        self._matcher = Matcher(self._points, probabilities, num_symbols, matcher)
        self.num_symbols, self.matcher = self._matcher.num_symbols, matcher
        self._num_signs = self._matcher.factors.num_sign_bits
        self._given_k = None if k is None else int(k)
        self.k = self._matcher.limit_bits(k, self._num_signs * self.num_symbols)
        self.probabilities = self._matcher.probabilities()
        self.power = float(self.probabilities @ np.abs(self._points) ** 2)

    def call(self, bits: Tensor) -> Tensor:
        indices = backend.on_host(self._map, bit_rows(bits, self.k), [self.num_symbols])
        return from_rows(from_pairs(ops.take(self._pairs, indices, axis=0)), bits)

    @backend.no_autograph
    def unmap(self, x: Tensor) -> Tensor:
        """Recovers the bits ``[..., k]`` from the points nearest to ``x`` ``[..., num_symbols]``.

        A block with a wrong amplitude still gives bits, but about half of those that the amplitudes
        carry are then wrong.
        """
        x = as_complex(to_tensor("x", x, self.precision))
        bits = backend.on_host(self._unmap, as_rows("x", x, self.num_symbols), [self.k])
        return from_rows(ops.cast(bits, self._rdtype), x)

    def compute_output_spec(self, bits: Tensor) -> Tensor:
        """Complex, with ``num_symbols`` along the last axis."""
        return keras.KerasTensor((*bits.shape[:-1], self.num_symbols), self._cdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of the constellation."""
        return self._config(constellation=dict(self._constellation), k=self._given_k)

    def _map(self, bits: np.ndarray) -> np.ndarray:
        matched, signs = np.split(check_bits(bits), [self._matcher.k], axis=1)
        signs = to_numbers(signs.reshape(len(bits), self.num_symbols, self._num_signs))
        return self._matcher.match(matched) + (signs << self._num_bits - self._num_signs)

    def _unmap(self, x: np.ndarray) -> np.ndarray:
        indices = nearest_points(self._points, np.nan_to_num(x, posinf=0, neginf=0))[0]
        signs, labels = np.divmod(indices, len(self._points) >> self._num_signs)
        signs = bit_labels(self._num_signs)[signs].reshape(len(x), self.k - self._matcher.k)
        return np.concatenate([self._matcher.unmatch(labels), signs], axis=1)
