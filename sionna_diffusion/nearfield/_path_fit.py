"""Finds paths by greedy search, and refines them together by Gauss-Newton."""

import dataclasses
import math
from typing import Any

import numpy as np

from sionna_diffusion.nearfield._matcher import Matcher
from sionna_diffusion.nearfield._path_model import TILT, Fit, PathModel
from sionna_diffusion.nearfield._proposals import count_edges, propose

#: Noise alone then passes the price of a new path in well under 1% of searches.
_MARGIN = 9.0
#: Noise can cut only a weak path, and that has few places for an edge that differ.
_EDGE_MARGIN = 3.0
#: In units of ``no``, for none, one or both of squint and varying amplitudes. The choice is among
#: few models, so chance has less room, and in nature the two come together.
_EFFECT_PRICES = 0.0, 6.0, 4.0
_TILT_PRICE = 6.0
#: A path with about this share of the energy could be an error of single precision.
_ROUNDING = 1e-9
_MAX_ITERATIONS = 40
_FEW_PATHS, _MANY_PATHS = 12, 48
#: Beyond a few paths, a round adds this share of their number.
_GROWTH = 0.125
_MOST_SURPRISE = 4
#: The correlation beyond which two paths may be one.
_ALIKE = 0.3


class Search:
    """Each path, edge, tilt and effect has a price: what noise could explain by chance.

    Every round makes the one change that lowers the cost plus the prices most. An entry of
    ``effects`` that is None is found from ``y``. Without ``subcarriers`` they are adjacent, but for
    a DC null if the data show one.
    """

    def __init__(
        self,
        matcher: Matcher,
        effects: dict[str, bool | None],
        max_paths: int,
        y: np.ndarray,
        no: float,
        subcarriers: np.ndarray | None,
    ) -> None:
        self._matcher, self._effects, self._max_paths = matcher, effects, max_paths
        self._y, self._num_ant = y, matcher.array.num_ant
        energy = float(np.vdot(y, y).real)
        self._no = max(no, _ROUNDING * energy)
        self.path_price = self._no * (math.log(matcher.num_atoms * y.shape[1]) + _MARGIN)
        self._edge_price = self._no * (math.log(self._num_ant) + _EDGE_MARGIN)
        is_even = effects["amplitude_variation"] is False
        self._tilt_price = math.inf if is_even else _TILT_PRICE * self._no
        self._tolerance = 3 * math.sqrt(self._no / (energy or 1))
        self._adjacent = np.arange(y.shape[1]) - y.shape[1] // 2
        self._seeks_null = subcarriers is None and y.shape[1] >= 8
        self._subcarriers = self._adjacent if subcarriers is None else subcarriers

    def run(self, spacing: float) -> Fit:
        """The fit that no single change improves, for subcarriers ``spacing`` Hz apart."""
        array, effects = self._matcher.array, self._effects
        given = array, self._matcher.sensing, self._subcarriers, spacing / array.carrier_frequency
        switches: dict[str, Any] = {name: bool(is_on) for name, is_on in effects.items()}
        model = PathModel(*given, self._tolerance, **switches)
        fit = model.solve(self._y, np.zeros((array.rank + 3, 0)), np.zeros((2, 0), int))
        most = min(self._max_paths, _MANY_PATHS)
        # Pruning frees places and edges move, so the rounds are bounded apart from the paths.
        for _ in range(3 * self._max_paths + 4):
            start, fit = fit, self._best(fit, self._grown(fit))
            # Many paths mean diffuse clusters, where spans take long and explain little.
            if len(start.gains) <= _FEW_PATHS or (fit is start and len(fit.gains) < most):
                fit = self._cut(start, fit)
            # Squint does not wait its turn, or further paths would come to imitate it.
            count = len(fit.gains)
            if count and (fit is start or count.bit_length() > len(start.gains).bit_length()):
                for name in (name for name, is_on in effects.items() if is_on is None):
                    fit = self._switched(fit, **{name: not getattr(fit.model, name)})
                for subcarriers in self._with_null(fit):
                    fit = self._switched(fit, subcarriers=subcarriers)
            if fit is start and count <= _FEW_PATHS:
                fit = self._thinned(fit)
            if fit is start:
                break
        return fit

    def _switched(self, fit: Fit, **changes: Any) -> Fit:
        moved = dataclasses.replace(fit.model, **changes).solve(self._y, fit.values, fit.spans)
        # An effect is nearly orthogonal to the paths' moves, so many paths need not settle to tell.
        is_screened = len(fit.gains) > _FEW_PATHS and "subcarriers" not in changes
        if is_screened and self._best(fit, moved) is fit:
            return fit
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

    def _grown(self, fit: Fit) -> Fit:
        if len(fit.gains) == self._max_paths or fit.cost <= self.path_price:
            return fit
        values, spans, residual = fit.values, fit.spans, fit.residual
        whole, count = np.array([[0], [self._num_ant]]), len(fit.gains)
        wanted = math.ceil(_GROWTH * count) if count > _FEW_PATHS else 1
        for index in range(min(wanted, self._max_paths - count)):
            new = self._matcher.strongest(residual, fit.model.subcarriers)
            if wanted > 1:  # Refining one path costs little, and keeps the next from copying it.
                alone = self._refined(fit.model.solve(residual, new, whole), residual)
                if index and alone.worth()[0] < self.path_price:
                    break
                new, residual = alone.values, alone.residual
            values, spans = np.hstack([values, new]), np.hstack([spans, whole])
        return self._settled(fit.model.solve(self._y, values, spans))

    def _cut(self, fit: Fit, rival: Fit) -> Fit:
        """The best of the proposals, or ``rival`` if that is better."""
        best = rival
        prices = self._edge_price, self.path_price, self._tilt_price
        proposals = propose(fit, *prices) if len(fit.gains) else []
        if rival is fit:
            explained, values, spans = self._matcher.strongest_on_stretch(fit)
            # Paths nearby hide much of a new one, until they can move.
            proposals.append((explained - self.path_price / 2, values, spans))
        for profit, values, spans in proposals:
            # Settling takes most of the time, and seldom multiplies a profit by more than this.
            to_beat = (self._total(fit) - self._total(best)) / _MOST_SURPRISE
            if profit > to_beat and spans.shape[1] <= self._max_paths:
                best = self._best(best, self._settled(fit.model.solve(self._y, values, spans)))
        return best

    def _thinned(self, fit: Fit) -> Fit:
        """Two similar paths may together imitate one, which shows only once that one can move."""
        best = fit
        for index in np.flatnonzero(np.any(fit.likeness() > _ALIKE, 1)).tolist():
            fewer = self._settled(self._without(fit, index))
            best = self._best(best, self._cut(fewer, fewer))
        return best

    def _without(self, fit: Fit, index: int) -> Fit:
        kept = np.arange(len(fit.gains)) != index
        return fit.model.solve(self._y, fit.values[:, kept], fit.spans[:, kept])

    def _best(self, fit: Fit, changed: Fit) -> Fit:
        """A change must gain something real, or polishing the same paths would never end."""
        return changed if self._total(changed) < self._total(fit) - self._no else fit

    def _total(self, fit: Fit) -> float:
        effects = fit.model.beam_squint + fit.model.amplitude_variation
        prices = self.path_price * len(fit.gains) + self._no * _EFFECT_PRICES[effects]
        edges = count_edges(fit.spans[0], fit.spans[1], self._num_ant)
        prices += _TILT_PRICE * self._no * np.count_nonzero(fit.values[TILT])
        has_null = fit.model.subcarriers is not self._subcarriers
        return fit.cost + prices + self._edge_price * (edges.sum() + has_null)

    def _settled(self, fit: Fit) -> Fit:
        """Refined, and without the paths and tilts that are not worth their price."""
        while len(fit.gains):
            fit = self._refined(fit, self._y)
            worth, tilts = fit.worth(), fit.values[TILT]
            is_idle = (tilts != 0) & (tilts**2 * fit.tilt_curvatures() < self._tilt_price)
            if worth.min() < self.path_price:
                fit = self._without(fit, int(np.argmin(worth)))
                # Many paths take long to refine, so all the weak ones go first.
                while len(fit.gains) > _FEW_PATHS and fit.worth().min() < self.path_price:
                    fit = self._without(fit, int(np.argmin(fit.worth())))
            elif is_idle.any():
                values = np.vstack([fit.values[:TILT], tilts * ~is_idle])
                fit = fit.model.solve(self._y, values, fit.spans)
            else:
                break
        return fit

    def _refined(self, fit: Fit, y: np.ndarray) -> Fit:
        """Levenberg-Marquardt on all paths at once, until a step gains next to nothing."""
        no, damping = self._no, 1e-4
        # The more paths, the more noise they hold anyway, and the more a step costs.
        negligible = 0.02 * no * max(len(fit.gains) / _FEW_PATHS, 1) ** 2
        for _ in range(_MAX_ITERATIONS):
            newton = fit.model.normal_equations(fit)
            while damping < 1e4:
                trial = fit.model.solve(y, fit.model.moved(fit.values, newton, damping), fit.spans)
                if trial.cost < fit.cost:
                    break
                damping *= 10
            else:
                break
            gained, fit, damping = fit.cost - trial.cost, trial, max(damping / 10, 1e-9)
            # While much is unexplained, the next path matters more than the last digits.
            unexplained = max(fit.cost - no * (y.size + 5 * math.sqrt(y.size)), 0)
            if gained < negligible + 1e-2 * unexplained:
                break
        return fit
