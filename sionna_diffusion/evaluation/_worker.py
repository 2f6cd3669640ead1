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

# The links by sweep and curve. Sionna's generators are global, hence the lock.
_LINKS: dict[tuple[str, int], BuiltLink] = {}
_ENDED: set[str] = set()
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
        if job.token in _ENDED:
            return tallies, fastest, None
        _forget(job.token, open_curves)
        try:
            with framework.sionna_on(job.device):
                if (job.token, curve) not in _LINKS:
                    make_link = pickle.loads(job.make_link)
                    _LINKS[job.token, curve] = BuiltLink(make_link, point, job.settings)
                source = _LINKS[job.token, curve].batches(point, batches.start)
                for _ in batches:
                    start = time.perf_counter()
                    tallies.append(next(source))
                    fastest = min(fastest, time.perf_counter() - start)
        except Exception as error:
            return tallies, fastest, _portable(error)
    return tallies, fastest, None


def _forget(token: str, open_curves: Set[int]) -> None:
    """Frees finished links. Tasks may run out of order, and know nothing of later curves."""
    for key in list(_LINKS):
        if key[0] == token and key[1] not in open_curves and key[1] < max(open_curves):
            _LINKS.pop(key, None)


def end(token: str) -> None:
    _ENDED.add(token)
    for key in [key for key in list(_LINKS) if key[0] == token]:
        _LINKS.pop(key, None)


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
