"""Changes to a fit that no small step makes, most of them to the antennas that a path reaches."""

import numpy as np

from sionna_diffusion.nearfield._path_model import DELAY, PLACE, TILT, Fit, visibility

#: On fewer antennas a path has hardly an angle.
MIN_ANTENNAS = 4
_NUM_CANDIDATES = 3
_CANCELLED = 0.2
#: The correlation of two paths that have run into each other, and that to which they are parted.
_COLLAPSED, _PARTED = 0.98, 0.8

#: The cost that a change is expected to save, and the values and spans after it.
Proposal = tuple[float, np.ndarray, np.ndarray]


def count_edges(start: np.ndarray, stop: np.ndarray, num_ant: int) -> np.ndarray:
    """How many ends of each span lie inside the array."""
    return 1 * (start > 0) + 1 * (stop < num_ant)


def propose(fit: Fit, edge_price: float, path_price: float, tilt_price: float) -> list[Proposal]:
    """The best change of each kind."""
    model = fit.model
    atoms = model.atoms(fit.values)
    # The residual at each antenna, matched to each path.
    pulls = np.sum(atoms.conj() * model.at_antennas(fit.residual, fit.spectra), 1)
    is_reached = visibility(fit.spans, len(pulls))
    energy = fit.gram.diagonal().real / is_reached.sum(0)

    # Roughly, at the present gains and without crosstalk between the antennas.
    own = np.where(is_reached, 1, -1) * energy * np.abs(fit.gains) ** 2
    worths = 2 * (fit.gains.conj() * pulls).real + own
    sums = _sums_before(worths)
    promise = np.max(sums - np.minimum.accumulate(sums), axis=0) - np.sum(worths * is_reached, 0)
    middle = model.mean_atoms(atoms) * len(model.subcarriers) ** 0.5
    moves = [
        _best_move(fit, path, middle[:, path], pulls[:, path], edge_price)
        for path in np.argsort(-promise)[:_NUM_CANDIDATES]
    ]
    twins = _twins(fit, pulls * is_reached, energy, edge_price + path_price)
    others = _merged(fit, path_price), _tilted(fit, pulls * is_reached, tilt_price)
    return [max(moves, key=lambda move: move[0]), *twins, *others, _parted(fit), *_mirrored(fit)]


def _mirrored(fit: Fit) -> list[Proposal]:
    """One path from the other side of an array that is not flat, but may nearly be."""
    if fit.model.array.rank < 3:
        return []
    values = fit.values * np.where(np.arange(len(fit.values)) == 2, -1, 1)[:, None]
    change = fit.model.atoms(values) * visibility(fit.spans, len(fit.atoms))[:, None] - fit.atoms
    pulls = np.sum(change.conj() * fit.model.at_antennas(fit.residual, fit.spectra), (0, 1))
    energies = fit.gram.diagonal().real * np.sum(np.abs(fit.model.mean_atoms(change)) ** 2, 0)
    profits = 2 * (fit.gains.conj() * pulls).real - np.abs(fit.gains) ** 2 * energies
    is_best = np.arange(len(profits)) == np.argmax(profits)
    return [(profits.max(), np.where(is_best, values, fit.values), fit.spans)]


def _tilted(fit: Fit, pulls: np.ndarray, price: float) -> Proposal:
    """One Newton step in each new tilt that pays, as a reflection's strength varies by angle."""
    slopes = (np.sum(fit.model.ramp * pulls, 0) * fit.gains.conj()).real
    tilts = slopes / (fit.tilt_curvatures() + 1e-30) * (fit.values[TILT] == 0)
    profits, values = np.maximum(tilts * slopes - price, 0), fit.values.copy()
    values[TILT] += np.clip(tilts, -1, 1) * (profits > 0)
    return profits.sum(), values, fit.spans


