"""Complex linear algebra on pairs of real tensors, which every compiler runs at full speed."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import parts, to_numpy
from sionna_diffusion.core._types import Tensor


class Split:
    """A complex tensor as its real and imaginary parts.

    `scaled` and `matmul` are methods, because those operators would split PyTorch's graph.
    """

    __match_args__ = ("real", "imag")

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    @classmethod
    def of(cls, x: Tensor) -> Self:
        """The parts of a complex or real tensor."""
        return cls(*parts(x))

    @classmethod
    def from_pairs(cls, pairs: Tensor) -> Self:
        """From real ``[..., 2]``."""
        return cls(pairs[..., 0], pairs[..., 1])

    @classmethod
    def constant(cls, array: np.ndarray, dtype: str) -> Self:
        """The parts of an array, as tensors of the real ``dtype``."""
        real, imag = (np.array(part, dtype, order="C") for part in (array.real, array.imag))
        return cls(ops.convert_to_tensor(real, dtype), ops.convert_to_tensor(imag, dtype))

    @classmethod
    def from_angle(cls, angle: Tensor) -> Self:
        """``exp(j * angle)``."""
        return cls(ops.cos(angle), ops.sin(angle))

    @classmethod
    def concatenate(cls, pieces: Sequence[Self], axis: int) -> Self:
        """The pieces joined along ``axis``."""
        real, imag = [piece.real for piece in pieces], [piece.imag for piece in pieces]
        return cls(ops.concatenate(real, axis), ops.concatenate(imag, axis))

    @property
    def shape(self) -> tuple[Any, ...]:
        """The static shape."""
        return tuple(self.real.shape)

    def joined(self) -> Tensor:
        """The complex tensor."""
        return backend.make_complex(self.real, self.imag)

    def numpy(self) -> np.ndarray:
        """The complex array."""
        return to_numpy(self.joined())

    def pairs(self) -> Tensor:
        """As real ``[..., 2]``."""
        return ops.stack([self.real, self.imag], -1)

    def map(self, function: Callable[..., Tensor], *args: Any) -> "Split":
        """A real linear ``function(part, *args)``, such as a reshape, of both parts."""
        return Split(function(self.real, *args), function(self.imag, *args))

    def abs2(self) -> Tensor:
        """The squared magnitude."""
        return self.real * self.real + self.imag * self.imag

    def conj(self) -> "Split":
        """The complex conjugate."""
        return Split(self.real, -self.imag)

    def transposed(self) -> "Split":
        """The last two axes swapped."""
        return self.map(ops.swapaxes, -1, -2)

    def adjoint(self) -> "Split":
        """The conjugate transpose of the last two axes."""
        return self.transposed().conj()

    def scaled(self, factor: Tensor) -> "Split":
        """Times a real tensor or number."""
        return Split(self.real * factor, self.imag * factor)

    def dot(self, other: "Split", axes: Any) -> "Split":
        """The sum of ``self * conj(other)`` over ``axes``, which are kept."""
        real = self.real * other.real + self.imag * other.imag
        imag = self.imag * other.real - self.real * other.imag
        return Split(ops.sum(real, axes, keepdims=True), ops.sum(imag, axes, keepdims=True))

    def matmul(self, other: "Split") -> "Split":
        """The matrix product."""
        product = backend.matmul
        return Split(
            product(self.real, other.real) - product(self.imag, other.imag),
            product(self.real, other.imag) + product(self.imag, other.real),
        )

    def inner(self, other: "Split") -> "Split":
        """The matrix product with ``other.adjoint()``, without copying either."""
        product = backend.matmul_transposed
        return Split(
            product(self.real, other.real) + product(self.imag, other.imag),
            product(self.imag, other.real) - product(self.real, other.imag),
        )

    def fft(self) -> "Split":
        """The unitary DFT along the last axis."""
        return Split(*backend.fft(self.real, self.imag)).scaled(1 / math.sqrt(self.shape[-1]))

    def ifft(self) -> "Split":
        """The inverse of `fft`."""
        swapped = Split(self.imag, self.real).fft()
        return Split(swapped.imag, swapped.real)

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    def __add__(self, other: "Split") -> "Split":
        return Split(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Split") -> "Split":
        return Split(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Split") -> "Split":
        return Split(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )
