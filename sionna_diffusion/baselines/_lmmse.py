"""LMMSE channel estimation from the covariances over time, frequency and space."""

import functools
from typing import Any, Self

import numpy as np
from sionna.phy import config

from sionna_diffusion.core._checks import check_choice, check_data, check_integer, check_variance
from sionna_diffusion.core._matrices import eigen
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._channels import link_batches
from sionna_diffusion.ofdm._estimation._pilots import Pilots
from sionna_diffusion.ofdm._grid import check_axes, snapshot
from sionna_diffusion.ofdm._live_pilots import LivePilots

#: The least noise, as a share of the channel's power, which keeps every matrix invertible.
_MIN_NOISE = 1e-10


class KroneckerLMMSE:
    """The linear estimator for channels whose covariance is a product over its three axes.

    It finds its filters once for each ``no``, where Sionna's LMMSE estimator finds them for every
    antenna of every slot. It computes in NumPy, so it is not compiled and has no gradient.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``, whose streams do not share pilot positions
    cov_mat_time, cov_mat_freq, cov_mat_space : square arrays
        As for Sionna: over the symbols, the effective subcarriers and the receive antennas, each
        with the channel's mean power on its diagonal.
    order : "joint" or "t-f-s"
        ``"joint"`` is the exact LMMSE estimate under that covariance. ``"t-f-s"`` filters along
        one axis after the other, and equals Sionna's estimator of that order.

    Input
    -----
    y : [..., num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
    no : float

    Output
    ------
    h_hat, err_var : as from Sionna's ``LSChannelEstimator``

    Examples
    --------
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> grid = ResourceGrid(4, 6, 15e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
    >>> lmmse = sd.baselines.KroneckerLMMSE.from_channels(grid, np.ones((2, 4, 6)))
    >>> h_hat, err_var = lmmse(np.zeros((1, 1, 2, 4, 6)), 1.0)
    >>> round(1 / float(keras.ops.max(err_var)))  # The prior, and 12 pilots of a flat channel
    13
    """

    def __init__(
        self,
        resource_grid: Any,
        cov_mat_time: Any,
        cov_mat_freq: Any,
        cov_mat_space: Any,
        order: str = "joint",
    ) -> None:
        self._live = LivePilots(resource_grid, "double")
        self._pilots = pilots = Pilots(self._live.first)
        if pilots.is_shared:
            raise ValueError(
                "Streams of resource_grid share pilot positions, which KroneckerLMMSE cannot "
                "separate. Give each stream its own, as Kronecker pilots do."
            )
        self.order = check_choice("order", order, ("joint", "t-f-s"))
        self.cov_mat_time = _check_covariance("cov_mat_time", cov_mat_time, pilots.num_symbols)
        self.cov_mat_freq = _check_covariance("cov_mat_freq", cov_mat_freq, len(pilots.used))
        self.cov_mat_space = _check_covariance("cov_mat_space", cov_mat_space, None)
        self._power = float(np.diag(self.cov_mat_space).real.mean())
        self._space = eigen(self.cov_mat_space)
        self._spectra = functools.cache(self._joint_spectrum)
        self._filters = functools.lru_cache(4 * len(pilots.streams))(self._sequential_filters)

    @classmethod
    def from_channels(
        cls, resource_grid: Any, channels: Any, order: str = "joint", *, num_examples: int = 1024
    ) -> Self:
        """With the sample covariances of ``channels``, which keep their powers.

        These are given as to `DiffusionChannelEstimator.fit_channels`.
        """
        pilots = Pilots(snapshot(resource_grid))
        count, batches = link_batches(channels, pilots, check_integer("num_examples", num_examples))
        sums: Any = [0, 0, 0]
        for links in batches:
            # Symbols are nearly alike, so two of them do for the largest matrix.
            for index, (some, axis) in enumerate(
                [(links, 2), (links[:, :, [0, -1]], 3), (links, 1)]
            ):
                rows = np.moveaxis(some, axis, 0).reshape(some.shape[axis], -1).astype(complex)
                sums[index] += rows @ rows.conj().T * (len(links) / rows.shape[1] / count)
        return cls(resource_grid, sums[0], sums[1], sums[2], order)

    def __call__(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
        pilots, y = self._pilots, check_data("y", y)
        sizes = {"num_rx_ant": len(self.cov_mat_space), "num_ofdm_symbols": pilots.num_symbols}
        check_axes("y", y, {"num_rx": None} | sizes | {"fft_size": pilots.size})
        levels = np.unique(check_variance("no", to_numpy(no)))
        if len(levels) != 1:
            raise ValueError(f"no holds {len(levels)} different values; give one for all of y.")
        level = max(float(levels[0]), _MIN_NOISE * self._power)
        if (turns := self._live.turns()) is not None:
            y = y * turns.numpy().conj()
        received = y.reshape(-1, y.shape[-3], y.shape[-2] * y.shape[-1])[..., pilots.places]
        estimate = self._joint if self.order == "joint" else self._sequential
        pairs = [
            estimate(stream, received[..., seen.elements[:, 0]] * seen.weights[:, 0], level)
            for stream, seen in enumerate(pilots.streams)
        ]
        h_hat, err_var = (np.stack(arrays, -3) for arrays in zip(*pairs, strict=True))
        shape = (*y.shape[:-2], *pilots.stream_shape, *h_hat.shape[-2:])
        err_var = np.broadcast_to(np.maximum(err_var, 0), h_hat.shape).reshape(shape)
        h_hat = to_tensor("h_hat", h_hat.reshape(shape), config.precision)
        return h_hat, to_tensor("err_var", err_var, config.precision)

    def _places(self, stream: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The symbol, effective subcarrier and relative noise variance of each pilot."""
        seen = self._pilots.streams[stream]
        columns = np.searchsorted(self._pilots.used, seen.subcarriers[:, 0])
        return seen.symbols[:, 0], columns, seen.variances

    def _joint_spectrum(self, stream: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Eigenvalues of the whitened pilots, their vectors, and those on the whole grid."""
        symbols, columns, variances = self._places(stream)
        cross = self.cov_mat_time[:, None, symbols] * self.cov_mat_freq[:, columns] / self._power**2
        cross = cross / np.sqrt(variances)
        values, vectors = eigen(cross[symbols, columns] / np.sqrt(variances)[:, None])
        cross = cross.reshape(-1, len(symbols)) @ vectors
        return values, vectors.conj() / np.sqrt(variances)[:, None], cross.T

    def _joint(self, stream: int, seen: np.ndarray, no: float) -> tuple[np.ndarray, np.ndarray]:
        values, analysis, synthesis = self._spectra(stream)
        powers, beams = self._space
        gains = powers[:, None] / (powers[:, None] * values + no)
        weights = beams @ (gains * (beams.conj().T @ seen @ analysis))
        h_hat = weights.reshape(-1, len(values)) @ synthesis
        prior = np.outer(np.diag(self.cov_mat_time), np.diag(self.cov_mat_freq)).real.ravel()
        errors = powers[:, None] * (prior / self._power**2 - gains @ np.abs(synthesis) ** 2)
        shape = len(powers), self._pilots.num_symbols, len(self._pilots.used)
        return h_hat.reshape(-1, *shape), (np.abs(beams) ** 2 @ errors).reshape(shape)

    def _sequential_filters(self, stream: int, no: float) -> tuple[Any, Any, np.ndarray]:
        """For each subcarrier with pilots and then each symbol, the filter; and the errors left."""
        symbols, columns, variances = self._places(stream)
        used = np.unique(columns)
        in_time = []
        for column in used:
            rows = np.flatnonzero(columns == column)
            in_time.append((rows, *_line(self.cov_mat_time, symbols[rows], no * variances[rows])))
        errors = np.array([error for _, _, error in in_time]).T
        filters, errors = zip(*(_line(self.cov_mat_freq, used, row) for row in errors), strict=True)
        return in_time, np.array(filters, np.complex64), np.array(errors)

    def _sequential(
        self, stream: int, seen: np.ndarray, no: float
    ) -> tuple[np.ndarray, np.ndarray]:
        in_time, in_frequency, errors = self._filters(stream, no)
        lines = np.stack([seen[..., rows] @ matrix.T for rows, matrix, _ in in_time], -1)
        lines = lines.reshape(-1, *lines.shape[2:]).transpose(1, 2, 0).astype(np.complex64)
        h = (in_frequency @ lines).transpose(2, 0, 1).reshape(*seen.shape[:2], errors.size)
        powers, beams = self._space
        gains = powers[:, None] / (powers[:, None] + errors.ravel())
        h = beams @ (gains * (beams.conj().T @ h))
        left = np.abs(beams) ** 2 @ (gains * errors.ravel())
        return h.reshape(*h.shape[:2], *errors.shape), left.reshape(-1, *errors.shape)


def _line(
    covariance: np.ndarray, places: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The filter along one axis and its error, rescaled for the next axis as Sionna does."""
    cross, power = covariance[:, places], np.diag(covariance).real
    matrix = np.linalg.solve(cross[places] + np.diag(noise), cross.conj().T).conj().T
    known = np.einsum("ij,ij->i", matrix, cross.conj()).real
    # Scaled to be unbiased, so that the next axis can take its error for noise.
    scale = power / np.maximum(known, _MIN_NOISE * power.max())
    return scale[:, None] * matrix, np.maximum(scale - 1, _MIN_NOISE) * power


def _check_covariance(name: str, value: Any, size: int | None) -> np.ndarray:
    matrix = check_data(name, value).astype(complex)
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2:
        wanted = "a square matrix" if size is None else f"({size}, {size}) for this grid"
        raise ValueError(f"{name} has shape {matrix.shape}; use {wanted}.")
    if np.trace(matrix).real <= 0:
        raise ValueError(f"{name} has no power on its diagonal; use a covariance matrix.")
    return matrix