def _best_move(
    fit: Fit, path: int, atom: np.ndarray, pulls: np.ndarray, edge_price: float
) -> Proposal:
    """Moves one end of a path's span, with its gain fitted anew for each place.

    Moving both at once would also cut it wherever a path not yet found happens to cancel it.
    """
    # Sums over the antennas before each place, so that a span is a difference of two.
    sensed = _sums_before(np.ascontiguousarray(fit.model.sensing.T * atom[:, None]))
    (start, stop), places = fit.spans[:, path], np.arange(len(sensed))
    norms = np.einsum("ij,ij->i", sensed.view(float), sensed.view(float))
    overlaps = sensed @ sensed[[start, stop]].conj().T
    matches = _sums_before(pulls) + fit.gains[path] * (overlaps[:, 1] - overlaps[:, 0]).conj()

    def worths(side: int) -> np.ndarray:
        fixed = stop if side == 0 else start
        energies = norms + norms[fixed] - 2 * overlaps[:, 1 - side].real
        explained = np.abs(matches - matches[fixed]) ** 2 / (energies + 1e-12 * norms.max())
        first, last = (places, stop) if side == 0 else (start, places)
        is_long = last - first >= min(MIN_ANTENNAS, len(atom))
        return np.where(
            is_long, explained - edge_price * count_edges(first, last, len(atom)), -np.inf
        )

    profits = np.array([worths(0), worths(1)])
    profits -= profits[[0, 1], [start, stop], None]
    side, place = np.unravel_index(np.argmax(profits), profits.shape)
    spans = fit.spans.copy()
    spans[side, path] = place
    return profits[side, place], fit.values, spans


def _twins(fit: Fit, pulls: np.ndarray, energy: np.ndarray, price: float) -> list[Proposal]:
    """A copy of the path whose gain has the clearest step, on either side of that step."""
    places = np.arange(len(pulls) + 1)[:, None]
    before, after = places - fit.spans[0], fit.spans[1] - places
    sizes = np.where(np.minimum(before, after) >= MIN_ANTENNAS, before * after, np.inf)
    profits = np.abs(_sums_before(pulls)) ** 2 * (before + after) / (sizes * energy) - price
    place, path = np.unravel_index(np.argmax(profits), profits.shape)
    values = np.column_stack([fit.values, fit.values[:, path]])
    sides = (fit.spans[0, path], place), (place, fit.spans[1, path])
    return [(profits[place, path], values, np.column_stack([fit.spans, s])) for s in sides]


def _merged(fit: Fit, path_price: float) -> Proposal:
    """Without the path that only cancels one end of another, which is cut there instead."""
    (starts, stops), own = fit.spans, fit.gram.diagonal().real
    # Rows are the shorter path, and columns the longer one.
    is_first = (starts[:, None] == starts) & (stops[:, None] + MIN_ANTENNAS <= stops)
    is_last = (stops[:, None] == stops) & (starts[:, None] - MIN_ANTENNAS >= starts)
    shares = (stops - starts)[:, None] / (stops - starts)
    gains = fit.gains[:, None]
    left = np.abs(gains) ** 2 * own[:, None] + np.abs(fit.gains) ** 2 * own * shares
    left = left + 2 * (gains.conj() * fit.gram * fit.gains).real
    # Crosstalk blurs this measure, so it only has to be small beside the shorter path.
    is_cancelled = (is_first | is_last) & (left < _CANCELLED * np.abs(gains) ** 2 * own[:, None])
    short, long = np.unravel_index(np.argmax(is_cancelled), is_cancelled.shape)
    spans, side = fit.spans.copy(), int(is_last[short, long])
    spans[side, long] = spans[1 - side, short]
    profit = path_price if is_cancelled.any() else -np.inf
    return profit, np.delete(fit.values, short, 1), np.delete(spans, short, 1)


def _parted(fit: Fit) -> Proposal:
    """The two most alike paths, further apart.

    While other paths are missing, two close ones can merge with huge, opposite gains. The cost has
    no slope there that would part them again.
    """
    likeness, values = fit.likeness(), fit.values.copy()
    pair = list(np.unravel_index(np.argmax(likeness), likeness.shape))
    if likeness.max() > _COLLAPSED:
        gap = np.diff(values[:, pair])
        gap[DELAY], gap[TILT] = (gap[DELAY] + 0.5) % 1 - 0.5, 0
        stretch = np.sqrt((1 - _PARTED) / (1 - likeness.max() + 1e-12))
        values[:, pair] += gap * (stretch - 1) * [-0.5, 0.5]
        values[PLACE] = fit.model.array.confined(values[PLACE])
    return np.inf if likeness.max() > _COLLAPSED else -np.inf, values, fit.spans


def _sums_before(values: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(values) + 1, *values.shape[1:]), values.dtype)
    np.cumsum(values, axis=0, out=sums[1:])
    return sums
