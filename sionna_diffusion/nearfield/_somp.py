"""Simultaneous orthogonal matching pursuit on the polar dictionary."""

import base64
import math
from typing import Any, Self

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_data, check_integer
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._combiner import HybridCombiner, check_combiner
from sionna_diffusion.nearfield._dictionary import (
    MAX_DICTIONARY_ENTRIES,
    grid,
    sensed_atoms,
    too_large,
)
from sionna_diffusion.nearfield._estimator import Batch, Estimator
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
    dictionary : "polar", "angular", `nearfield.Dictionary` or [num_ant, S]
        See `nearfield.polar_dictionary` and `nearfield.angular_dictionary`, which also explain
        ``oversampling`` and ``min_distance``. Your own atoms are columns of any norm, and are
        saved with the layer. A dictionary has at most 2^27 entries.
    positions : optional
        Of the antennas, as for `NearFieldChannel`. The default is a half-wavelength line.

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
        dictionary: Any = "polar",
        oversampling: int | None = None,
        min_distance: float | None = None,
        positions: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.combiner = check_combiner(combiner)
        self._attach(combiner, Array(combiner.num_ant, carrier_frequency, positions))
        most = min(len(self._model.sensing), _MAX_ATOMS)
        self.num_atoms = check_integer("num_atoms", num_atoms, 1, most)
        atoms_of: Any
        if isinstance(dictionary, str):
            self.dictionary: Any = check_choice("dictionary", dictionary, ("polar", "angular"))
            columns = grid(self._array, dictionary == "polar", oversampling, min_distance)
            # The few picked atoms are rebuilt from their places, so as not to be kept twice.
            atoms_of, self._table = self._array.atoms, to_tensor("table", columns.T, self.precision)
        elif oversampling is None and min_distance is None:
            self.dictionary = columns = _check_atoms(dictionary, self._num_ant, self._cdtype)
            atoms_of, self._table = np.asarray, Split.constant(columns.T, self._rdtype).pairs()
        else:
            raise ValueError("dictionary is your own, so leave out oversampling and min_distance.")
        self.oversampling = oversampling and int(oversampling)
        self.min_distance = min_distance and float(min_distance)

        atoms, norms = sensed_atoms(self._model.sensing, atoms_of, columns, self._cdtype)
        self._pursuit = Pursuit(Split.constant(atoms.T, self._rdtype))
        self._factors = to_tensor("factors", 1 / norms[:, None], self.precision)
        self._offsets = to_tensor("offsets", self._array.offsets, self.precision)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with your own atoms as text."""
        if isinstance(self.dictionary, str):
            return self._config()
        # Keras would visit each number of a list in Python.
        text = base64.b64encode(self.dictionary.astype("<c16").tobytes()).decode()
        return self._config(dictionary={"base64": text, "count": self.dictionary.shape[1]})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The layer that ``get_config`` described."""
        if isinstance(config["dictionary"], dict):
            entries = np.frombuffer(base64.b64decode(config["dictionary"]["base64"]), "<c16")
            config = config | {"dictionary": entries.reshape(-1, config["dictionary"]["count"])}
        return super().from_config(config)

    def _atoms(self, indices: Tensor) -> Split:
        """As rows, each scaled so that the combiner gives it unit norm."""
        picked, factors = (ops.take(x, indices, axis=0) for x in (self._table, self._factors))
        if not isinstance(self.dictionary, str):
            return Split.from_pairs(picked).scaled(factors)
        place = ops.unstack(picked[..., None, :], axis=-1)
        phases = self._array.phases(place, ops.unstack(self._offsets))
        return Split.from_angle(phases).scaled(factors / math.sqrt(self._num_ant))

    def _estimate(self, batch: Batch) -> tuple[Split, Tensor]:
        return self._first_stage(batch)[:2]

    def _first_stage(self, batch: Batch) -> tuple[Split, Tensor, Tensor]:
        y, no = batch.y, batch.no
        support = self._pursuit(y.transposed(), self.num_atoms)
        directions = support.mixing.matmul(self._atoms(support.indices))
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


def _check_atoms(dictionary: Any, num_ant: int, dtype: str) -> np.ndarray:
    """A user's atoms, with columns of unit norm."""
    atoms = getattr(dictionary, "atoms", dictionary)
    shape = tuple(np.shape(atoms))
    if len(shape) != 2 or shape[0] != num_ant:
        raise ValueError(f"dictionary has shape {shape}; use [{num_ant}, S], an atom a column.")
    if math.prod(shape) > MAX_DICTIONARY_ENTRIES:
        raise too_large(shape[1], num_ant, "Leave out some atoms.")
    atoms = check_data("dictionary", atoms)
    norms = np.linalg.norm(atoms, axis=0)
    if not norms.all():
        raise ValueError(f"Atom {np.argmin(norms)} of dictionary is all zero; leave it out.")
    return (atoms / norms).astype(dtype)
