"""DFT spreading for Sionna's resource grid."""

from typing import Any

import keras
import numpy as np
from sionna.phy.ofdm import ResourceGrid

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import align, split_last, to_numpy
from sionna_diffusion.core._types import Tensor


def _block_size(size: Any) -> int:
    if not isinstance(size, ResourceGrid):
        return check_integer("size", size)
    counts = np.unique(np.sum(to_numpy(size.build_type_grid()) == 0, axis=-1))
    counts = counts[counts > 0].tolist()
    if len(counts) != 1:
        raise ValueError(
            f"size is a grid whose OFDM symbols hold {counts} data symbols; DFT spreading needs "
            "one number. Put the pilots in OFDM symbols of their own."
        )
    return counts[0]


@register
class DFTPrecoder(Block):
    """Spreads the data of each OFDM symbol by a unitary DFT, before ``ResourceGridMapper``.

    Parameters
    ----------
    size : int or Sionna ``ResourceGrid``
        The data symbols in one OFDM symbol, or the grid to count them on.

    Input
    -----
    x : [..., n * size], complex

    Output
    ------
    spread : [..., n * size], complex

    Examples
    --------
    >>> keras.ops.convert_to_numpy(sd.DFTPrecoder(4)(np.ones(4))).real
    array([2., 0., 0., 0.], dtype=float32)
    """

    def __init__(self, size: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.size = _block_size(size)

    def call(self, x: Tensor) -> Tensor:
        return ops.reshape(Split.of(split_last("x", x, self.size)).fft().joined(), ops.shape(x))


@register
class DFTDeprecoder(Block):
    """Undoes `DFTPrecoder` between Sionna's equalizer and a demapper.

    Parameters
    ----------
    size : int or Sionna ``ResourceGrid``
    method : "mmse" or "zf"
        ``"mmse"`` first weights each subcarrier by ``1 / (1 + no)``, for symbols of unit power,
        so that a deep fade does not spoil its whole OFDM symbol. Both are unbiased.

    Input
    -----
    y : [..., n * size], complex
        An equalizer's unbiased ``x_hat``.
    no : float or aligned with the leading axes of ``y``
        The equalizer's ``no_eff``.

    Output
    ------
    x_hat : [..., n * size], complex
    no_eff : the same shape, real
        The variance of noise and interference, which is constant over an OFDM symbol.
    """

    def __init__(self, size: Any, method: str = "mmse", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.size = _block_size(size)
        self.method = check_choice("method", method, ("mmse", "zf"))

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        blocks, shape = Split.of(split_last("y", y, self.size)), ops.shape(y)
        no = split_last("no", ops.broadcast_to(align("no", no, y), shape), self.size)
        if self.method == "mmse":
            weights = 1 / (1 + no)
            weights = weights / ops.mean(weights, axis=-1, keepdims=True)
            blocks, no = blocks.scaled(weights), no * weights
        no_eff = ops.broadcast_to(ops.mean(no, axis=-1, keepdims=True), ops.shape(no))
        return ops.reshape(blocks.ifft().joined(), shape), ops.reshape(no_eff, shape)

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Complex symbols and their real variances, both shaped like ``y``."""
        return keras.KerasTensor(y.shape, self._cdtype), keras.KerasTensor(y.shape, self._rdtype)
