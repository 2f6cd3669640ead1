"""The classical demappers: Gaussian metrics fitted to a link, with or without an equalizer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._gaussian_fit import fit_gaussians
from sionna_diffusion.receivers._demapping._linear_equalizer import LinearEqualizer
from sionna_diffusion.receivers._demapping._linear_fit import fit_equalizer
from sionna_diffusion.receivers._demapping._link_data import LinkData, LinkSampler
from sionna_diffusion.receivers._demapping._point_demapper import PointDemapper


@register
class FittedDemapper(PointDemapper):
    """The APP demapper for Gaussian noise, fitted to a link in closed form. It has no network.

    By default it counts distortion as noise: it fits one complex gain, and a variance
    ``a + b * no``. It is called and fitted as `DiffusionDemapper` is, and equals Sionna's APP
    demapper until then.

    Parameters
    ----------
    constellation_type, num_bits_per_symbol, constellation, hard_out : as for `DiffusionDemapper`
    per_point : bool
        Move each point to where it arrives on average.
    memory : int, at most 64
        First equalize with this many neighbours on each side, along the last axis. The equalizer
        is widely linear, and is fitted by least squares at each of up to 12 noise levels.

    Input
    -----
    y, no, h, err_var, prior : as for `DiffusionDemapper`

    Output
    ------
    llr : [..., n * num_bits_per_symbol], ``ln P(1) / P(0)``

    Examples
    --------
    >>> x = np.random.default_rng(0).choice([-1.0, 1.0], 1000)
    >>> y = 0.5 * x + np.roll(x, 1)  # The echo is the stronger path.
    >>> demapper = sd.baselines.FittedDemapper("pam", 1, hard_out=True, memory=4)
    >>> demapper.fit_measurements(x, y, 0.01)
    >>> bits = keras.ops.convert_to_numpy(demapper(y, 0.01))
    >>> int(np.sum(bits[:-1] != (x[:-1] < 0)))
    0
    """

    def __init__(
        self,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        *,
        per_point: bool = False,
        memory: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            constellation_type, num_bits_per_symbol, constellation, hard_out, memory, **kwargs
        )
        self.per_point = check_choice("per_point", per_point, (False, True))
        # Point c arrives at scale * (c + offset), which keeps its digits at any scale.
        self._scale = self._add_constant("scale", np.ones(1))
        self._offsets = self._add_constant("offsets", np.zeros((self._alphabet.num_points, 2)))
        self._variance_law = self._add_constant("variance_law", np.array([0, 1]))
        if self.memory:
            self._equalizer = LinearEqualizer(self.memory)

    def fit_link(
        self,
        link: Callable[[Tensor, Tensor], Any],
        snr_db: Any = (5.0, 30.0),
        *,
        shape: Sequence[int] = (16, 1024),
        num_symbols: int = 2**21,
    ) -> None:
        """Fits to a link from scratch. The arguments are those of `DiffusionDemapper.fit_link`."""
        self._fit(*self._sample(LinkSampler(link, shape, self.precision), snr_db, num_symbols))

    def fit_measurements(
        self, x: Tensor, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
    ) -> None:
        """Fits to a recording from scratch, as `DiffusionDemapper.fit_measurements` does."""
        self._fit(*self._read(x, y, no, h, err_var))

    def _fit(self, data: LinkData, row_length: int) -> None:
        model, examples = self._prepare_fit(data, row_length, self.memory)
        points = self._alphabet.to_numpy()[0]
        if self.memory:
            positions = np.arange(len(examples))
            fit = fit_equalizer(model._equalizer, examples, positions, points, self.per_point)
        else:
            z, no = examples.observations[:, :2] @ [1, 1j], examples.observations[:, 2]
            fit = fit_gaussians(points, data.indices, z, no, not self.per_point)
        scale = np.linalg.norm(fit.centroids) / np.linalg.norm(points) or 1.0
        offsets = fit.centroids / scale - points
        model._scale.assign([scale])
        model._offsets.assign(np.stack([offsets.real, offsets.imag], -1))
        model._variance_law.assign(np.array([fit.distortion, fit.noise_gain]) / scale**2)
        self.set_weights(model.get_weights())

    def _logits(self, windows: Tensor, points: Tensor, log_prior: Tensor) -> Tensor:
        if self.memory:
            equalized = self._equalizer.equalize(windows)
            z, no = equalized.estimates[0], equalized.variance
        else:
            z, no = ops.split(ops.transpose(windows[:, :3]), [2], axis=0)
        scale, offsets, law = (
            ops.cast(weight, z.dtype) for weight in (self._scale, self._offsets, self._variance_law)
        )
        centroids = points + offsets
        # -|z - c|^2, less the term that all points share.
        energies = ops.sum(centroids * centroids, axis=1, keepdims=True)
        closeness = 2 * backend.matmul(centroids, z / scale) - energies
        return closeness / (law[0] + law[1] * no) + log_prior
