"""Simulates a link over a grid of parameters."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.evaluation._cluster import connected
from sionna_diffusion.evaluation._dispatcher import Dispatcher
from sionna_diffusion.evaluation._fingerprint import change_of_link
from sionna_diffusion.evaluation._links import BuiltLink, as_factory
from sionna_diffusion.evaluation._points import (
    SNR_NAMES,
    Settings,
    curve_key,
    expand_grid,
    point_key,
)
from sionna_diffusion.evaluation._progress import Curve, Progress, as_table
from sionna_diffusion.evaluation._recorder import Recorder
from sionna_diffusion.evaluation._search import Search
from sionna_diffusion.evaluation._store import SweepStore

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
    search_bler: float | None = None,
    search_ber: float | None = None,
    search_width_db: float = 0.2,
    soft_estimates: bool = False,
    per_user: bool = False,
    graph_mode: str | None = None,
    restart: bool = False,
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
        whichever the grid has. It returns ``(b, b_hat)`` like a ``sim_ber`` model, a dict of
        metrics, or ``(b, b_hat, metrics)``. A metric is a scalar or has a row for each example. To
        compare methods on the same examples, make ``b_hat`` or a metric a dict by their names.
        ``ebno_db`` is a tensor, as in ``sim_ber``; ``snr_db`` is a float unless compiled. If the
        grid has only the SNR, you may pass the link itself.
    grid : dict of lists of numbers, strings, booleans or None; at most 100,000 points
    batch_size, max_batches : int
    seed : int
    path : folder, optional
        Results are stored there as they come, and a later call goes on from them, also to more
        batches or a stricter target. It first replays stored batches, and refuses another link.
    target_block_errors, target_bit_errors : int, optional
        Stop a point once it has this many.
    target_width : float, optional
        Stop a point once every interval is this narrow: as a share of an error rate, or in a
        metric's own unit.
    early_stop : bool
        Skip a curve's higher SNRs after a point with no errors.
    target_bler : float, optional
        Also skip a curve's higher SNRs after a point whose ``bler_high`` is below this.
    search_bler, search_ber : float, optional
        Search for the SNR at this error rate, starting at the grid's SNRs. Points and batches are
        added until the range that `snr_table` gives for it is ``search_width_db`` wide.
    soft_estimates : bool
        ``b_hat`` holds LLRs.
    per_user : bool
        Count each user apart. They lie along axis 1, or ``b`` and ``b_hat`` are lists of them.
    graph_mode : None, "graph" or "xla"
        How to compile the link. On PyTorch both mean ``torch.compile``.
    restart : bool
        Move what ``path`` holds into a subfolder, and start anew.
    workers : int, optional
        Start this many Dask workers on this machine. The default is to run in this process.
    scheduler : address, Dask client or cluster, optional
        Run on an existing cluster.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    table : DataFrame with a row for each point, ``method`` and ``user``
        The grid's columns, then ``ber``, ``bler`` and each metric, all with a ``_low`` and a
        ``_high``, then ``status``, ``block_errors``, ``num_blocks``, ``bit_errors`` and
        ``num_bits``. A point with no errors has NaN for its rates, and their upper bounds in
        ``ber_high`` and ``bler_high``. A skipped one has only NaN.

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
    options: Any = soft_estimates, graph_mode, per_user, search_bler, search_ber, search_width_db
    settings = Settings(batch_size, max_batches, seed, *targets, *options)
    points, factory = expand_grid(grid), as_factory(make_link, list(grid))
    if settings.search_target and not grid.keys() & SNR_NAMES:
        raise ValueError("A search needs ebno_db or snr_db in the grid, as a place to start.")
    if workers is not None:
        workers = check_integer("workers", workers, 1, _MAX_LOCAL_WORKERS)
        if scheduler is not None:
            raise ValueError("workers starts a cluster and scheduler joins one; give only one.")
    store = None if path is None else SweepStore(path, settings, list(grid), restart)
    stored = store.points if store else {}
    rows = [stored.get(point_key(point)) or Progress(point) for point in points]
    for progress, point in zip(rows, points, strict=True):
        progress.point = point
    old, new = _by_curve(stored.values()), _by_curve(rows)

    with contextlib.ExitStack() as stack:
        stack.enter_context(preserved_generators())
        client = None
        if workers or scheduler is not None:
            client = stack.enter_context(connected(workers, scheduler))
        if store and old:
            # All curves are checked before any goes on, so that no folder ever holds two links.
            # A run that shares no curve with its folder must still be of the same link.
            shared = [old[key] for key in new if key in old] or list(old.values())[:1]
            replay = functools.partial(_run, "Checking the link", factory, client, None, verbose)
            if change := change_of_link(shared, settings, replay):
                raise store.refusal(change)
            store.save(stored.values())  # Some may have gained a fingerprint.
        curves = [_curve(own, old.get(key, []), settings) for key, own in new.items()]
        _run("Sweep", factory, client, store, verbose, curves, settings)

    skipped = {progress for curve in curves for progress in curve.skipped}
    rows = [Progress(progress.point) if progress in skipped else progress for progress in rows]
    if settings.search_target:
        rows = [progress for curve in curves for progress in curve.points]
        for cause in {curve.shortfall for curve in curves if isinstance(curve, Search)} - {None}:
            warnings.warn(f"The search for {settings.search_target:g} {cause}.", stacklevel=2)
    if store:
        store.save(rows)  # Marks the skipped points.
        store.export()
    return as_table(rows)


def _by_curve(points: Iterable[Progress]) -> dict[str, list[Progress]]:
    curves: dict[str, list[Progress]] = {}
    for progress in points:
        curves.setdefault(curve_key(progress.point), []).append(progress)
    return curves


def _curve(points: list[Progress], stored: list[Progress], settings: Settings) -> Curve:
    if settings.search_target:
        return Search({*points, *(progress for progress in stored if progress.tally)}, settings)
    for progress in points:
        progress.aim(settings.max_batches, settings)
    return Curve(points, settings)


def _run(
    title: str,
    factory: Callable[..., Any],
    client: Any,
    store: SweepStore | None,
    verbose: bool,
    curves: list[Curve],
    settings: Settings,
) -> None:
    with Recorder(title, curves, settings, store, verbose) as record:
        if client is not None:
            Dispatcher(client, factory, curves, settings).run(record)
            return
        for curve in filter(Curve.next_point, curves):
            link = BuiltLink(factory, curve.points[0].point, settings)
            while progress := curve.next_point():
                batches = link.batches(progress.point, progress.num_batches)
                while not progress.is_finished:
                    progress.add(next(batches), settings)
                    record(progress)
