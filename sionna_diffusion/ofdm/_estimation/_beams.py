"""Each link's own beams: the eigenvectors of its covariance along each axis of the array."""

import math
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integers
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor

MAX_ANTENNAS = 256
#: Rows, columns, polarizations and panels. Rows change fastest along Sionna's antenna axis.
ArrayShape = tuple[int, ...]


def check_array(array: Any) -> ArrayShape | None:
    """A Sionna array, or up to four sizes, as (rows, columns, polarizations, panels)."""
    if array is None:
        return None
    if hasattr(array, "num_rows_per_panel"):
        sizes = [array.num_rows_per_panel, array.num_cols_per_panel]
        sizes += [1 + (array.polarization == "dual"), array.num_panels]
        array = [int(to_numpy(size)) for size in sizes]
    if not isinstance(array, tuple | list | np.ndarray) or not 2 <= len(array) <= 4:
        raise ValueError(
            f"array is {array!r:.60}; use the receiver's Sionna AntennaArray or PanelArray, "
            "(num_rows, num_cols), or (num_rows, num_cols, num_polarizations)."
        )
    shape = (*check_integers("array", array), 1, 1)[:4]
    if math.prod(shape) > MAX_ANTENNAS:
        raise ValueError(f"array has {math.prod(shape)} antennas; the limit is {MAX_ANTENNAS}.")
    return shape


def array_of(array: ArrayShape | None, num_ant: int, name: str) -> ArrayShape:
    """The shape of the ``num_ant`` antennas that the argument ``name`` has."""
    if array is None and not 1 <= num_ant <= MAX_ANTENNAS:
        raise ValueError(f"{name} has {num_ant} receive antennas; use 1 to {MAX_ANTENNAS}.")
    if array is not None and math.prod(array) != num_ant:
        raise ValueError(
            f"{name} has {num_ant} receive antennas, but this estimator's array has "
            f"{math.prod(array)}: (rows, columns, polarizations, panels) = {tuple(array)}. Give "
            "your own as array=, to the constructor or to from_pretrained."
        )
    return array or (1, num_ant, 1, 1)


class Beams:
    """The unitary map to beams that suits ``picture``, ``[batch, antennas, delays]``.

    A symmetric array has a real covariance after a fixed transform. Using only that real part
    halves what must be learned from the noisy pilots, and needs no antenna spacing.
    """

    def __init__(self, shape: ArrayShape, picture: Split) -> None:
        fixed = _to_real(shape, _dtype(picture.real))
        picture = fixed.matmul(picture)
        samples = ops.concatenate([picture.real, picture.imag], -1)
        covariance = backend.matmul_transposed(samples, samples)
        rotation, inner = ops.ones_like(covariance[:, :1, :1]), 1
        for size in (size for size in shape if size > 1):
            vectors = _eigenvectors(_along_axis(covariance, size, inner))
            rotation = vectors[:, :, None, :, None] * rotation[:, None, :, None, :]
            inner *= size
            rotation = ops.reshape(rotation, (-1, inner, inner))
        rotation = ops.swapaxes(rotation, 1, 2)
        self._matrix = Split(*(backend.matmul(rotation, p) for p in (fixed.real, fixed.imag)))

    def from_antennas(self, x: Split) -> Split:
        return self._matrix.matmul(x)

    def to_antennas(self, x: Split) -> Split:
        return self._matrix.adjoint().matmul(x)


def neighbourhoods(shape: ArrayShape, num_modes: int) -> list[Tensor]:
    """Four masks over pairs of (beam, mode): same but for the row, same row, same beam, and all."""
    index = ops.arange(math.prod(shape) * num_modes, dtype="int32")
    labels = index % num_modes, index // num_modes % shape[0], index // (num_modes * shape[0])
    mode, row, rest = (ops.equal(label[:, None], label) for label in labels)
    return [rest & mode, row & mode, rest & row, ops.ones_like(mode)]


def _to_real(shape: ArrayShape, dtype: str) -> Split:
    """`_window.real_basis` along each axis but that of polarization, built on the device."""
    product = Split(ops.ones((1, 1), dtype), ops.zeros((1, 1), dtype))
    for axis, size in enumerate(shape):
        identity = ops.eye(size, dtype=dtype)
        mirror = identity if axis == 2 else ops.flip(identity, 0)
        factor = Split(identity + mirror, identity - mirror).scaled(0.5)
        product = factor[:, None, :, None] * product[None, :, None, :]
        product = product.map(ops.reshape, (math.prod(shape[: axis + 1]),) * 2)
    return product


def _dtype(x: Tensor) -> str:
    return "float64" if "64" in str(x.dtype) else "float32"


def _along_axis(covariance: Tensor, size: int, inner: int) -> Tensor:
    """The covariance along one axis of the array, summed over the others."""
    outer = covariance.shape[1] // (size * inner)
    for count, shape, axes in (
        (outer, (outer, size * inner), (1, 3)),
        (inner, (size, inner), (2, 4)),
    ):
        diagonal = ops.eye(count, dtype=covariance.dtype)[:, None, :]
        diagonal = diagonal[..., None] if axes[0] == 1 else diagonal
        covariance = ops.sum(ops.reshape(covariance, (-1, *shape, *shape)) * diagonal, axes)
    return covariance


def _eigenvectors(covariance: Tensor) -> Tensor:
    size = covariance.shape[-1]
    identity = ops.eye(size, dtype=covariance.dtype)
    trace = ops.sum(covariance * identity, (1, 2), keepdims=True)
    # Equal eigenvalues, as of a silent link, would have no gradient.
    ramp = identity * ops.arange(size, dtype=covariance.dtype) * (1e-6 / size)
    return ops.eigh(covariance / (trace + 1) + ramp)[1]
