"""What a Dask worker does for a sweep: it keeps the links, and returns single batches."""

import dataclasses
import pickle
import threading
import time
import traceback
from collections.abc import Set

from sionna.phy import config

from sionna_diffusion.core._backend import settings as framework
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.evaluation._links import BuiltLink
from sionna_diffusion.evaluation._points import Point, Settings
from sionna_diffusion.evaluation._tallies import Tally

#: Long enough to hide Dask's latency, and short enough that a crash loses little.
TASK_SECONDS = 1.0

#: Each sweep's links by their curves, or None once the sweep has ended.
_LINKS: dict[str, dict[int, BuiltLink] | None] = {}
#: Sionna's generators are global, so a process runs one batch at a time.
_LOCK = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Job:
    """What a worker needs. The link is pickled, to be loaded only after this library."""

    token: str
    make_link: bytes
    settings: Settings
    precision: str
    #: None if the caller chose none, so that a laptop can use a cluster's GPUs.
    device: str | None


def simulate(
    job: Job, curve: int, open_curves: Set[int], point: Point, batches: range
) -> tuple[list[Tally], float, Exception | None]:
    """The batches that succeeded, the least seconds that one took, and any error."""
    tallies: list[Tally] = []
    with _LOCK, preserved_generators():
        config.precision, fastest = job.precision, TASK_SECONDS
        if (links := _LINKS.setdefault(job.token, {})) is None:
            return tallies, fastest, None
        # Tasks may run out of order, and know nothing of later curves.
        for finished in [i for i in links.keys() - open_curves if i < curve]:
            del links[finished]
        try:
            with framework.sionna_on(job.device):
                if curve not in links:
                    links[curve] = BuiltLink(pickle.loads(job.make_link), point, job.settings)
                source = links[curve].batches(point, batches.start)
                for _ in batches:
                    start = time.perf_counter()
                    tallies.append(next(source))
                    fastest = min(fastest, time.perf_counter() - start)
        except Exception as error:
            return tallies, fastest, _portable(error)
    return tallies, fastest, None


def end(token: str) -> None:
    """Frees a sweep's links, and has any task that is still to come do nothing."""
    _LINKS[token] = None


def _portable(error: Exception) -> Exception:
    """``error`` in a form that reaches the caller, with the worker's traceback."""
    notes = list(getattr(error, "__notes__", ()))
    notes.append("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.__notes__ = notes
    return copy
