"""A sweep's folder: ``sweep.json``, and a file in ``points/`` for each point that has begun.

A point's file is named by the batches that it counts, and those counts never change. Two runs
therefore need no lock: whoever is further has the file that counts.
"""

import contextlib
import dataclasses
import itertools
import json
import operator
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import keras
import pandas as pd
import sionna
from sionna.phy import config

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._files import check_format_version, check_same_settings, write_json
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.core._version import VERSION
from sionna_diffusion.evaluation._export import export
from sionna_diffusion.evaluation._points import FIXED, Settings, point_key
from sionna_diffusion.evaluation._progress import Progress, as_table
from sionna_diffusion.evaluation._tallies import restored_tally

FORMAT_VERSION = 2
_FIXED = *FIXED, "precision", "grid"
_RESTART = "pass restart=True (--restart), which sets the old counts aside"
_POINT_FILE = re.compile(r"([0-9a-f]{24})-(\d+)\.json")
_VERSIONS = {"sionna_diffusion": VERSION, "sionna": sionna.__version__, "keras": keras.__version__}


class SweepStore:
    """Keeps what is simulated, and refuses a folder that was made with other settings."""

    def __init__(self, path: PathLike, settings: Settings, grid: list[str], restart: bool) -> None:
        check_choice("restart", restart, (False, True))
        self.folder, self._has_header = Path(path), False
        if self.folder.is_file():
            raise ValueError(f"path {path} is a file; a sweep is stored in a folder.")
        values = vars(settings) | {"grid": sorted(grid), "precision": config.precision}
        self._header: Any = {"format_version": FORMAT_VERSION, "settings": values, "grid": grid}
        has_results = (self.folder / "results.csv").exists() or (self.folder / "points").exists()
        if not (self.folder / "sweep.json").exists():
            if has_results:
                raise ValueError(f"{path} has results but no sweep.json; choose another path.")
        elif restart:
            self._set_aside()
        else:
            self._check_header()
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
        #: What the folder held at the start, by the key of each point.
        self.points = _stored_points(self.folder, grid)
        self._saved = {key: _state(progress) for key, progress in self.points.items()}

    def _set_aside(self) -> None:
        """Moves the sweep into a folder of its own. A kill on the way leaves two that open."""
        names = (self.folder / f"earlier-{count}" for count in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        with self._writing():
            aside.mkdir()
            shutil.copy(self.folder / "sweep.json", aside)
            for item in [*self.folder.glob("points"), *self.folder.glob("results.*")]:
                item.rename(aside / item.name)
            (self.folder / "sweep.json").unlink()

    def _check_header(self) -> None:
        both = _header(self.folder), self._header
        stored, now = ({name: header["settings"][name] for name in _FIXED} for header in both)
        check_same_settings(f"The sweep in {self.folder}", stored, now, _RESTART)

    def refusal(self, change: str) -> ValueError:
        """The error for a link that has changed."""
        return ValueError(
            f"The sweep in {self.folder} is of another link: {change}. Undo the change, use "
            f"another path, or {_RESTART}. If nothing was changed, the link draws from a "
            "generator other than Sionna's, or on another kind of device."
        )

    def save(self, points: Iterable[Progress]) -> None:
        """Stores each point that has come further, or of which more is known."""
        with self._writing():
            for progress in points:
                self._save(progress)

    def _save(self, progress: Progress) -> None:
        key, state = point_key(progress.point), _state(progress)
        before = self._saved.get(key, (-1,))
        if state == before or progress.num_batches < before[0]:
            return
        if not self._has_header:
            # Only now, so that a run which fails at once does not bind the folder to its settings.
            write_json(self.folder / "sweep.json", self._header, replace=False)
            self._check_header()
            write_json(self.folder / "sweep.json", self._header)
            self._has_header = True
        content = {"point": progress.point, "finished": progress.is_finished, "versions": _VERSIONS}
        content["totals"] = progress.tally and dataclasses.asdict(progress.tally)
        write_json(self.folder / "points" / f"{key}-{progress.num_batches}.json", content)
        self._saved[key] = state
        if before[0] < progress.num_batches:
            (self.folder / "points" / f"{key}-{before[0]}.json").unlink(missing_ok=True)

    def export(self) -> None:
        """Writes all stored points for people to read. That file is never read back."""
        with self._writing():
            export(load_sweep(self.folder), self.folder / "results.csv")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to {self.folder}: {error.strerror or error}. What it holds is "
                "intact; mend this and run the sweep again to go on",
            ) from error


