"""Finds paths by greedy search, and refines them together by Gauss-Newton."""

import math

import numpy as np
from scipy import fft

from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._misfit import expected_error
from sionna_diffusion.nearfield._path_model import Fit, PathModel
from sionna_diffusion.nearfield._spans import count_edges, propose_spans

_DELAY_OVERSAMPLING = 4
_NUM_CANDIDATE_DELAYS = 16
#: Noise alone then passes the price of a new path, or of an edge, in well under 1% of searches.
_MARGIN = 9.0
#: In units of ``no``. The choice is between two models only, so chance has less room.
_SQUINT_PRICE = 4.0
#: A path with about this share of the energy could be an error of single precision.
_ROUNDING = 1e-9
_MAX_ITERATIONS = 40
_FEW_PATHS = 12
_MOST_SURPRISE = 4
#: The correlation beyond which two paths may be one.
_ALIKE = 0.3


class PathFitter:
    """For measurements ``y = sensing @ h + white noise``, one channel at a time."""

    def __init__(
        self, array: Array, sensing: np.ndarray, min_distance: float | None, spacing: float
    ) -> None:
        self.array, self.sensing, self.squint = array, sensing, spacing / array.carrier_frequency
        self._grid = array.grid(True, None, min_distance)
        self._adjoint_atoms = array.sensed_atoms(sensing, *self._grid, np.complex64)[0].conj().T
        self.num_atoms = len(self._adjoint_atoms)
        self.bounds = np.array([[-1, 0, -np.inf], [1, array.max_nearness, np.inf]])[..., None]

    def __call__(
        self, y: np.ndarray, no: float, subcarriers: np.ndarray | None, max_paths: int
    ) -> tuple[Fit, float]:
        """The paths, and the squared error that they are expected to leave in the measurements.

        Without ``subcarriers`` they are adjacent, but for a DC null if the data show one.
        """
        search = _Search(self, y, no, subcarriers)
        fit = search.run(max_paths)
        return fit, expected_error(fit, no, search.path_price)

    def strongest(self, residual: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
        """The position on the grid that best matches ``residual``, as a column."""
        size = _DELAY_OVERSAMPLING * (int(np.ptp(subcarriers)) + 1)
        spread = np.zeros((len(residual), size), np.complex64)
        spread[:, subcarriers - subcarriers.min()] = residual
        by_delay = fft.ifft(spread)
        delays = np.argsort(-np.sum(np.abs(by_delay) ** 2, axis=0))[:_NUM_CANDIDATE_DELAYS]
        scores = np.abs(self._adjoint_atoms @ by_delay[:, delays])
        atom, delay = np.unravel_index(np.argmax(scores), scores.shape)
        return np.array([[self._grid[0][atom]], [self._grid[1][atom]], [delays[delay] / size]])


class _Search:
    """Each path, each edge of a span, and squint have a price: what noise could explain by chance.

    Every round makes the one change that lowers the cost plus the prices most.
    """

    def __init__(
        self, fitter: PathFitter, y: np.ndarray, no: float, subcarriers: np.ndarray | None
    ) -> None:
        self._fitter, self._y, self._num_ant = fitter, y, fitter.array.num_ant
        energy = float(np.vdot(y, y).real)
        self._no = max(no, _ROUNDING * energy)
        self.path_price = self._no * (math.log(fitter.num_atoms * y.shape[1]) + _MARGIN)
        self._edge_price = self._no * (math.log(self._num_ant) + _MARGIN)
        self._tolerance = 3 * math.sqrt(self._no / (energy or 1))
        self._adjacent = np.arange(y.shape[1]) - y.shape[1] // 2
        self._seeks_null = subcarriers is None and y.shape[1] >= 8
        self._subcarriers = self._adjacent if subcarriers is None else subcarriers

    def _model(self, subcarriers: np.ndarray, has_squint: bool) -> PathModel:
        given = self._fitter.array, self._fitter.sensing, subcarriers
        if has_squint:
            return PathModel(*given, self._fitter.squint, self._tolerance)
        return PathModel(*given)

    def run(self, max_paths: int) -> Fit:
        """The fit that no single change improves."""
        model = self._model(self._subcarriers, False)
        fit = model.solve(self._y, np.zeros((3, 0)), np.zeros((2, 0), int))
        # Pruning frees places and edges move, so the rounds are bounded apart from the paths.
        for _ in range(3 * max_paths + 4):
            start, fit = fit, self._best(fit, self._grown(fit, max_paths))
            # Many paths mean diffuse clusters, where spans take long and explain little.
            if len(start.gains) <= _FEW_PATHS or (fit is start and len(fit.gains) < max_paths):
                fit = self._cut(start, fit, max_paths)
            # Squint does not wait its turn, or further paths would come to imitate it.
            count = len(fit.gains)
            if count and (fit is start or count.bit_count() == 1):
                fit = self._switched(fit, fit.model.subcarriers, not fit.model.has_squint)
                for subcarriers in self._with_null(fit):
                    fit = self._switched(fit, subcarriers, fit.model.has_squint)
            if fit is start and count <= _FEW_PATHS:
                fit = self._thinned(fit, max_paths)
            if fit is start:
                break
        return fit

    def _switched(self, fit: Fit, subcarriers: np.ndarray, has_squint: bool) -> Fit:
        moved = self._model(subcarriers, has_squint).solve(self._y, fit.positions, fit.spans)
        return self._best(fit, self._settled(moved))

    def _with_null(self, fit: Fit) -> list[np.ndarray]:
        """Other subcarriers to try, if the residual has the kink that a misplaced null leaves."""
        if not self._seeks_null:
            return []
        if fit.model.subcarriers is not self._adjacent:
            null = int(np.sum(fit.model.subcarriers < 0))
            return [self._adjacent, *map(self._null_at, (null - 1, null + 1))]
        count, fitted = len(self._adjacent), self._y - fit.residual
        # How the fit would change on each subcarrier, were that one further up.
        change = np.gradient(fitted, axis=1)
        sums = np.cumsum(np.sum(fit.residual * change.conj(), 0).real)
        middle = np.arange(count // 4, count - count // 4)
        null = int(middle[np.argmax(np.abs(sums[middle]))]) + 1
        chance = np.vdot(change, change).real * fit.cost / fit.residual.size / 8
        return [self._null_at(null)] if sums[null - 1] ** 2 > 4 * chance else []

    def _null_at(self, place: int) -> np.ndarray:
        offsets = np.arange(len(self._adjacent)) - place
        return offsets + (offsets >= 0)

    def _grown(self, fit: Fit, max_paths: int) -> Fit:
        if len(fit.gains) == max_paths or fit.cost <= self.path_price:
            return fit
        position = self._fitter.strongest(fit.residual, fit.model.subcarriers)
        spans = np.hstack([fit.spans, [[0], [self._num_ant]]])
        return self._settled(fit.model.solve(self._y, np.hstack([fit.positions, position]), spans))

    def _cut(self, fit: Fit, rival: Fit, max_paths: int) -> Fit:
        """The best change of the spans, or ``rival`` if that is better."""
        best = rival
        proposals = propose_spans(fit, self._edge_price, self.path_price) if len(fit.gains) else []
        for profit, positions, spans in proposals:
            # Settling takes most of the time, and seldom multiplies a profit by more than this.
            to_beat = (self._total(fit) - self._total(best)) / _MOST_SURPRISE
            if profit > to_beat and spans.shape[1] <= max_paths:
                best = self._best(best, self._settled(fit.model.solve(self._y, positions, spans)))
        return best

    def _thinned(self, fit: Fit, max_paths: int) -> Fit:
        """Two similar paths may together imitate one, which shows only once that one can move."""
        sizes, best = np.sqrt(fit.gram.diagonal().real), fit
        is_alike = np.abs(fit.gram) > _ALIKE * np.outer(sizes, sizes)
        for index in np.flatnonzero(is_alike.sum(1) > 1).tolist():
            fewer = self._settled(self._without(fit, index))
            best = self._best(best, self._cut(fewer, fewer, max_paths))
        return best

    def _without(self, fit: Fit, index: int) -> Fit:
        kept = np.arange(len(fit.gains)) != index
        return fit.model.solve(self._y, fit.positions[:, kept], fit.spans[:, kept])

    def _best(self, fit: Fit, changed: Fit) -> Fit:
        """A change must gain something real, or polishing the same paths would never end."""
        return changed if self._total(changed) < self._total(fit) - self._no else fit

    def _total(self, fit: Fit) -> float:
        prices = self.path_price * len(fit.gains) + _SQUINT_PRICE * self._no * fit.model.has_squint
        edges = count_edges(fit.spans[0], fit.spans[1], self._num_ant)
        has_null = fit.model.subcarriers is not self._subcarriers
        return fit.cost + prices + self._edge_price * (edges.sum() + has_null)

    def _settled(self, fit: Fit) -> Fit:
        """Refined, and without the paths that the others can stand in for."""
        while len(fit.gains):
            fit = self._refined(fit)
            worth = fit.worth()
            if worth.min() >= self.path_price:
                break
            fit = self._without(fit, int(np.argmin(worth)))
        return fit

    def _refined(self, fit: Fit) -> Fit:
        """Levenberg-Marquardt on all paths at once, until a step gains next to nothing."""
        y, no, bounds, damping = self._y, self._no, self._fitter.bounds, 1e-4
        for _ in range(_MAX_ITERATIONS):
            curvature, slope = fit.model.normal_equations(fit)
            is_stuck = np.where(
                slope[:3] < 0, fit.positions <= bounds[0], fit.positions >= bounds[1]
            )
            is_free = np.vstack([~is_stuck, np.ones_like(is_stuck[:2])]).ravel()
            scale = is_free / np.sqrt(curvature.diagonal() + 1e-30)
            scaled = curvature * np.outer(scale, scale)
            while damping < 1e4:
                step = scale * np.linalg.solve(
                    scaled + damping * np.eye(len(scale)), scale * slope.ravel()
                )
                positions = np.clip(fit.positions + step.reshape(slope.shape)[:3], *bounds)
                trial = fit.model.solve(y, positions, fit.spans)
                if trial.cost < fit.cost:
                    break
                damping *= 10
            else:
                break
            gained, fit, damping = fit.cost - trial.cost, trial, max(damping / 10, 1e-9)
            # While much is unexplained, the next path matters more than the last digits.
            if gained < 0.02 * no + 1e-2 * max(fit.cost - no * (y.size + 5 * math.sqrt(y.size)), 0):
                break
        return fit
