"""Whether a link is the one that a folder's counts came from, judged by what it does."""

import contextlib
from collections.abc import Callable

import numpy as np

from sionna_diffusion.evaluation._points import FIXED, Settings, snr_of
from sionna_diffusion.evaluation._progress import Curve, Progress
from sionna_diffusion.evaluation._tallies import Tally

#: Two receivers agree where neither errs, so a batch needs this many wrong bits to tell.
_LEAST_ERRORS = 10
#: Rounding may change this share of the errors, or of a metric's scatter and of its size.
_ERRORS, _SCATTER, _SIZE = 0.003, 0.01, 1e-4
#: And it may move a point's result by this share of its interval.
_INTERVAL = 0.02
#: A decoder that fails is chaotic. A change of SNR this small shows what rounding does to a link.
_NUDGE_DB = 3e-4


def change_of_link(
    stored: list[list[Progress]], settings: Settings, run: Callable[[list[Curve], Settings], None]
) -> str | None:
    """In words, how the link that ``run`` simulates differs from that of the stored curves."""
    fixed = {name: getattr(settings, name) for name in FIXED}
    plain, nudged = (Settings(**fixed, max_batches=1, nudge_db=db) for db in (0, _NUDGE_DB))
    curves = list(filter(None, map(_replays, stored)))
    run([Curve(replays, plain) for replays in curves], plain)
    for replay in (replay for replays in curves for replay in replays if replay.difference()):
        near = _Replay(replay.stored, replay.is_whole)
        with contextlib.suppress(Exception):  # The link may know only the grid's SNRs.
            run([Curve([near], nudged)], nudged)
        if difference := replay.difference(near.tally if near.is_finished else None):
            return f"at {replay.point}, {difference}"
    return None


class _Replay(Progress):
    """Runs a stored point's telling batch again, or with ``is_whole`` all of its batches."""

    def __init__(self, stored: Progress, is_whole: bool) -> None:
        assert stored.tally is not None
        first = 0 if is_whole else stored.tally.batch
        limit = stored.num_batches if is_whole else first + 1
        super().__init__(stored.point, num_batches=first, limit=limit)
        self.stored, self.is_whole = stored, is_whole

    def difference(self, nudged: Tally | None = None) -> str | None:
        """In words, once it has run. If there is none, a tally without a fingerprint gets one."""
        old, new = self.stored.tally, self.tally
        assert old is not None
        assert new is not None
        if change := old.other_outputs(new):
            return change
        before, now, near = map(_results if self.is_whole else _groups, (old, new, nudged or new))
        for name, (values, allowed) in before.items():
            changed, chaos = (np.abs(now[name][0] - x).sum() for x in (values, near[name][0]))
            if changed > allowed + (10 if self.is_whole else 3) * chaos:
                return f"the same batches now give other values of {name}"
        if self.is_whole:
            old.shapes, old.fingerprint, old.batch = new.shapes, new.fingerprint, new.batch
        return None


def _replays(curve: list[Progress]) -> list[_Replay]:
    """For a stored curve: a batch from each end, and from where its blocks are most mixed."""
    begun = {p: p.tally for p in sorted(curve, key=lambda p: snr_of(p.point)) if p.tally}
    if telling := [p for p, tally in begun.items() if _tells(tally)]:
        chosen = telling[0], max(telling, key=lambda p: _mixed(begun[p])), telling[-1]
        return [_Replay(progress, False) for progress in dict.fromkeys(chosen)]
    erring = [p for p, t in begun.items() if t.rows[0].counts.get("bit_errors", 1)]
    cheapest = sorted(erring, key=lambda p: p.num_batches) or list(begun)
    return [_Replay(progress, True) for progress in cheapest[:1]]


def _tells(tally: Tally) -> bool:
    errors = [sum(x) for name, x in tally.fingerprint.items() if name.startswith("bit_errors")]
    if tally.rows[0].counts:
        return max(errors, default=0) >= _LEAST_ERRORS
    return any(map(any, tally.fingerprint.values()))


def _mixed(tally: Tally) -> float:
    blers = [r.counts["block_errors"] / r.counts["num_blocks"] for r in tally.rows if r.counts]
    return sum(bler * (1 - bler) for bler in blers)


def _groups(tally: Tally) -> dict[str, tuple[np.ndarray, float]]:
    """The values to compare, each with the change that is allowed."""

    def allowed(name: str, x: np.ndarray) -> float:
        if name.startswith(("bit_errors", "block_errors")):
            return _ERRORS * x.sum()
        return _SCATTER * np.abs(x - x.mean()).sum() + _SIZE * np.abs(x).sum()

    return {k: (np.array(x), allowed(k, np.array(x))) for k, x in tally.fingerprint.items()}


def _results(tally: Tally) -> dict[str, tuple[np.ndarray, float]]:
    return {
        row.name_of(name): (np.array(x), np.fmax(_INTERVAL * (high - low), _SIZE * abs(x)))
        for row in tally.rows
        for name, (x, low, high) in row.results().items()
    }
