"""The hybrid receiver's analogue combiner, and its measurements in whitened form."""

import math
from typing import Any

import keras
import numpy as np
from scipy.linalg import block_diag

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_data, check_integer
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import flatten_batch, from_rows, per_example, safe_sqrt
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import MAX_ANTENNAS

MAX_MEASUREMENTS = 4096
_RANK_TOLERANCE = 1e-6


def check_rows(name: str, value: Tensor, num_rows: int) -> None:
    """Refuses all but ``[..., num_rows, num_subcarriers]``."""
    if len(value.shape) < 2 or value.shape[-2] != num_rows or not value.shape[-1]:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; use [..., {num_rows}, num_subcarriers]."
        )


class LinearModel:
    """``projection @ y = sensing @ h + white noise``, with at most as many rows as antennas.

    Nothing about ``h`` is lost. ``gain`` is the mean power gain of ``sensing``, and ``crosstalk``
    the share of power that ``sensing^H sensing / gain`` scatters over the antennas.
    """

    def __init__(self, slots: np.ndarray) -> None:
        left, values, _ = np.linalg.svd(slots, full_matrices=False)
        inverses = 1 / np.where(values > _RANK_TOLERANCE * values.max(), values, np.inf)
        right = left.conj().swapaxes(1, 2)
        self.colouring = left * values[:, None] @ right
        self.whitening = left * inverses[:, None] @ right
        whitened = (self.whitening @ slots).reshape(-1, slots.shape[-1])
        left, values, right = np.linalg.svd(whitened, full_matrices=False)
        rank = np.count_nonzero(values > _RANK_TOLERANCE * values[0])
        self.projection = left[:, :rank].conj().T @ block_diag(*self.whitening)
        self.sensing = values[:rank, None] * right[:rank]
        self.gain = float(np.sum(values**2) / slots.shape[-1])
        self.crosstalk = max(float(np.sum(values**4) / slots.shape[-1]) / self.gain**2 - 1, 0.0)


@register
class HybridCombiner(Block):
    """Receives pilots on many antennas, adds noise, and mixes them into a few RF chains.

    In each of ``num_pilots`` time slots the pilot is 1, and each slot combines the antennas with a
    matrix of its own. The noise is added before the combining, so within a slot it is correlated
    between the chains.

    Parameters
    ----------
    num_ant, num_rf_chains, num_pilots : int
        ``num_ant`` and ``num_rf_chains * num_pilots`` are each at most 4096.
    matrix : [num_pilots * num_rf_chains, num_ant], optional
        Your own combiner, slot after slot. The default has random entries ``+-1 / sqrt(num_ant)``.
    seed : int, optional
        The seed of the default matrix. By default it is drawn from Sionna's generator.

    Input
    -----
    h : [..., num_ant, num_subcarriers], complex
    no : float, or one for each channel
        Noise variance at each antenna.

    Output
    ------
    y : [..., num_pilots * num_rf_chains, num_subcarriers], complex

    Examples
    --------
    >>> combiner = sd.HybridCombiner(num_ant=64, num_rf_chains=4, num_pilots=8)
    >>> tuple(combiner(np.ones((5, 64, 12), complex), 0.1).shape)
    (5, 32, 12)
    """

    def __init__(
        self,
        num_ant: int,
        num_rf_chains: int,
        num_pilots: int,
        *,
        matrix: Any = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_ant = check_integer("num_ant", num_ant, 2, MAX_ANTENNAS)
        self.num_rf_chains = check_integer("num_rf_chains", num_rf_chains, 1, self.num_ant)
        most = MAX_MEASUREMENTS // self.num_rf_chains
        self.num_pilots = check_integer("num_pilots", num_pilots, 1, most)
        shape = (self.num_pilots * self.num_rf_chains, self.num_ant)
        self.seed = None
        if matrix is None:
            self.seed = draw_seed() if seed is None else check_integer("seed", seed, 0, 2**32 - 1)
            # Only the seed is saved, and NumPy keeps the stream of this generator alone fixed.
            signs = 2 * np.random.RandomState(self.seed).randint(2, size=shape) - 1
            matrix = signs / math.sqrt(self.num_ant)
        elif seed is not None:
            raise ValueError("Both matrix and seed are given; a seed only draws a random matrix.")
        matrix = np.array(check_data("matrix", matrix), complex)
        if matrix.shape != shape or not matrix.any():
            raise ValueError(f"matrix has shape {matrix.shape}; use {shape}, and not all zeros.")
        matrix.flags.writeable = False
        self._matrix = matrix
        self._model = LinearModel(matrix.reshape(self.num_pilots, self.num_rf_chains, -1))
        self._combining, self._colouring, self._whitening = (
            Split.constant(array, self._rdtype)
            for array in (matrix, self._model.colouring, self._model.whitening)
        )

    @property
    def matrix(self) -> np.ndarray:
        """The combiners of all slots, ``[num_pilots * num_rf_chains, num_ant]``."""
        return self._matrix

    @property
    def whitened_matrix(self) -> np.ndarray:
        """The matrix from ``h`` to ``whiten(y)``. The rows of each slot are orthonormal."""
        return block_diag(*self._model.whitening) @ self._matrix

    def call(self, h: Tensor, no: Tensor) -> Tensor:
        check_rows("h", h, self.num_ant)
        clean = self._combining.matmul(Split.of(flatten_batch(h, 2)))
        # Distributed exactly as the combined noise of all antennas, from far fewer draws.
        white = Split(backend.normal_like(clean.real), backend.normal_like(clean.real))
        noise = self._by_slot(self._colouring, white).scaled(
            safe_sqrt(per_example("no", no, h, 2) / 2)
        )
        return from_rows((clean + noise).joined(), h, 2)

    @backend.no_autograph
    def whiten(self, y: Tensor) -> Tensor:
        """Transforms ``y`` so that its noise is white, of variance ``no``.

        The estimators do this themselves, so pass them ``y`` as it is.
        """
        y = self._convert("y", y)
        check_rows("y", y, len(self._matrix))
        return from_rows(
            self._by_slot(self._whitening, Split.of(flatten_batch(y, 2))).joined(), y, 2
        )

    def compute_output_spec(self, h: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Complex, with a row for each chain and slot."""
        return keras.KerasTensor((*h.shape[:-2], len(self._matrix), h.shape[-1]), self._cdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with your own matrix as its two parts."""
        parts = [self._matrix.real.tolist(), self._matrix.imag.tolist()]
        return self._config(matrix=parts if self.seed is None else None)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "HybridCombiner":
        """The layer that ``get_config`` described."""
        if config["matrix"] is not None:
            real, imag = np.array(config["matrix"])
            config = config | {"matrix": real + 1j * imag}
        return super().from_config(config)

    def _by_slot(self, matrices: Split, y: Split) -> Split:
        slots = y.map(ops.reshape, (-1, self.num_pilots, self.num_rf_chains, y.shape[-1]))
        return matrices.matmul(slots).map(ops.reshape, (-1, *y.shape[1:]))


def check_combiner(combiner: Any) -> HybridCombiner:
    """``combiner``, if it is one."""
    if not isinstance(combiner, HybridCombiner):
        raise ValueError(f"combiner is a {type(combiner).__name__}; use a HybridCombiner.")
    return combiner
