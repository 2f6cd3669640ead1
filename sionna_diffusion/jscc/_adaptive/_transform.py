"""A lapped DCT of tiles of 32 by 32 pixels, and a second DCT across the means of the tiles."""

import math

import numpy as np
from scipy.fft import dct

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor

TILE = 32
NUM_COEFFICIENTS = 3 * TILE**2
#: A tile's first coefficients are its means of brightness and of the two colour differences.
NUM_MEANS = 3
#: Pixels on each side of a border that the lapping mixes.
_REACH = 8
#: Above 1, the decoder's basis functions fade out more smoothly than the encoder's.
_SMOOTHING = 1.3
#: A colour difference is about as weak as the brightness at this many times its frequency.
_COLOUR_WEIGHTS = np.array([1, 3, 4])


def _dct_matrix(size: int, kind: int = 2) -> np.ndarray:
    return dct(np.eye(size), kind, norm="ortho", axis=0)


def _lapping() -> np.ndarray:
    """For the pixels from the centre of one tile to that of the next.

    It is the filter of "Lapped Transform via Time-Domain Pre- and Post-Filtering".
    """
    same, mirror = np.eye(_REACH), np.eye(_REACH)[::-1]
    weights = np.diag([_SMOOTHING] + [1] * (_REACH - 1))
    odd = mirror @ _dct_matrix(_REACH).T @ weights @ _dct_matrix(_REACH, 4) @ mirror
    butterfly = np.block([[same, mirror], [mirror, -same]]) / math.sqrt(2)
    matrix, middle = np.eye(TILE), slice(TILE // 2 - _REACH, TILE // 2 + _REACH)
    matrix[middle, middle] = butterfly @ np.block([[same, 0 * same], [0 * same, odd]]) @ butterfly
    return matrix


def _by_frequency() -> tuple[np.ndarray, np.ndarray]:
    colour, row, column = np.indices((3, TILE, TILE)).reshape(3, -1)
    squares = _COLOUR_WEIGHTS[colour] ** 2 * (row**2 + column**2)
    order = np.argsort(squares, kind="stable")
    return order, np.sqrt(squares[order])


#: Each coefficient's index in ``[colour, row, column]``, and its weighted frequency, which rises.
ORDER, FREQUENCIES = _by_frequency()


class Transform:
    """Between pictures ``[count, height, width, 3]`` and ``[count, rows, columns, 3072]``."""

    def __init__(self, dtype: str) -> None:
        matrices = _dct_matrix(3).T, _lapping().T, _dct_matrix(TILE).T
        self._forward, self._inverse = (
            [ops.convert_to_tensor(np.array(m, dtype, order="C"), dtype) for m in group]
            for group in (matrices, map(np.linalg.inv, matrices))
        )
        self._order, self._places = (
            ops.convert_to_tensor(order.astype(np.int32)) for order in (ORDER, np.argsort(ORDER))
        )

    def from_rgb(self, images: Tensor) -> Tensor:
        """Brightness and two colour differences, which are 0 for mid-grey."""
        return _along_last(images - 0.5, self._forward[0])

    def to_rgb(self, pictures: Tensor) -> Tensor:
        """The inverse of `from_rgb`."""
        return _along_last(pictures, self._inverse[0]) + 0.5

    def analyse(self, pictures: Tensor) -> Tensor:
        """The coefficients of each tile."""
        _, lapping, basis = self._forward
        rows, columns = (size // TILE for size in pictures.shape[1:3])
        x = _along_last(_across_borders(ops.transpose(pictures, (0, 3, 2, 1)), lapping), basis)
        x = _along_last(_across_borders(ops.swapaxes(x, 2, 3), lapping), basis)
        x = ops.transpose(ops.reshape(x, (-1, 3, rows, TILE, columns, TILE)), (0, 2, 4, 1, 3, 5))
        return ops.take(ops.reshape(x, (-1, rows, columns, NUM_COEFFICIENTS)), self._order, 3)

    def analyse_rgb(self, images: Tensor) -> Tensor:
        """Those of plain images."""
        return self.analyse(self.from_rgb(images))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The inverse of `analyse`."""
        _, lapping, basis = self._inverse
        rows, columns = coefficients.shape[1:3]
        x = ops.reshape(ops.take(coefficients, self._places, 3), (-1, rows, columns, 3, TILE, TILE))
        x = ops.reshape(ops.transpose(x, (0, 3, 1, 4, 2, 5)), (-1, 3, rows * TILE, columns * TILE))
        x = ops.swapaxes(_across_borders(_along_last(x, basis), lapping), 2, 3)
        return ops.transpose(_across_borders(_along_last(x, basis), lapping), (0, 3, 2, 1))


def across_tiles(means: Tensor, inverse: bool = False) -> Tensor:
    """The DCT across the tiles' means ``[count, rows, columns, 3]``, or its inverse."""
    means = ops.transpose(means, (0, 3, 1, 2))
    for _ in range(2):
        size = means.shape[-1]
        index = ops.arange(size, dtype="int32")
        # Whole turns are taken off in integers, where that is exact.
        steps = ops.cast((2 * index[:, None] + 1) * index % (4 * size), means.dtype)
        weights = ops.sqrt(ops.cast(1 + ops.minimum(index, 1), means.dtype) / size)
        basis = weights * ops.cos(steps * (math.pi / (2 * size)))
        means = ops.swapaxes(_along_last(means, ops.transpose(basis) if inverse else basis), 2, 3)
    return ops.transpose(means, (0, 2, 3, 1))


def _along_last(x: Tensor, matrix: Tensor) -> Tensor:
    """Each run of ``len(matrix)`` values along the last axis, times ``matrix``."""
    rows = backend.matmul(ops.reshape(x, (-1, matrix.shape[0])), matrix)
    return ops.reshape(rows, (-1, *x.shape[1:]))


def _across_borders(x: Tensor, lapping: Tensor) -> Tensor:
    if x.shape[-1] == TILE:
        return x
    half = TILE // 2
    inner = _along_last(x[..., half:-half], lapping)
    return ops.concatenate([x[..., :half], inner, x[..., -half:]], -1)
