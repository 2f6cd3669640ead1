"""Simulates a link over a grid of parameters."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from sionna.phy import config

from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.evaluation._cluster import connected
from sionna_diffusion.evaluation._dispatcher import Dispatcher
from sionna_diffusion.evaluation._identity import identity
from sionna_diffusion.evaluation._links import Link, as_factory
from sionna_diffusion.evaluation._points import Settings, expand_grid, link_parameters, point_key
from sionna_diffusion.evaluation._progress import Progress, as_table, next_point, snr_of
from sionna_diffusion.evaluation._store import SweepStore

#: Storing an unfinished point takes at most this share of the time.
_STORING_SHARE = 0.02
_MAX_LOCAL_WORKERS = 1024


def sweep(
    make_link: Callable[..., Any],
    grid: Mapping[str, Any],
    batch_size: int = 100,
    max_batches: int = 50,
    seed: int = 0,
    path: PathLike | None = None,
    *,
    target_block_errors: int | None = None,
    target_bit_errors: int | None = None,
    target_width: float | None = None,
    early_stop: bool = False,
    target_bler: float | None = None,
    soft_estimates: bool = False,
    graph_mode: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """Measures a link at every combination of the grid's values, with 95% intervals.

    A point's random numbers follow from ``seed`` and its own parameters, so it gives the same
    counts in any grid, on any workers and after any interruption. That holds for links that draw
    from Sionna's generators or NumPy's global one. Those generators are left as they were.

    Parameters
    ----------
    make_link : callable
        Gets the grid's parameters other than the SNR, once for each combination, and returns the
        link. The link is called with the keywords ``batch_size`` and ``ebno_db`` or ``snr_db``,
        whichever the grid has. It returns ``(b, b_hat)`` like a ``sim_ber`` model, or a dict of
        metrics, each a scalar or an array with a row for each example. ``ebno_db`` is a tensor, as
        in ``sim_ber``; ``snr_db`` is a float unless compiled. If the grid has only the SNR, you may
        pass the link itself.
    grid : dict of lists of numbers, strings, booleans or None; at most 100,000 points
    batch_size, max_batches : int
    seed : int
    path : folder, optional
        Results are stored there as they come, and a later call goes on from them.
    target_block_errors, target_bit_errors : int, optional
        Stop a point once it has this many.
    target_width : float, optional
        Stop a point once every interval is this narrow: as a share of an error rate, or in a
        metric's own unit.
    early_stop : bool
        Skip a curve's higher SNRs after a point with no errors.
    target_bler : float, optional
        Also skip a curve's higher SNRs after a point whose ``bler_high`` is below this.
    soft_estimates : bool
        ``b_hat`` holds LLRs.
    graph_mode : None, "graph" or "xla"
        How to compile the link. On PyTorch both mean ``torch.compile``.
    workers : int, optional
        Start this many Dask workers on this machine. The default is to run in this process.
    scheduler : address, Dask client or cluster, optional
        Run on an existing cluster.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    table : DataFrame with a row for each point
        The grid's columns, then ``ber``, ``ber_low``, ``ber_high``, the same for ``bler``,
        ``status``, ``block_errors``, ``num_blocks``, ``bit_errors`` and ``num_bits``; or each
        metric with its ``_low`` and ``_high``. A point with no errors has NaN for its rates,
        and their upper bounds in ``ber_high`` and ``bler_high``. A skipped one has only NaN.

    Examples
    --------
    >>> def make_link(distribution):
    ...     noise = sd.AdditiveNoise(distribution)
    ...     def link(batch_size, snr_db):
    ...         x = np.ones((batch_size, 100), complex)
    ...         return {"mse": sd.evaluation.mse(x, noise(x, 10 ** (-snr_db / 10)), axis=-1)}
    ...     return link
    >>> grid = {"distribution": ["laplace"], "snr_db": [0, 10]}
    >>> sd.evaluation.sweep(make_link, grid, verbose=False).round(1)
      distribution  snr_db  mse  mse_low  mse_high
    0      laplace       0  1.0      1.0       1.0
    1      laplace      10  0.1      0.1       0.1
    """
    targets = target_block_errors, target_bit_errors, target_width, early_stop, target_bler
    settings = Settings(batch_size, max_batches, seed, *targets, soft_estimates, graph_mode)
    points = expand_grid(grid)
    factory = as_factory(make_link, list(grid))
    if workers is not None:
        workers = check_integer("workers", workers, 1, _MAX_LOCAL_WORKERS)
        if scheduler is not None:
            raise ValueError("workers starts a cluster and scheduler joins one; give only one.")
    store = None if path is None else SweepStore(path, _header(make_link, list(grid), settings))
    stored = store.load() if store else {}
    rows = [dataclasses.replace(stored.get(point_key(p), Progress(p)), point=p) for p in points]
    by_link: dict[str, list[Progress]] = {}
    for progress in sorted(rows, key=snr_of):
        by_link.setdefault(point_key(link_parameters(progress.point)), []).append(progress)
    curves = [curve for curve in by_link.values() if next_point(curve, settings)]

    with _Recorder(curves, len(rows), settings, store, verbose) as record, preserved_generators():
        if curves and (workers or scheduler is not None):
            with connected(workers, scheduler) as client:
                Dispatcher(client, factory, curves, settings).run(record)
        else:
            for curve in curves:
                _run_curve(Link(factory, curve[0].point, settings), curve, settings, record)
    table = as_table(rows)
    if store:
        for progress in rows:  # Marks the skipped points.
            store.save(progress)
        store.export()
    return table


def _header(make_link: Any, names: list[str], settings: Settings) -> dict[str, Any]:
    link, hints = identity(make_link)
    fixed = dataclasses.asdict(settings) | {"grid": sorted(names), "precision": config.precision}
    return {"settings": fixed | link, "grid": names, "hints": hints}


def _run_curve(
    link: Link, curve: list[Progress], settings: Settings, record: Callable[[Progress], None]
) -> None:
    while progress := next_point(curve, settings):
        batches = link.batches(progress.point, progress.num_batches)
        while not progress.is_finished:
            progress.add(next(batches), settings)
            record(progress)
        curve = curve[curve.index(progress) :]


class _Recorder:
    """Shows and stores progress. Whatever ends the run, all that was counted is stored."""

    def __init__(
        self,
        curves: list[list[Progress]],
        num_points: int,
        settings: Settings,
        store: SweepStore | None,
        verbose: bool,
    ) -> None:
        self._store, self._next_save, self._unsaved = store, 0.0, dict[int, Progress]()
        self._settings, self._num_points = settings, num_points
        self._curve_of = {id(progress): curve for curve in curves for progress in curve}
        #: The share that is done of each open point. Whole points would say too little of the rate.
        self._open = {
            id(progress): progress.share_done(settings)
            for curve in curves
            for progress in curve
            if not progress.is_finished
        }
        self._bar = progress_bar(
            total=num_points,
            initial=num_points - len(self._open) + sum(self._open.values()),
            desc="Sweep",
            bar_format="{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]",
            verbose=verbose,
        )

    def _show(self, progress: Progress) -> None:
        share = progress.share_done(self._settings)
        step, self._open[id(progress)] = share - self._open.get(id(progress), 1.0), share
        if progress.is_finished:
            del self._open[id(progress)]
            if progress.ends_curve(self._settings):
                # The skipped points take no time, so they must not count toward the rate.
                skipped = (self._open.pop(id(p), 1.0) for p in self._curve_of[id(progress)])
                self._bar.total -= sum(1 - done for done in skipped)
        counts = f"{self._num_points - len(self._open)} of {self._num_points} points"
        self._bar.set_postfix_str(f"{counts}, batch {progress.num_batches}", refresh=False)
        self._bar.update(min(step, self._bar.total - self._bar.n))  # Not past it by rounding.

    def __call__(self, progress: Progress) -> None:
        self._show(progress)
        self._unsaved[id(progress)] = progress
        if progress.is_finished or time.monotonic() >= self._next_save:
            start = time.monotonic()
            self._save()
            self._next_save = start + (time.monotonic() - start) / _STORING_SHARE

    def __enter__(self) -> "_Recorder":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._bar.close()
        try:
            self._save()
        except OSError as failure:
            if error is None:
                raise
            if not isinstance(error, OSError):
                error.add_note(str(failure))
        if self._store and isinstance(error, Exception):
            error.add_note(f"What was done is kept in {self._store.folder}; run again to go on.")

    def _save(self) -> None:
        while self._store and self._unsaved:
            key = next(iter(self._unsaved))
            self._store.save(self._unsaved[key])
            del self._unsaved[key]
