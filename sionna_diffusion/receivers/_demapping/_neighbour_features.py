"""What the demapper's network sees of a symbol's neighbours."""

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._linear_equalizer import Equalized

_MAX_DECIDED = 4


def num_decided(memory: int) -> int:
    """How many neighbours are equalized and softly decided, beside the symbol itself."""
    return min(2 * memory, _MAX_DECIDED)


def num_neighbour_features(memory: int) -> int:
    """The number of rows that `neighbour_features` gives."""
    return 4 * (2 * memory + 1) + 4 * num_decided(memory) + 2


def neighbour_features(equalized: Equalized, centroids: Tensor, log_prior: Tensor) -> Tensor:
    """``[num_features, N]``, each of about unit size. ``centroids`` is ``[num_points, 2]``."""
    samples = ops.clip(equalized.inputs.samples, -4.0, 4.0)
    re, im = ops.split(samples, 2, axis=0)
    # An amplifier bends each sample by its own power, which no linear filter undoes.
    power = re * re + im * im
    bend = 4 * power / (2 + power) - 1.5
    size = ops.sqrt(ops.mean(centroids * centroids))

    # A neighbour's distance from its likely point shows the error that it shares with ours.
    decided = []
    energies = ops.sum(centroids * centroids, axis=1, keepdims=True)
    for z in ops.unstack(equalized.estimates[1:], axis=0):
        logits = (2 * backend.matmul(centroids, z) - energies) / equalized.variance + log_prior
        odds = ops.exp(ops.maximum(logits - backend.peak(logits, 0), -40.0))
        mean = backend.matmul(ops.transpose(centroids), odds) / ops.sum(odds, axis=0, keepdims=True)
        decided += [mean / size, ops.clip((z - mean) * ops.rsqrt(equalized.variance), -4.0, 4.0)]

    state = [3 * equalized.level - 1.5, 3 * equalized.edge_variance / equalized.variance]
    # Small inputs are learned slowly, so neighbours that the equalizer ignores overfit less.
    weights = ops.sqrt(ops.sqrt(equalized.reach + 1e-6))
    window = [weights * part for part in (re, im, re * bend, im * bend)]
    return ops.concatenate([*window, *decided, *state], axis=0)
