"""The estimator that fits a few specular paths, off any grid."""

import math
from typing import Any

import numpy as np
from sionna.phy.ofdm import ResourceGrid

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import (
    check_choice,
    check_integer,
    check_integers,
    check_positive,
)
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._channel import Paths, Paths3D
from sionna_diffusion.nearfield._combiner import HybridCombiner, check_combiner
from sionna_diffusion.nearfield._estimator import Batch, Estimator
from sionna_diffusion.nearfield._matcher import Matcher
from sionna_diffusion.nearfield._misfit import expected_error
from sionna_diffusion.nearfield._path_fit import Search
from sionna_diffusion.nearfield._path_model import DELAY, PLACE, Fit, visibility

_MAX_SUBCARRIER = 2**13


@register
class OffGridEstimator(Estimator):
    """Estimates a channel by fitting the gain, angles, distance and delay of each of its paths.

    It finds the number of paths itself. It adds the path that best matches the residual, refines
    all paths together by Gauss-Newton, and stops when another would explain no more than noise
    does. By the same rule it finds out whether the channel has beam squint, whether a path's
    amplitude changes across the array, and whether it reaches only a stretch of the array's longer
    side. On a few specular paths it comes close to `nearfield.parameter_limit`. It runs in NumPy:
    not under XLA, and with no gradient.

    Parameters
    ----------
    combiner : `HybridCombiner`
    carrier_frequency, subcarrier_spacing : float
    max_paths : int
        At most 256.
    min_distance : float, optional
        The nearest distance at which new paths are sought; see `nearfield.polar_dictionary`.
    subcarriers : Sionna ``ResourceGrid`` or ascending integers, optional
        The subcarrier of each column of ``y``, counted from the carrier. A grid stands for its
        effective subcarriers. By default they are adjacent, but for a DC null if a channel shows
        one. Give this if there are other gaps.
    positions : optional
        Of the antennas, as for `NearFieldChannel`. The default is a half-wavelength line.
    beam_squint, amplitude_variation : bool, optional
        Whether each antenna has its own delay, and its own amplitude. By default each channel's
        measurements decide.

    Input
    -----
    y : [..., num_pilots * num_rf_chains, num_subcarriers], complex
    no : float, or one for each channel
        If it is too low, noise is fitted as paths; if too high, weak paths are missed.

    Output
    ------
    h_hat : [..., num_ant, num_subcarriers], complex
    err_var : the same shape, real, and constant over each channel
        The estimated error: the noise that went into the fitted paths, plus the power of the
        residual that noise does not explain.

    Examples
    --------
    >>> combiner = sd.HybridCombiner(128, 8, 8)
    >>> h = sd.nearfield.steering_vectors(128, 28e9, [20.0], [4.0]) * np.ones(16)
    >>> paths = sd.OffGridEstimator(combiner, 28e9, 120e3).paths(combiner(h, 1e-6), 1e-6)
    >>> int(np.count_nonzero(paths.gain)), paths.angle_deg[:1].round(1), paths.distance[:1].round(1)
    (1, array([20.]), array([4.]))
    """

    def __init__(
        self,
        combiner: HybridCombiner,
        carrier_frequency: float,
        subcarrier_spacing: float,
        *,
        max_paths: int = 32,
        min_distance: float | None = None,
        subcarriers: Any = None,
        positions: Any = None,
        beam_squint: bool | None = None,
        amplitude_variation: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.combiner = check_combiner(combiner)
        self._attach(combiner, Array(combiner.num_ant, carrier_frequency, positions))
        self.subcarrier_spacing = check_positive("subcarrier_spacing", subcarrier_spacing)
        self.max_paths = check_integer("max_paths", max_paths, 1, 256)
        choices = None, False, True
        self.beam_squint = check_choice("beam_squint", beam_squint, choices)
        self.amplitude_variation = check_choice("amplitude_variation", amplitude_variation, choices)
        self._matcher = Matcher(self._array, self._model.sensing, min_distance)
        self.min_distance = min_distance and float(min_distance)
        self.subcarriers = _check_subcarriers(subcarriers)

    def paths(self, y: Tensor, no: Tensor) -> Any:
        """Returns the fitted `Paths` as arrays ``[..., max_paths]``, the strongest first.

        It runs only eagerly. Entries beyond the paths found have gain 0, and NaN in the other
        fields. A plane wave has an infinite distance. Delays are known only modulo
        ``1 / subcarrier_spacing``, and are given from -1/8 to 7/8 of that. `visibility` tells which
        antennas each path reaches. With ``positions`` the result is a `nearfield.Paths3D`. A flat
        array cannot tell a path from its mirror image, and reports the one in front. Of a
        direction, a line measures only the angle to itself.
        """
        leading, fits, scale = self._fits(y, no)
        gains = np.zeros((len(fits), self.max_paths), complex)
        values = np.full((self._array.rank + 3, *gains.shape), np.nan)
        for row, fit in enumerate(fits):
            order = np.argsort(-np.abs(fit.gains))
            gains[row, : len(order)] = fit.gains[order]
            values[:, row, : len(order)] = fit.values[:, order]
        gains *= scale / math.sqrt(self._num_ant)
        delays = ((values[DELAY] + 1 / 8) % 1 - 1 / 8) / self.subcarrier_spacing
        angle_deg, distance, elevation_deg = self._array.coordinates(values[PLACE])
        fields = gains, angle_deg, distance, delays, elevation_deg
        arrays = [field.reshape(*leading, self.max_paths) for field in fields]
        return Paths(*arrays[:-1]) if self.positions is None else Paths3D(*arrays)

    def visibility(self, y: Tensor, no: Tensor) -> np.ndarray:
        """Tells which antennas each of the `paths` reaches, as ``[..., max_paths, num_ant]``."""
        leading, fits, _ = self._fits(y, no)
        reached = np.zeros((len(fits), self.max_paths, self._num_ant), bool)
        for row, fit in zip(reached, fits, strict=True):
            spans = fit.spans[:, np.argsort(-np.abs(fit.gains))]
            row[: len(fit.gains)] = visibility(spans, self._num_ant)[self._array.ranks].T
        return reached.reshape(*leading, *reached.shape[1:])

    def _fits(self, y: Tensor, no: Tensor) -> tuple[tuple[int, ...], list[Fit], np.ndarray]:
        """The leading axes, a fit of each channel at unit power, and the scales removed."""
        (y, no), _ = self._convert_inputs((y, no), {})
        batch = self._prepare(y, no)
        rows = zip(batch.y.numpy(), to_numpy(batch.no).ravel(), strict=True)
        fits = [self._fit(*row)[0] for row in rows]
        return tuple(y.shape[:-2]), fits, to_numpy(batch.scale)[:, 0]

    def _prepare(self, y: Tensor, no: Tensor) -> Batch:
        prepared = super()._prepare(y, no)
        if self.subcarriers is not None and len(self.subcarriers) != y.shape[-1]:
            raise ValueError(
                f"y has {y.shape[-1]} subcarriers, and subcarriers names {len(self.subcarriers)}. "
                "Give those that y holds; a resource grid stands for its effective ones."
            )
        return prepared

    def _fit(self, y: np.ndarray, no: float) -> tuple[Fit, float]:
        """The paths, and the squared error that they are expected to leave in the measurements."""
        subcarriers = None if self.subcarriers is None else np.array(self.subcarriers)
        effects = {"beam_squint": self.beam_squint, "amplitude_variation": self.amplitude_variation}
        given = y.astype(complex), float(no), subcarriers
        search = Search(self._matcher, effects, self.max_paths, *given)
        fit = search.run(self.subcarrier_spacing)
        return fit, expected_error(fit, float(no), search.path_price)

    def _estimate(self, batch: Batch) -> tuple[Split, Tensor]:
        y, no = batch.y, batch.no
        rows = ops.stack([y.real, y.imag, ops.broadcast_to(no, ops.shape(y.real))], -1)
        shape = (self._num_ant, y.shape[2], 3)
        result = backend.on_host(self._estimate_rows, rows, shape, self._rdtype)
        return Split.from_pairs(result), result[:, :1, :1, 2]

    def _estimate_rows(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty((len(rows), self._num_ant, *rows.shape[2:]), rows.dtype)
        for row, output in zip(rows, result, strict=True):
            fit, error = self._fit(row[..., 0] + 1j * row[..., 1], row[0, 0, 2])
            h_hat = fit.channel()[self._array.ranks]
            output[..., 0], output[..., 1] = h_hat.real, h_hat.imag
            output[..., 2] = error / (self._model.gain * h_hat.size)
        return result


def _check_subcarriers(subcarriers: Any) -> tuple[int, ...] | None:
    if subcarriers is None:
        return None
    if isinstance(subcarriers, ResourceGrid):
        subcarriers = to_numpy(subcarriers.effective_subcarrier_ind) - subcarriers.fft_size // 2
    indices = check_integers("subcarriers", subcarriers, -_MAX_SUBCARRIER, _MAX_SUBCARRIER)
    if not indices or np.any(np.diff(indices) <= 0):
        raise ValueError(f"subcarriers is {subcarriers!r:.60}; give at least one, ascending.")
    return indices