def _state(progress: Progress) -> tuple[int, bool, bool]:
    has_fingerprint = bool(progress.tally and progress.tally.shapes)
    return progress.num_batches, progress.is_finished, has_fingerprint


def load_sweep(path: PathLike) -> pd.DataFrame:
    """Reads the table of all points from a sweep's folder, even while the sweep runs.

    A point that has begun has the status ``unfinished``. ``table.attrs`` holds the names of the
    ``"grid"`` and the ``"settings"``.
    """
    header = _header(Path(path))
    names = header["grid"]
    points = _stored_points(Path(path), names).values()

    def order(progress: Progress) -> list[Any]:
        values = progress.point.values()
        return [(0, v) if isinstance(v, int | float) else (1, str(v)) for v in values]

    table = as_table(sorted(points, key=order)) if points else pd.DataFrame(columns=names)
    table.attrs = {"grid": names, "settings": header["settings"]}
    return table


def _header(folder: Path) -> dict[str, Any]:
    if not (folder / "sweep.json").is_file():
        raise ValueError(f"{folder} is not a sweep's folder: it has no sweep.json.")
    with _reading(folder / "sweep.json", "restore it, or use a new folder") as header:
        version = operator.index(header["format_version"])
    check_format_version(f"The sweep in {folder}", version, FORMAT_VERSION)
    with _reading(folder / "sweep.json", "restore it, or use a new folder"):
        grid, settings = header["grid"], {"per_user": False} | dict(header["settings"])
        if missing := sorted(set(_FIXED) - settings.keys()):
            raise KeyError(missing[0])
        if not isinstance(grid, list) or sorted(grid) != settings["grid"]:
            raise ValueError("its two lists of the grid's names differ")
        return {"grid": grid, "settings": settings}


def _stored_points(folder: Path, grid: list[str]) -> dict[str, Progress]:
    points: dict[str, Progress] = {}
    while True:
        names = os.listdir(folder / "points") if (folder / "points").is_dir() else []  # noqa: PTH208
        found = sorted((m[1], int(m[2])) for m in map(_POINT_FILE.fullmatch, names) if m)
        is_complete = True
        for key, count in dict(found).items():
            if key in points and points[key].num_batches >= count:
                continue
            file = folder / "points" / f"{key}-{count}.json"
            try:
                points[key] = _read_point(file, key, count, grid)
            except FileNotFoundError:
                if file.is_symlink():
                    raise
                is_complete = False  # A running sweep has just moved this point on.
        if is_complete:
            return points


def _read_point(file: Path, key: str, num_batches: int, grid: list[str]) -> Progress:
    with _reading(file, "delete it to have that point simulated anew") as content:
        point, totals, is_finished = dict(content["point"]), content["totals"], content["finished"]
        if point.keys() != set(grid) or point_key(point) != key:
            raise ValueError("its point is not the one that its name stands for")
        if not isinstance(is_finished, bool) or (totals is None) != (num_batches == 0):
            raise ValueError("its state does not fit its batches")
        tally = None if totals is None else restored_tally(totals)
        return Progress({name: point[name] for name in grid}, tally, num_batches, is_finished)


@contextlib.contextmanager
def _reading(file: Path, advice: str) -> Iterator[dict[str, Any]]:
    try:
        yield json.loads(file.read_bytes())
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{file} is damaged ({cause:.80}); {advice}.") from error
