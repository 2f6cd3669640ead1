"""Simultaneous orthogonal matching pursuit on the polar dictionary."""

import math
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._combiner import HybridCombiner, check_combiner
from sionna_diffusion.nearfield._estimator import Estimator
from sionna_diffusion.nearfield._pursuit import Pursuit

_MAX_ATOMS = 128


@register
class PolarSOMP(Estimator):
    """Estimates a channel as a few paths, picked from a fixed grid of angles and distances.

    This is simultaneous orthogonal matching pursuit (SOMP), the first stage of "Near-Field Channel
    Estimation for XL-MIMO: A Deep Generative Model Guided by Side Information". It whitens the
    measurements, picks atoms (the array's responses at the grid points) one by one by their
    normalised correlation with the residual, and fits their gains on each subcarrier by least
    squares.

    Parameters
    ----------
    combiner : `HybridCombiner`
    carrier_frequency : float
    num_atoms : int
        How many atoms to pick. Twice the number of paths is usual, since paths lie between atoms.
        At most 128.
    dictionary : "polar" or "angular"
        See `nearfield.polar_dictionary` and `nearfield.angular_dictionary`, which also explain
        ``oversampling`` and ``min_distance``. A dictionary has at most 2^27 entries.

    Input
    -----
    y : [..., num_pilots * num_rf_chains, num_subcarriers], complex
    no : float, or one for each channel
        Used only for ``err_var``.

    Output
    ------
    h_hat : [..., num_ant, num_subcarriers], complex
    err_var : the same shape, real, and constant over each channel
        The estimated error: the noise that went into the fitted gains, plus the power of the
        residual that noise does not explain.

    Examples
    --------
    >>> combiner = sd.HybridCombiner(64, 4, 8)
    >>> h = sd.nearfield.polar_dictionary(64, 28e9).atoms[:, [100]] * np.ones(12)
    >>> h_hat, err_var = sd.PolarSOMP(combiner, 28e9, num_atoms=1)(combiner(h, 0), 0)
    >>> float(sd.evaluation.nmse(h, h_hat)) < 1e-9
    True
    """

    def __init__(
        self,
        combiner: HybridCombiner,
        carrier_frequency: float,
        num_atoms: int = 12,
        *,
        dictionary: str = "polar",
        oversampling: int | None = None,
        min_distance: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.combiner = check_combiner(combiner)
        self._attach(combiner)
        self._array = Array(combiner.num_ant, carrier_frequency)
        self.carrier_frequency = self._array.carrier_frequency
        most = min(len(self._model.sensing), _MAX_ATOMS)
        self.num_atoms = check_integer("num_atoms", num_atoms, 1, most)
        self.dictionary = check_choice("dictionary", dictionary, ("polar", "angular"))
        grid = self._array.grid(dictionary == "polar", oversampling, min_distance)
        self.oversampling = oversampling and int(oversampling)
        self.min_distance = min_distance and float(min_distance)

        atoms, norms = self._array.sensed_atoms(self._model.sensing, *grid, self._cdtype)
        self._pursuit = Pursuit(Split.constant(atoms.T, self._rdtype))
        # The few picked atoms are rebuilt from these, so that the dictionary is not kept twice.
        table = np.stack([*grid, 1 / (norms * math.sqrt(combiner.num_ant))], -1)
        self._table = to_tensor("table", table, self.precision)
        self._offsets = to_tensor("offsets", self._array.offsets, self.precision)

    def _estimate(self, y: Split, no: Tensor) -> tuple[Split, Tensor]:
        return self._first_stage(y, no)[:2]

    def _first_stage(self, y: Split, no: Tensor) -> tuple[Split, Tensor, Tensor]:
        signals = y.transposed()
        support = self._pursuit(signals, self.num_atoms)
        picked = ops.take(self._table, support.indices, axis=0)
        phases = self._array.phases(picked[..., :1], picked[..., 1:2], self._offsets)
        directions = support.mixing.matmul(Split.from_angle(phases).scaled(picked[..., 2:]))
        gains = support.basis.conj().matmul(y)
        residual = y - support.basis.transposed().matmul(gains)

        num_rows, num_subcarriers = y.shape[1:]
        spare = num_rows - self.num_atoms
        unexplained = ops.sum(residual.abs2(), (1, 2), keepdims=True) / num_subcarriers

        def error(caught: Tensor) -> Tensor:
            """If each atom has ``caught`` so much noise."""
            # The fit hides some of the missed channel from the residual, and is misled by it.
            missed = ops.relu(unexplained + ops.sum(caught, 1, keepdims=True) - num_rows * no)
            missed = missed * (num_rows / max(spare, 1) / self._model.gain)
            return (
                ops.sum(caught * directions.abs2(), (1, 2), keepdims=True) + missed
            ) / self._num_ant

        share = no * ops.ones_like(gains.real[..., :1])
        searched = self._searched(gains, ops.maximum(unexplained / max(spare, 1), no))
        return directions.transposed().matmul(gains), error(share + searched), error(share)

    def _searched(self, gains: Split, level: Tensor) -> Tensor:
        """What each atom holds beyond its share of noise of this ``level``, for having been picked.

        The best of many atoms catches several times its share, the more the fewer subcarriers
        there are. An atom that holds far more than that is a path, and was not picked by chance.
        """
        ratio = math.log(self._table.shape[0]) / gains.shape[2]
        most = level * (1 + math.sqrt(2 * ratio) + 2 * ratio / 3)
        power = ops.mean(gains.abs2(), 2, keepdims=True)
        by_chance = ops.minimum(power, most) * 2 * most / ops.maximum(power, 2 * most + 1e-9)
        return ops.relu(by_chance - level)
