"""Classical estimators to compare with, and the limit. They take and give NumPy arrays.

``y`` is ``[..., num_pilots * num_rf_chains, num_subcarriers]``, and an estimate is
``[..., num_ant, num_subcarriers]``.
"""

from typing import Any

import numpy as np
from scipy import optimize
from scipy.constants import speed_of_light

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_data, check_integer, check_variance
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._matrices import eigen
from sionna_diffusion.core._tensors import aligned_shape, to_numpy
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._channel_data import as_channels
from sionna_diffusion.nearfield._combiner import HybridCombiner, check_combiner, check_rows
from sionna_diffusion.nearfield._somp import PolarSOMP

_MAX_FULL_SAMPLES = 8192


def _whitened(combiner: HybridCombiner, y: Any) -> np.ndarray:
    y = check_data("y", y)
    check_rows("y", y, len(check_combiner(combiner).matrix))
    return combiner._model.projection @ y


def _noise(no: Any, y: np.ndarray) -> np.ndarray:
    no = check_variance("no", check_data("no", no))
    return np.broadcast_to(no.reshape(aligned_shape("no", no.shape, y.shape[:-2])), y.shape[:-2])


def least_squares(combiner: HybridCombiner, y: Any) -> np.ndarray:
    """Estimates the channel by least squares, after whitening the combiner's noise.

    With fewer measurements than antennas, it returns the solution of least norm.
    """
    y = _whitened(combiner, y)
    return np.linalg.pinv(combiner._model.sensing) @ y


def genie_least_squares(combiner: HybridCombiner, y: Any, steering: Any) -> np.ndarray:
    """Estimates the channel by least squares, given the true steering vectors of its paths.

    ``steering`` is ``[..., num_ant, L]``, and the paths' gains are fitted on each subcarrier
    separately. Other estimators can beat it, since it ignores that a path has one delay on all
    subcarriers.
    """
    y, steering = _whitened(combiner, y), check_data("steering", steering)
    if steering.shape[:-1] != (*y.shape[:-2], combiner.num_ant):
        raise ValueError(
            f"steering has shape {steering.shape}; use {(*y.shape[:-2], combiner.num_ant)} and "
            "then an axis of paths."
        )
    return steering @ (np.linalg.pinv(combiner._model.sensing @ steering, 1e-6) @ y)


def parameter_limit(
    combiner: HybridCombiner,
    no: Any,
    num_paths: int,
    num_subcarriers: int,
    *,
    positions: Any = None,
) -> Any:
    """Returns the mean squared error of an efficient unbiased estimator that fits the paths.

    Such a fit keeps the noise along each of its real parameters, which has the power ``no / 2``.
    On a line a path has five: its complex gain, angle, distance and delay. For a channel of unit
    power the result is an NMSE: ``2.5 * L * no / (Q * N_RF * K)``, for L paths, Q pilots, N_RF
    chains and K subcarriers. On ``positions`` that are not a line, the elevation makes it 3 in the
    place of 2.5. An estimator that knows a prior can do better where a parameter is barely
    measurable, such as the distance of a far source.

    Examples
    --------
    >>> limit = sd.nearfield.parameter_limit(sd.HybridCombiner(256, 16, 32), 10**-0.5, 6, 256)
    >>> round(float(10 * np.log10(limit)), 1)
    -44.4
    """
    array = Array(check_combiner(combiner).num_ant, speed_of_light, positions)
    count = array.parameters_per_path / 2 * check_integer("num_paths", num_paths)
    looks = combiner._model.gain * combiner.num_ant
    no = check_variance("no", check_data("no", no))
    return count * no / (looks * check_integer("num_subcarriers", num_subcarriers))


@isolated
def sigw(somp: PolarSOMP, y: Any, no: Any, num_iter: int = 30) -> np.ndarray:
    """Improves SOMP's estimate by moving its paths off the grid, and dropping weak ones.

    It follows the SIGW algorithm of Cui and Dai's "Channel Estimation for Extremely Large-Scale
    MIMO: Far-Field or Near-Field?", with L-BFGS in place of its gradient descent. On the angular
    dictionary only angles move. A path is dropped if the power of its fitted gain is less than
    twice what noise alone would give.
    """
    if not isinstance(somp, PolarSOMP):
        raise ValueError(f"somp is a {type(somp).__name__}; use a PolarSOMP.")
    if not isinstance(somp.dictionary, str):
        raise ValueError("somp has your own dictionary, whose atoms have no places to move.")
    white, num_iter = _whitened(somp.combiner, y), check_integer("num_iter", num_iter)
    with backend.no_gradients():
        prepared = somp._prepare(somp._convert("y", y), somp._convert("no", no)).y
        supports = to_numpy(somp._pursuit(prepared.transposed(), somp.num_atoms).indices)
    starts = to_numpy(somp._table).astype(float)[supports]
    problems = zip(
        white.reshape(-1, *white.shape[-2:]), _noise(no, white).flat, starts, strict=True
    )
    estimates = [_sigw(somp, *problem, num_iter) for problem in problems]
    return np.reshape(estimates, (*white.shape[:-2], somp.combiner.num_ant, white.shape[-1]))


