"""Hands a sweep's batches to Dask workers. Only the caller counts and stores them."""

import concurrent.futures
import contextlib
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
from sionna_diffusion.evaluation._tallies import Tally
from sionna_diffusion.evaluation._worker import TASK_SECONDS, Job, end, simulate

_MAX_TASK_BATCHES = 10_000
#: Dask gives up on a task after four dead workers, which preempted jobs can be by chance.
_MAX_RETRIES = 5
#: Tasks that wait for each worker. An adaptive cluster grows once they would take five seconds.
_BACKLOG = 10


@dataclasses.dataclass
class _Work:
    """A point's batches that are handed out, and those that came back ahead of their turn."""

    curve: int
    progress: Progress
    handed_out: int
    num_tasks: int = 0
    num_retries: int = 0
    arrived: dict[int, Tally | Exception] = dataclasses.field(default_factory=dict)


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
        self._work: dict[int, _Work] = {}
        self._running: dict[Any, tuple[_Work, range]] = {}
        self._priorities = itertools.count(0, -1)
        self._batch_seconds: dict[int, float] = {}
        #: All curves before this one are finished.
        self._first_open = 0
        #: Curves that are begun and not finished, whose links the workers keep.
        self._begun_curves: set[int] = set()
        self._has_news, self._is_waiting = threading.Event(), False

    def run(self, report: Callable[[Progress], None]) -> None:
        """Simulates all curves, and reports each point that has come further."""
        # Sent once, not with every task. Unlike scattered data it survives its workers.
        job = self._client.submit(_same, self._job, pure=False)
        try:
            while self._hand_out(job):
                self._has_news.wait(1)  # With a timeout, to notice workers that join.
                self._has_news.clear()
                done = [future for future in self._running if future.done()]
                errors = [error for future in done if (error := self._collect(future, report))]
                if errors:
                    raise errors[0]
        finally:
            with contextlib.suppress(Exception):  # The cluster may be gone.
                self._client.cancel([job, *self._running])
                self._client.run(end, self._job.token, on_error="ignore")

    def _hand_out(self, job: Any) -> bool:
        """Submits tasks up to the backlog. False when all is done."""
        curves = self._curves
        while self._first_open < len(curves) and not curves[self._first_open].next_point():
            self._first_open += 1
        if needless := [f for f, (work, _) in self._running.items() if work.progress.is_finished]:
            self._client.cancel(needless)
            self._running = {f: task for f, task in self._running.items() if f not in needless}
        self._begun_curves = {i for i in self._begun_curves if curves[i].next_point()}
        self._begun_curves |= {work.curve for work, _ in self._running.values()}
        num_workers = len(self._client.nthreads())
        replace_lost_workers(self._client.cluster)
        if not num_workers and not self._is_waiting:
            tqdm.write("Waiting for a Dask worker.", sys.stderr)
        self._is_waiting = not num_workers
        for _ in range(_BACKLOG * (num_workers + 1) - len(self._running)):
            # Few points at a time, since the workers keep a link for each curve that is begun.
            waiting = itertools.islice(self._waiting(), num_workers + 1)
            if (work := min(waiting, key=lambda w: w.num_tasks, default=None)) is None:
                break
            batches = self._next_batches(work, num_workers)
            work.handed_out, work.num_tasks = batches.stop, work.num_tasks + 1
            self._begun_curves.add(work.curve)
            arguments = job, work.curve, frozenset(self._begun_curves), work.progress.point, batches
            future = self._client.submit(
                simulate, *arguments, pure=False, priority=next(self._priorities)
            )
            future.add_done_callback(lambda _: self._has_news.set())
            self._running[future] = work, batches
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
                if (work := self._work.setdefault(id(progress), fresh)).handed_out < progress.limit:
                    yield work

    def _collect(self, future: Any, report: Callable[[Progress], None]) -> Exception | None:
        """Counts a task's batches. An error waits for its turn, since a target may come first."""
        import distributed

        work, batches = self._running.pop(future)
        progress = work.progress
        try:
            tallies, self._batch_seconds[work.curve], error = future.result()
            work.num_retries = 0
        except distributed.KilledWorker:
            if work.num_retries < _MAX_RETRIES and not progress.is_finished:
                work.num_retries += 1
                self._running[future] = work, batches
                future.retry()
                return None
            text = "keeps killing its workers. It may need more memory, or a smaller batch_size."
            tallies, error = [], RuntimeError(f"The link at {progress.point} {text}")
        except concurrent.futures.CancelledError as cancelled:
            return ConnectionError(f"The cluster dropped the sweep: {cancelled}")
        work.num_tasks -= 1
        if progress.is_finished:
            return None
        work.arrived |= dict(zip(batches, [*tallies, error], strict=False))
        failure = None
        while not progress.is_finished and progress.num_batches in work.arrived:
            batch = work.arrived.pop(progress.num_batches)
            if isinstance(batch, Exception):
                failure = batch
            else:
                progress.add(batch, self._settings)
        if progress.num_batches:
            report(progress)
        return failure


def _same(job: Job) -> Job:
    return job
