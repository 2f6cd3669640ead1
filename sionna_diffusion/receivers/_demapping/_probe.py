"""A demapper's likelihoods for a rescaled constellation, which it was not trained on."""

import functools

import numpy as np
from sionna.phy import config

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._llrs import chunk_size
from sionna_diffusion.core._random import seed_sionna
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._demapper import DiffusionDemapper
from sionna_diffusion.receivers._demapping._gaussian_fit import fit_gaussians
from sionna_diffusion.receivers._demapping._link_data import LinkData, LinkSampler, join, observe
from sionna_diffusion.receivers._demapping._logit_network import LogitNetwork

_MOST_CURVATURE = 1e-3


def _likelihoods(network: LogitNetwork, observations: Tensor, points: Tensor) -> Tensor:
    def run(rows: Tensor) -> Tensor:
        logits = network.logits(rows, points)
        return ops.transpose(ops.exp(ops.maximum(logits - backend.peak(logits, 0), -40.0)))

    return backend.map_chunks(run, [observations], chunk_size(points.shape[0]))


def _curvature(points: np.ndarray, centroids: np.ndarray) -> float:
    """The share of the centroids' power that no gain and IQ imbalance explain."""
    basis = np.stack([points, points.conj()], 1)
    left = centroids - basis @ np.linalg.lstsq(basis, centroids, rcond=None)[0]
    return float(np.var(left) / np.var(centroids))


class Probe:
    """Sends rescaled points through a link, and moves the demapper's clouds to where they land."""

    def __init__(self, demapper: DiffusionDemapper, link: LinkSampler | None) -> None:
        self._link = link
        self._points = demapper._alphabet.to_numpy()[0]
        self._clouds = demapper._network.clouds(self._points)
        if link is None and _curvature(self._points, self._clouds.centroids) > _MOST_CURVATURE:
            raise ValueError(
                "The demapper has learned a link that is not linear, so where rescaled points "
                "arrive cannot be told without running it. Give DiffusionShaper that link as link=."
            )
        # The network's corrections were learned at one scale and may mislead at another, so
        # the plain clouds compete with them.
        self._models = [demapper._untrained_twin()]
        if demapper.trained_snr_db is not None:
            self._models.append(demapper._copy(precision="single"))
        self._evaluators = [
            backend.as_graph(functools.partial(_likelihoods, model._network))
            for model in self._models
        ]

    def likelihoods(
        self, sent: np.ndarray, indices: np.ndarray, no: float, seed: int
    ) -> list[np.ndarray]:
        """For each model, ``[num_points, indices.size]`` likelihoods of what arrived.

        Each row of ``sent[indices]`` meets the same noise, that of ``seed``.
        """
        scale, pieces = float(np.linalg.norm(sent) / np.linalg.norm(self._points)), []
        for row in indices:
            seed_sionna(seed)
            link = self._link
            pieces.append(link.send_all(sent, row, no) if link else self._imitate(row, scale, no))
        data = join(pieces)
        # Dividing by the scale returns to the demapper's own points.
        data = data._replace(y=data.y / scale, no=data.no / scale**2)
        observations = self._models[-1]._observe(data)
        fit = fit_gaussians(
            self._points, data.indices, observations[:, :2] @ [1, 1j], observations[:, 2]
        )
        pairs = to_tensor("points", np.stack([self._points.real, self._points.imag], -1), "single")

        rows, results = to_tensor("observations", observations, "single"), []
        for model, evaluate in zip(self._models, self._evaluators, strict=True):
            model._network.set_clouds(fit, self._points)
            results.append(to_numpy(evaluate(rows, pairs)).T)
        return results

    def _imitate(self, indices: np.ndarray, scale: float, no: float) -> LinkData:
        variance = self._clouds.distortion * scale**2 + self._clouds.noise_gain * no
        noise = config.np_rng.normal(0, np.sqrt(variance / 2), (len(indices), 2)) @ [1, 1j]
        return observe(indices, scale * self._clouds.centroids[indices] + noise, no)