def _sigw(
    somp: PolarSOMP, y: np.ndarray, no: float, start: np.ndarray, num_iter: int
) -> np.ndarray:
    array, sensing, energy = somp._array, somp._model.sensing, np.vdot(y, y).real or 1.0
    # Steps of about one atom in each coordinate.
    units = array.wavelength * np.append(0.5 / array.lengths, 4 / array.aperture**2)[:, None]
    nearest = array.max_nearness if somp.dictionary == "polar" else 0.0

    def fit(atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sensed = sensing @ atoms
        inverse = np.linalg.inv(sensed.conj().T @ sensed + 1e-6 * np.eye(atoms.shape[1]))
        gains = inverse @ (sensed.conj().T @ y)
        return gains, y - sensed @ gains, inverse.diagonal().real

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        places = flat.reshape(len(units), -1) * units
        atoms = array.atoms(places)
        slopes = 1j * array.log_slopes(places)[0] * atoms
        gains, residual, _ = fit(atoms)
        pull = sensing.T @ (residual.conj() @ gains.T)
        gradient = -2 * np.sum(slopes * pull, axis=1).real
        return np.vdot(residual, residual).real / energy, (gradient * units).ravel() / energy

    places = start.T
    while places.size:
        low, high = (
            np.repeat(np.array(b) / units[:, 0], places.shape[1])
            for b in ([-1] * array.rank + [0], [1] * array.rank + [nearest])
        )
        found = optimize.minimize(
            cost,
            (places / units).ravel(),
            jac=True,
            bounds=optimize.Bounds(low, high),
            options={"maxiter": num_iter, "ftol": 1e-7, "gtol": 1e-9},
        )
        moved = places = found.x.reshape(len(units), -1) * units
        while places.size:
            gains, _, variances = fit(array.atoms(places))
            worth = np.mean(np.abs(gains) ** 2, axis=1) / variances
            if worth.min() >= 2 * no:
                break
            places = np.delete(places, np.argmin(worth), axis=1)
        if places is moved:
            break
    atoms = array.atoms(places)
    return atoms @ fit(atoms)[0]


class SampleLMMSE:
    """Estimates channels by LMMSE, with a covariance that it measures on training channels.

    Parameters
    ----------
    combiner : `HybridCombiner`
    channels : [..., num_ant, num_subcarriers]
        The training channels, at the same scale as those to estimate. Their mean is taken as zero.
    covariance : "kronecker" or "full"
        ``"kronecker"`` is the product of a covariance over antennas and one over subcarriers.
        ``"full"`` is the sample covariance of whole channels. It needs more training channels than
        the covariance has rank, and takes at most 8192.
    """

    def __init__(
        self, combiner: HybridCombiner, channels: Any, covariance: str = "kronecker"
    ) -> None:
        self._combiner, sensing = check_combiner(combiner), combiner._model.sensing
        self._is_full = check_choice("covariance", covariance, ("kronecker", "full")) == "full"
        data = as_channels("channels", channels, combiner.num_ant)
        self._scale, self._num_subcarriers = float(np.abs(data).max()) or 1.0, data.shape[-1]
        data = (data / self._scale).astype(np.complex64)
        if self._is_full:
            check_integer("The number of channels", len(data), 1, _MAX_FULL_SAMPLES)
            self._samples = data.reshape(len(data), -1)
            self._sensed = (sensing.astype(data.dtype) @ data).reshape(len(data), -1)
            self._values, self._vectors = eigen(self._sensed.conj() @ self._sensed.T)
            return
        spatial = sum((h @ h.conj().T).astype(complex) for h in data) / len(data)
        spectral: Any = sum((h.conj().T @ h).astype(complex) for h in data)
        values, self._vectors = eigen(sensing @ spatial @ sensing.conj().T)
        shares, self._spectra = eigen(spectral / (np.trace(spectral).real or 1.0))
        self._values, self._shares = np.outer(values, shares), shares
        self._synthesis = spatial @ sensing.conj().T @ self._vectors

    def __call__(self, y: Any, no: Any) -> np.ndarray:
        """Estimates the channels from ``y``. ``no`` is one noise variance, or one for each."""
        y = _whitened(self._combiner, y)
        if y.shape[-1] != self._num_subcarriers:
            raise ValueError(
                f"y has {y.shape[-1]} subcarriers, and channels {self._num_subcarriers}."
            )
        no = _noise(no, y)[..., None] / self._scale**2
        floor = 1e-7 * self._values.max() + 1e-30
        if not self._is_full:
            modes = self._vectors.conj().T @ y @ self._spectra
            modes *= self._shares / (self._values + no[..., None] + floor)
            return self._synthesis @ modes @ self._spectra.conj().T
        flat = (y / self._scale).reshape(*y.shape[:-2], -1).astype(np.complex64)
        modes = (flat.conj() @ self._sensed.T @ self._vectors).conj()
        weights = modes / (self._values + len(self._values) * no + floor) @ self._vectors.T
        estimate = weights.astype(np.complex64) @ self._samples * self._scale
        return estimate.reshape(*y.shape[:-2], -1, y.shape[-1])
