"""The exact Gaussian posterior of a window's cells, given a variance for each.

Observations are ``[batch, beams * blocks, sides, rows]``, and cells in the same *block order*
``[batch, beams * blocks, sides, columns]``. The noise has variance 1.
"""

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.diffusion._samplers import Sampler
from sionna_diffusion.ofdm._estimation._window import Window

#: Noise added to each beam, as a share of its power. It keeps the factor within single precision.
_LOADING = 1e-5


def times(x: Tensor, matrix: Tensor) -> Tensor:
    """``x @ matrix`` for any leading axes, as one large product."""
    rows = backend.matmul(ops.reshape(x, (-1, matrix.shape[0])), matrix)
    return ops.reshape(rows, (-1, *x.shape[1:-1], matrix.shape[1]))


def to_blocks(window: Window, seen: Split) -> Tensor:
    """Whitened observations ``[batch, beams, count]`` in block order."""
    analysis = window.analysis
    real = times(seen.real, analysis.real) - times(seen.imag, analysis.imag)
    imag = times(seen.real, analysis.imag) + times(seen.imag, analysis.real)
    groups = seen.shape[1] * window.num_blocks
    shape = (-1, groups, real.shape[-1] // window.num_blocks)
    pairs = ops.stack([ops.reshape(part, shape) for part in (real, imag)], 4 - window.num_sides)
    return ops.reshape(pairs, (-1, groups, window.num_sides, window.features.shape[0]))


def to_cells(window: Window, x: Tensor) -> Split:
    """From block order to ``[batch, beams * modes, delays]``."""
    if window.num_sides == 2:
        return Split(x[:, :, 0], x[:, :, 1])
    groups = x.shape[1] // window.num_blocks * window.num_modes
    return Split.from_pairs(ops.reshape(x, (-1, groups, window.num_delays, 2)))


def by_beam(window: Window, x: Tensor) -> Tensor:
    """``[batch, beams * modes, count]`` as ``[batch, beams, modes, count]``."""
    return ops.reshape(x, (-1, x.shape[1] // window.num_modes, window.num_modes, x.shape[2]))


def in_block_order(window: Window, x: Tensor) -> Tensor:
    """A real value for each cell, so that it broadcasts with cells in block order."""
    groups = x.shape[1] // window.num_modes * window.num_blocks
    x = ops.stack([x, x], -1) if window.num_sides == 1 else x
    return ops.reshape(x, (-1, groups, 1, window.features.shape[1]))


def correlate(window: Window, seen: Tensor) -> Split:
    """The matched filter's output in each cell."""
    return to_cells(window, times(seen, window.features))


class Posterior:
    """Factors the observations' covariance for ``variances`` ``[batch, beams * modes, delays]``."""

    def __init__(self, window: Window, variances: Tensor, noise: Tensor = 1.0) -> None:
        self._window, self._features = window, window.features
        self._transposed = ops.transpose(window.features)
        self.variances, rows = in_block_order(window, variances), window.features.shape[0]
        self.noise = noise + _LOADING / rows * ops.sum(self.variances, -1, keepdims=True)
        covariance = times(self._features * self.variances, self._transposed)
        self._factor = backend.cholesky(
            covariance + self.noise * ops.eye(rows, dtype=variances.dtype)
        )

    def __call__(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The cells' mean, and the observations times their inverse covariance."""
        lower = ops.stop_gradient(self._factor)
        upper = ops.swapaxes(lower, -1, -2)

        def solve(x: Tensor) -> Tensor:
            half = ops.solve_triangular(lower, ops.swapaxes(x, -1, -2), lower=True)
            return ops.swapaxes(ops.solve_triangular(upper, half, lower=False), -1, -2)

        # A step of iterative refinement removes rounding errors. It also has the exact gradient,
        # at far less cost than the factorization's.
        weights = ops.stop_gradient(solve(seen))
        cells = self.variances * times(weights, self._features)
        step = solve(seen - times(cells, self._transposed) - self.noise * weights)
        return cells + self.variances * times(step, self._features), weights + step

    def information(self) -> Tensor:
        """The expected power of the matched filter on the weights, for each cell."""
        shape = (*ops.shape(self._factor)[:2], *self._features.shape)
        whitened = ops.solve_triangular(self._factor, ops.broadcast_to(self._features, shape), True)
        power = ops.sum(ops.square(whitened), 2, keepdims=True)
        return to_cells(self._window, ops.concatenate([power] * self._window.num_sides, 2)).real

    def errors(self) -> Tensor:
        """The channel's variance at the window's probes, ``[batch, beams * modes, probes]``."""
        window = self._window
        weighted = self.variances * ops.transpose(window.probes)
        cross = ops.swapaxes(times(weighted, self._transposed), -1, -2)
        known = ops.sum(ops.square(ops.solve_triangular(self._factor, cross, lower=True)), -2)
        left = times(self.variances[:, :, 0], ops.square(window.probes)) - known
        groups = left.shape[1] // window.num_blocks * window.num_modes
        left = ops.reshape(left, (-1, groups, window.spread.shape[0], window.num_sides))
        return ops.relu(ops.sum(left, -1))


def draw_deviation(sampler: Sampler, sigmas: Tensor, window: Window, variances: Tensor) -> Split:
    """The cells' deviation from their posterior mean, drawn by one of the engine's samplers."""

    def denoiser(x: Tensor, sigma: Tensor, prior: Tensor) -> Tensor:
        # The noisy state narrows the prior, and the pilots are then applied exactly.
        kept = prior / (prior + sigma**2)
        mean = in_block_order(window, kept) * x
        seen = times(mean, ops.transpose(window.features))
        return mean - Posterior(window, kept * sigma**2)(seen)[0]

    like = ops.concatenate([in_block_order(window, variances)] * window.num_sides, 2)
    drawn = sampler(denoiser, sigmas[0] * backend.normal_like(like), sigmas, variances)
    # Each real part was given the variance of a whole complex value.
    return to_cells(window, drawn).scaled(0.5**0.5)
