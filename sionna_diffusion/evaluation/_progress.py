"""How far each point of a sweep has come, when it stops, and which points are skipped."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from sionna_diffusion.evaluation._points import Point, Settings, curve_key, snr_of
from sionna_diffusion.evaluation._tallies import COUNTS, RATES, Tally, Totals


@dataclasses.dataclass(eq=False)
class Progress:
    """The totals of a point's first ``num_batches``, which no order of work can change."""

    point: Point
    tally: Tally | None = None
    num_batches: int = 0
    is_finished: bool = False
    limit: int = 0

    def aim(self, limit: int, settings: Settings) -> None:
        """Has the point go on to ``limit`` batches, unless it meets a target."""
        self.limit = limit
        self.is_finished = self.num_batches >= limit or _meets_target(self.tally, settings)

    def add(self, batch: Tally, settings: Settings) -> None:
        """Counts the next batch, and finishes the point if that meets a target."""
        if self.tally is None:
            _check_names(batch, self.point)
        tally = batch if self.tally is None else self.tally.merged(batch)
        count = self.num_batches + 1
        is_finished = _meets_target(tally, settings) or count >= self.limit
        # In one step, so that an interrupt cannot store totals under another count.
        vars(self).update(tally=tally, num_batches=count, is_finished=is_finished)

    def share_done(self, settings: Settings) -> float:
        """From 0 to 1, by the limit or the target that it is nearest to."""
        if self.is_finished or self.tally is None:
            return float(self.is_finished)
        counted = min(_share_counted(row, settings) for row in self.tally.rows)
        return max(self.num_batches / self.limit, counted)


class Curve:
    """The points that differ only in their SNR, from the lowest up."""

    def __init__(self, points: Iterable[Progress], settings: Settings) -> None:
        self.points, self._settings = sorted(points, key=lambda p: snr_of(p.point)), settings
        self._first_open = 0
        #: The points after one that has ended the curve.
        self.skipped: list[Progress] = []

    def open_points(self) -> Iterator[Progress]:
        """Those that can be simulated now."""
        points = self.points
        while self._first_open < len(points) and (point := points[self._first_open]).is_finished:
            self._first_open += 1
            if self._settings.stops_early and self._ends_at(point):
                self.skipped, self._first_open = points[self._first_open :], len(points)
        rest = range(self._first_open, len(points))[: 1 if self._settings.stops_early else None]
        return (points[index] for index in rest if not points[index].is_finished)

    def next_point(self) -> Progress | None:
        """The first of them."""
        return next(self.open_points(), None)

    def _ends_at(self, progress: Progress) -> bool:
        assert progress.tally is not None
        blers = (row.results()["bler"] for row in progress.tally.rows)
        return all(not rate or high < (self._settings.target_bler or 0) for rate, _, high in blers)


def _check_names(batch: Tally, point: Point) -> None:
    for row in batch.rows:
        names = [*point, "status", *row.label, *([*RATES, *COUNTS] if row.counts else [])]
        names += [name + side for name in row.moments for side in ("", "_low", "_high")]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{twice[0]!r} names two of the table's columns; rename one.")


def _share_counted(row: Totals, settings: Settings) -> float:
    targets = {name: getattr(settings, f"target_{name}") for name in ("block_errors", "bit_errors")}
    return max(row.counts[name] / target if target else 0 for name, target in targets.items())


def _meets_target(tally: Tally | None, settings: Settings) -> bool:
    """Whether every method and user has met one."""
    if tally is None:
        return False
    if settings.needs_errors and not tally.rows[0].counts:
        raise ValueError(
            "The link returns only metrics, so it has no errors to go by; use target_width."
        )
    width = settings.target_width
    return all(
        _share_counted(row, settings) >= 1 or (width and row.is_narrow(width)) for row in tally.rows
    )


def as_table(points: list[Progress]) -> pd.DataFrame:
    """A row for each point, method and user."""
    begun = {curve_key(p.point): p.tally for p in points if p.tally}
    rows: list[dict[str, Any]] = []
    for progress in points:
        if progress.tally is not None:
            status = {} if progress.is_finished else {"status": "unfinished"}
            rows += [progress.point | row | status for row in progress.tally.table()]
            continue
        like = begun.get(curve_key(progress.point))
        for label in [row.label for row in like.rows] if like else [{}]:
            blank = {f"{rate}{side}": math.nan for rate in RATES for side in ("", "_low", "_high")}
            rows.append(progress.point | label | blank | {"status": "skipped"})
            rows[-1] |= dict.fromkeys(COUNTS, 0)
    table = pd.DataFrame(rows)
    return table.fillna({"status": "measured"}) if "status" in table else table
