"""A curve that places its own points, until it has the SNR at an error rate.

Each step adds one point, or takes one to the next number of batches in 1, 2, 3, 4, 6, 8, 12 and
so on. It depends on nothing but the counts so far, so a search resumes as if it had never stopped.
"""

import bisect
import math
from collections.abc import Iterable, Iterator

import numpy as np

from sionna_diffusion.evaluation._points import SNR_NAMES, Settings, snr_of
from sionna_diffusion.evaluation._progress import Curve, Progress
from sionna_diffusion.evaluation._tables import crossing
from sionna_diffusion.evaluation._tallies import Totals

#: In dB: the points lie no further apart in all, and no closer to each other.
_MAX_SPAN, _LEAST_GAP = 60.0, 0.02
_LEAST_EXAMPLES = 16


class Search(Curve):
    """Begins at its ``points``."""

    def __init__(self, points: Iterable[Progress], settings: Settings) -> None:
        super().__init__(points, settings)
        #: Why some method or user has not reached the width.
        self.shortfall: str | None = None
        self._is_done = False
        for progress in self.points:
            progress.aim(min(_next_count(progress.num_batches - 1), settings.max_batches), settings)

    def open_points(self) -> Iterator[Progress]:
        """Those of the present step, which is chosen once the last one is done."""
        if not self._is_done and all(progress.is_finished for progress in self.points):
            self.shortfall = None
            rows = [{str(r.label): r for r in p.tally.rows} for p in self.points if p.tally]
            curves = ([at[label] for at in rows] for label in rows[0])
            self._is_done = not any(map(self._step, curves))
        return (progress for progress in self.points if not progress.is_finished)

    def _step(self, rows: list[Totals]) -> bool:
        """Takes the next step for one method and user, if it needs one and can take it."""
        snrs, settings = np.array([snr_of(p.point) for p in self.points], float), self._settings
        counts = np.array([progress.num_batches for progress in self.points])
        if (snr := _next_snr(snrs, counts, rows, settings)) is None:
            return False
        if np.ptp([*snrs, snr]) > _MAX_SPAN:
            self.shortfall = f"does not cross it between {snrs[0]:g} and {snrs[-1]:g} dB"
            return False
        index = bisect.bisect_left(snrs, snr)
        if snr not in snrs:
            point = self.points[0].point
            self.points.insert(index, Progress(point | {k: snr for k in SNR_NAMES if k in point}))
        if (limit := _next_count(self.points[index].num_batches)) > settings.max_batches:
            self.shortfall = f"needs more than max_batches at {snr:g} dB for that width"
            return False
        self.points[index].aim(limit, settings)
        return True


def _next_count(count: int) -> int:
    step = 2 ** max(count.bit_length() - 2, 0)
    return max(count // step + 1, 1) * step


def _next_snr(
    snrs: np.ndarray, counts: np.ndarray, rows: list[Totals], settings: Settings
) -> float | None:
    """Where more batches help most, or None if the interval is narrow enough."""
    name, target = "ber" if settings.search_ber else "bler", settings.search_target
    rates, lows, highs = np.array([row.results()[name] for row in rows]).T
    for snr, row in zip(snrs, rows, strict=True):
        if row.counts["num_examples"] < _LEAST_EXAMPLES:
            return float(snr)
    stride = max(np.ptp(snrs), 1.0)
    if not np.any(lows > target):
        return float(snrs[0] - stride)
    if rates[-1] > target / 2 and highs[-1] > target:
        return float(snrs[-1] + stride)

    a = np.flatnonzero(rates > target)[-1]
    b, gap = a + 1, snrs[a + 1] - snrs[a]
    # No errors say nothing until a point at the target would have had a few.
    before, after = rows[a].counts, rows[b].counts
    expected = before["block_errors"] * counts[b] / counts[a] * target / rates[a]
    if not after["bit_errors"] and expected < (4 if gap > _LEAST_GAP else 20):
        return float(snrs[b])
    low, at, high = (
        crossing(snrs, x, rates, target, side) for side, x in enumerate((lows, rates, highs), -1)
    )
    spreads = np.log(highs / np.maximum(lows, highs / 100))
    # A straight line errs by the square of its fall, which must stay well within the interval.
    is_straight = rates[b] * math.exp(2 * math.sqrt(min(spreads[a], spreads[b]))) > rates[a]
    if not is_straight and gap > _LEAST_GAP:
        unit = 2.0 ** math.floor(math.log2(gap / 4))
        middle = (
            np.clip(at, snrs[a] + gap / 4, snrs[b] - gap / 4) if rates[b] else snrs[a] + gap / 2
        )
        return float(round(middle / unit) * unit)
    if high - low <= settings.search_width_db:
        return None
    ends = low, high if math.isfinite(high) else snrs[-1 if rates[b] else b]
    weights = [np.interp(ends, snrs, one).sum() for one in np.eye(len(snrs))]
    return float(snrs[np.argmax(weights * spreads / counts)])
