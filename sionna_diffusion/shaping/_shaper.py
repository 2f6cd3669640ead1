"""Shaping with the receiver's own model of the link."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_data, check_integer, check_positive
from sionna_diffusion.core._constellation import nearest_points
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._random import draw_seed, preserved_generators
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.hardware import AdditiveNoise
from sionna_diffusion.receivers import DiffusionDemapper, DiffusionReceiver
from sionna_diffusion.receivers._demapping._link_data import LinkSampler
from sionna_diffusion.receivers._demapping._probe import Probe
from sionna_diffusion.shaping._ascent import Rate, ascend, best_over_scales, tilt
from sionna_diffusion.shaping._factorization import num_sign_bits

_MAX_LIKELIHOODS = 2**27
_MAX_ROUNDS = 15
_PENALTY = 12
_MIN_SAMPLES_PER_POINT = 16


@isolated_class
class DiffusionShaper:
    """Finds how often to send each constellation point, on a link that a demapper has learned.

    The idea is that of "Probabilistic Constellation Shaping With Denoising Diffusion
    Probabilistic Models: A Novel Approach": the transmitter imitates the receiver. By default
    it does so repeatedly, on the demapper's posteriors and at unit power, which is the
    Blahut-Arimoto iteration and needs no formula for the link. This is a search, not a layer:
    it runs eagerly, and returns an array for `ShapedConstellation`.

    Parameters
    ----------
    demapper : `DiffusionDemapper`, without ``memory``
    method : "iterative" or "published"
        ``"published"`` is the paper's Algorithm 2, which ignores the link.
    link, shape : as for `DiffusionDemapper.fit_link`
        Shaping rescales the points, so the link is run again. The default is the one that
        ``fit_link`` was given, or AWGN for an untrained demapper. A demapper that was loaded from a
        file has none; its link is then taken to be linear around what it learned, with a warning.
    num_samples : int
        Symbols sent for each scale of the constellation that the search tries, or in Algorithm 2.
        Its product with the number of points may be at most 2^27.
    symmetric : bool
        Keep the sign bits uniform, as `PASTransmitter` needs.
    receiver : `DiffusionReceiver`, optional
        The denoiser of the published algorithms; by default the constellation's exact one.

    Examples
    --------
    >>> shaper = sd.DiffusionShaper(sd.DiffusionDemapper("qam", 4), num_samples=20_000)
    >>> constellation = sd.ShapedConstellation("qam", 4, shaper(no=0.1))
    >>> round(float(sd.evaluation.exact_mutual_information(constellation, 10)), 2)
    3.26
    """

    def __init__(
        self,
        demapper: DiffusionDemapper,
        method: str = "iterative",
        *,
        link: Callable[[Tensor, Tensor], Any] | None = None,
        shape: Sequence[int] = (16, 1024),
        num_samples: int | None = None,
        symmetric: bool = True,
        receiver: DiffusionReceiver | None = None,
    ) -> None:
        if not isinstance(demapper, DiffusionDemapper):
            raise ValueError(f"demapper is a {type(demapper).__name__}; use a DiffusionDemapper.")
        if receiver is not None and not isinstance(receiver, DiffusionReceiver):
            raise ValueError(f"receiver is a {type(receiver).__name__}; use a DiffusionReceiver.")
        self._demapper, self._device = demapper, demapper.device
        self._method = check_choice("method", method, ("iterative", "published"))
        if demapper.memory and method == "iterative":
            raise ValueError(
                f"demapper has memory={demapper.memory}, and the search takes each symbol alone. "
                "Fit a demapper with memory=0 to the link, behind an equalizer if it has echoes."
            )
        self._link = None if link is None else LinkSampler(link, shape, demapper.precision)
        points = demapper._alphabet.to_numpy()[0]
        self._points = points / np.sqrt(np.mean(np.abs(points) ** 2))
        most = _MAX_LIKELIHOODS // len(points)
        num_samples = min(2**16, most) if num_samples is None else num_samples
        self._num_samples = check_integer("num_samples", num_samples, 1, most)
        is_symmetric = check_choice("symmetric", symmetric, (False, True))
        self._num_mirrors = 2 ** num_sign_bits(points) if is_symmetric else 1
        receiver = receiver or DiffusionReceiver(constellation=self._points)
        self._published_sampler = receiver.with_sampler("ddpm", start="last")

    def __call__(self, no: Tensor) -> np.ndarray:
        """Returns probabilities ``[..., num_points]`` for noise variances ``no`` ``[...]``."""
        levels = check_data("no", no)
        values = [check_positive("no", level) for level in levels.ravel().tolist()]
        shape_for = self._published if self._method == "published" else self._iterate
        with backend.no_gradients():
            return np.reshape([shape_for(value) for value in values], (*levels.shape, -1))

    def reconstruct(self, y: Tensor) -> np.ndarray:
        """Returns the index of the point that the paper's receiver decides on for each ``y``.

        This is the paper's Algorithm 3.
        """
        with backend.no_gradients():
            x_hat = self._published_sampler(y, 1.0)  # It ignores the noise variance.
        return nearest_points(self._points, to_numpy(x_hat))[0]

    def _published(self, no: float) -> np.ndarray:
        sent = np.random.default_rng(draw_seed()).choice(self._points, self._num_samples)
        indices = self.reconstruct(AdditiveNoise("gaussian")(sent, no))
        return np.bincount(indices, minlength=len(self._points)) / self._num_samples

    def _iterate(self, no: float) -> np.ndarray:
        link = self._link or self._demapper._link
        if self._demapper.trained_snr_db is not None:
            self._demapper._warn_outside_training(to_tensor("no", no, "single"))
        probe, seed = Probe(self._demapper, link), draw_seed()
        opposite = nearest_points(self._points, -self._points)[0]

        def solve(scale: float) -> tuple[float, np.ndarray]:
            energies = np.abs(scale * self._points) ** 2
            start = tilt(np.zeros(len(energies)), energies)
            indices = _stratified(start, self._num_samples // 2, np.random.default_rng(seed))
            # The same noise at every scale, and on x and on -x, or chance would pick the scale.
            indices = np.stack([indices, opposite[indices]])
            candidates = probe.likelihoods(scale * self._points, indices, no, seed)
            rates = [
                self._sampled_rate(start, indices.ravel(), likelihoods)
                for likelihoods in candidates
            ]
            return ascend(max(rates, key=lambda rate: rate(start)[0]), energies, _MAX_ROUNDS)

        with preserved_generators():
            return best_over_scales(solve, self._points)

    def _sampled_rate(
        self, start: np.ndarray, indices: np.ndarray, likelihoods: np.ndarray
    ) -> Rate:
        """The mean of ``log posterior / prior`` for samples with ``likelihoods`` ``[M, N]``.

        At low SNR many distributions are about as good, and the iteration would follow the
        samples' noise. A penalty on the divergence from ``start``, which fades with N, stops it.
        """
        penalty = _PENALTY / np.sqrt(len(indices))
        counts = np.bincount(indices, minlength=len(likelihoods))
        own = np.log(likelihoods[indices, np.arange(len(indices))])

        def rate(probabilities: np.ndarray) -> tuple[float, np.ndarray]:
            # The floor keeps the products from being denormal, which is slow.
            evidence = np.maximum(probabilities, 1e-15).astype(np.float32) @ likelihoods
            divergences = np.bincount(indices, own - np.log(evidence), len(counts)) / counts
            # This term is 1 for a true posterior; it keeps the step uphill for a learned one.
            weights = np.maximum((probabilities / counts)[indices] / evidence, 1e-15)
            slopes = np.clip(divergences - likelihoods @ weights.astype(np.float32), -50, 50)
            drift = np.log(np.maximum(probabilities, 1e-300) / np.maximum(start, 1e-300))
            slopes -= penalty * drift
            mirrored = slopes.reshape(self._num_mirrors, -1).mean(axis=0)
            value = probabilities @ (divergences - penalty * drift)
            return value, np.tile(mirrored, self._num_mirrors)

        return rate


def _stratified(probabilities: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Shuffled indices in these proportions, with a few of even the rarest point."""
    floor = np.repeat(np.arange(len(probabilities)), _MIN_SAMPLES_PER_POINT)
    shares = (np.arange(count) + 0.5) / count
    drawn = np.searchsorted(np.cumsum(probabilities)[:-1], shares)
    return rng.permutation(np.concatenate([floor, drawn]))
