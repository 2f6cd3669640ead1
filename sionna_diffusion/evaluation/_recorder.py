"""Shows and stores a sweep's progress. Whatever ends the run, all that was counted is stored."""

import time
from typing import Any, Self

from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.evaluation._points import Settings, curve_key
from sionna_diffusion.evaluation._progress import Curve, Progress
from sionna_diffusion.evaluation._store import SweepStore

#: Storing an unfinished point takes at most this share of the time.
_STORING_SHARE = 0.02


class Recorder:
    """Its bar counts shares of points, since whole ones would say too little of the time left."""

    def __init__(
        self,
        title: str,
        curves: list[Curve],
        settings: Settings,
        store: SweepStore | None,
        verbose: bool,
    ) -> None:
        self._store, self._next_save, self._unsaved = store, 0.0, set[Progress]()
        self._settings, self._curves = settings, {curve_key(c.points[0].point): c for c in curves}
        unfinished = (p for c in filter(Curve.next_point, curves) for p in c.points)
        self._open = {p: p.share_done(settings) for p in unfinished if not p.is_finished}
        self._num_points = count = sum(len(curve.points) for curve in curves)
        options: dict[str, Any] = {"total": count, "initial": count - len(self._open)}
        options["initial"] += sum(self._open.values())
        options["bar_format"] = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
        if settings.search_target:  # Which cannot know how far it has come.
            options = {"bar_format": "{desc}: [{elapsed}{postfix}]"}
        self._bar = progress_bar(desc=title, verbose=verbose, **options)

    def _show(self, progress: Progress) -> None:
        where, step = str(progress.point), 1.0
        if self._bar.total:
            share = progress.share_done(self._settings)
            step, self._open[progress] = share - self._open.get(progress, 1.0), share
            if progress.is_finished:
                del self._open[progress]
                curve = self._curves[curve_key(progress.point)]
                # The skipped points take no time, so they must not count toward the rate.
                for skipped in [] if curve.next_point() else curve.skipped:
                    self._bar.total -= 1 - self._open.pop(skipped, 1.0)
            step = min(step, self._bar.total - self._bar.n)  # Not past it by rounding.
            where = f"{self._num_points - len(self._open)} of {self._num_points} points"
        self._bar.set_postfix_str(f"{where}, batch {progress.num_batches}", refresh=False)
        self._bar.update(step)

    def __call__(self, progress: Progress) -> None:
        self._unsaved.add(progress)
        if progress.is_finished or time.monotonic() >= self._next_save:
            start = time.monotonic()
            self._save()
            self._next_save = start + (time.monotonic() - start) / _STORING_SHARE
        self._show(progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._bar.close()
        self._save()
        if self._store and isinstance(error, Exception):
            error.add_note(f"What was done is kept in {self._store.folder}; run again to go on.")

    def _save(self) -> None:
        if self._store:
            self._store.save(self._unsaved)
        self._unsaved.clear()
