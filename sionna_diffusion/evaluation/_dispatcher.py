"""Hands a sweep's batches to Dask workers. Only the caller counts and stores them."""

import collections
import concurrent.futures
import contextlib
import copy
import dataclasses
import itertools
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sionna.phy import config
from tqdm.auto import tqdm

from sionna_diffusion.core._backend import settings as framework
from sionna_diffusion.evaluation._cluster import replace_lost_workers
from sionna_diffusion.evaluation._points import Settings
from sionna_diffusion.evaluation._progress import Curve, Progress
from sionna_diffusion.evaluation._worker import TASK_SECONDS, Job, end, simulate

_MAX_TASK_BATCHES = 10_000
#: Dask gives up on a task after four dead workers, which preempted jobs can be by chance.
_MAX_RETRIES = 5
#: Tasks that wait for each worker. An adaptive cluster grows once they would take five seconds.
_BACKLOG = 10


@dataclasses.dataclass
class _Work:
    """A point's tasks. They are counted in this order, whichever comes back first."""

    curve: int
    progress: Progress
    handed_out: int
    tasks: collections.deque[Any] = dataclasses.field(default_factory=collections.deque)
    num_retries: int = 0


class Dispatcher:
    """Keeps every worker busy: each on a point of its own, and several on one when few are left."""

    def __init__(
        self, client: Any, make_link: Any, curves: Sequence[Curve], settings: Settings
    ) -> None:
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(make_link)
        except Exception as error:
            raise ValueError(
                f"make_link cannot be sent to the workers ({error}). Build Sionna's blocks inside "
                "it, not before it."
            ) from error
        self._client, self._curves, self._settings = client, curves, settings
        device = framework.chosen_device()
        self._job = Job(uuid.uuid4().hex, pickled, settings, config.precision, device)
        self._work: dict[Progress, _Work] = {}
        self._priorities = itertools.count(0, -1)
        self._batch_seconds: dict[int, float] = {}
        #: All curves before this one are finished.
        self._first_open = 0
        self._has_news, self._is_waiting = threading.Event(), False

    def run(self, report: Callable[[Progress], None]) -> None:
        """Simulates all curves, and reports each point that has come further."""
        # Sent once, not with every task. Unlike scattered data it survives its workers.
        job = self._client.submit(copy.copy, self._job, pure=False)
        try:
            while self._hand_out(job):
                self._has_news.wait(1)  # With a timeout, to notice workers that join.
                self._has_news.clear()
                for work in list(self._work.values()):
                    while work.tasks and work.tasks[0].done():
                        self._count_next(work, report)
        finally:
            with contextlib.suppress(Exception):  # The cluster may be gone.
                self._client.cancel([job, *self._tasks()])
                self._client.run(end, self._job.token, on_error="ignore")

    def _tasks(self) -> list[Any]:
        return [task for work in self._work.values() for task in work.tasks]

    def _hand_out(self, job: Any) -> bool:
        """Submits tasks up to the backlog. False when all is done."""
        curves = self._curves
        while self._first_open < len(curves) and not curves[self._first_open].next_point():
            self._first_open += 1
        num_workers = len(self._client.nthreads())
        replace_lost_workers(self._client.cluster)
        if not num_workers and not self._is_waiting:
            tqdm.write("Waiting for a Dask worker.", sys.stderr)
        self._is_waiting = not num_workers
        for _ in range(_BACKLOG * (num_workers + 1) - sum(not t.done() for t in self._tasks())):
            # Few points at a time, since the workers keep a link for each curve that is begun.
            waiting = itertools.islice(self._waiting(), num_workers + 1)
            if (work := min(waiting, key=lambda w: len(w.tasks), default=None)) is None:
                break
            batches = self._next_batches(work, num_workers)
            open_curves = frozenset(other.curve for other in self._work.values())
            arguments = job, work.curve, open_curves, work.progress.point, batches
            task = self._client.submit(
                simulate, *arguments, pure=False, priority=next(self._priorities)
            )
            task.add_done_callback(lambda _: self._has_news.set())
            work.tasks.append(task)
            work.handed_out = batches.stop
        return self._first_open < len(curves)

    def _next_batches(self, work: _Work, num_workers: int) -> range:
        left = range(work.handed_out, work.progress.limit)
        seconds = self._batch_seconds.get(work.curve, TASK_SECONDS)
        # Growing with the point, so that a target which is met early wastes little.
        count = min(TASK_SECONDS / max(seconds, 1e-9), 1 + work.handed_out, _MAX_TASK_BATCHES)
        if num_workers > 1 and work.progress is self._curves[-1].points[-1]:
            # Shrinking toward the sweep's end, so that all workers finish together.
            count = min(count, len(left) / (2 * num_workers))
        return left[: max(round(count), 1)]

    def _waiting(self) -> Iterator[_Work]:
        """The points with batches to hand out."""
        for index in range(self._first_open, len(self._curves)):
            for progress in self._curves[index].open_points():
                fresh = _Work(index, progress, progress.num_batches)
                if (work := self._work.setdefault(progress, fresh)).handed_out < progress.limit:
                    yield work

    def _count_next(self, work: _Work, report: Callable[[Progress], None]) -> None:
        """Counts a point's next task, or tries it again. An error counts only before the target."""
        import distributed

        progress = work.progress
        try:
            tallies, self._batch_seconds[work.curve], error = work.tasks[0].result()
        except distributed.KilledWorker:
            if work.num_retries == _MAX_RETRIES:
                raise RuntimeError(
                    f"The link at {progress.point} keeps killing its workers. It may need more "
                    "memory, or a smaller batch_size."
                ) from None
            work.num_retries += 1
            work.tasks[0].retry()
            return
        except concurrent.futures.CancelledError as cancelled:
            raise ConnectionError(f"The cluster dropped the sweep: {cancelled}") from None
        work.tasks.popleft()
        work.num_retries = 0
        while tallies and not progress.is_finished:
            progress.add(tallies.pop(0), self._settings)
        if progress.num_batches:
            report(progress)
        if progress.is_finished:
            if work.tasks:
                self._client.cancel(list(work.tasks))
            self._work.pop(progress).tasks.clear()
        elif error:
            raise error
