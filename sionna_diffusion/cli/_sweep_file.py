"""The TOML file of ``sionna-diffusion sweep``."""

import difflib
import functools
import hashlib
import inspect
import math
import sys
import tomllib
import types
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sionna_diffusion.core._checks import check_number, check_positive
from sionna_diffusion.core._files import as_text, limited_bytes
from sionna_diffusion.core._random import preserved_generators, seed_sionna
from sionna_diffusion.evaluation import sweep
from sionna_diffusion.evaluation._links import as_factory, noting
from sionna_diffusion.evaluation._points import MAX_POINTS, SNR_NAMES

MAX_BYTES = 2**20
_OPTIONS = inspect.signature(sweep).parameters.keys() - {"make_link", "restart", "verbose"}
_KEYS = sorted(_OPTIONS | {"link", "parameters"})
_RANGE_KEYS = ("start", "stop", "step")


class LinkFile:
    """A function or class of a Python file. It carries the source, so workers need no such file."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name, self._source = path.resolve(), name, _text(path)

    def load(self) -> Any:
        """Runs the file, once in each process, and returns what is named."""
        key = "_link_" + hashlib.sha256(f"{self._path}{self._source}".encode()).hexdigest()[:16]
        if key not in sys.modules:
            sys.path.append(str(self._path.parent))
            module = sys.modules[key] = types.ModuleType(key)
            module.__file__ = str(self._path)
            try:
                with noting({}), preserved_generators():
                    seed_sionna(0)  # So that every process builds the same models.
                    exec(compile(self._source, self._path, "exec"), vars(module))
            except BaseException:
                del sys.modules[key]
                raise
        names = vars(sys.modules[key])
        _check_keys([self._name], [n for n in names if callable(names[n])], self._path.name, "name")
        return names[self._name]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # On a worker, as here, the file runs before the link's random stream starts.
        vars(self).update(state)
        self.load()

    def __call__(self, **parameters: Any) -> Any:
        return as_factory(self.load(), parameters)(**parameters)


def _text(path: Path) -> str:
    try:
        return as_text(limited_bytes(path, MAX_BYTES))
    except (ValueError, OSError) as error:
        raise ValueError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error


def _check_keys(
    keys: Collection[str], known: Collection[str], where: str, kind: str = "key"
) -> None:
    for key in keys:
        if key not in known:
            nearest = difflib.get_close_matches(key.lower(), list(known), 1, 0)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
            if key in _KEYS and where.startswith("["):
                hint = "; a setting goes above the first [table]."
            raise ValueError(f"Unknown {kind} {key!r} in {where}{hint}")


def _values(name: str, value: Any) -> Any:
    """A list as it is, or a range that includes its stop."""
    if not isinstance(value, dict):
        return value
    _check_keys(value, _RANGE_KEYS, f"the range of {name}")
    start, stop = (check_number(f"{key} of {name}", value.get(key)) for key in ("start", "stop"))
    step = check_positive(f"step of {name}", value.get("step", 1))
    if not 0 <= (stop - start) / step < MAX_POINTS:
        raise ValueError(f"The range of {name} must ascend, in at most {MAX_POINTS} values.")
    values = [start + i * step for i in range(math.floor((stop - start) / step + 1e-9) + 1)]
    is_whole = all(isinstance(bound, int) for bound in value.values())
    return [int(v) if is_whole else round(v, 12 - math.floor(math.log10(step))) for v in values]


def read_sweep_file(path: Path) -> dict[str, Any]:
    """The arguments of `sweep`. Paths in the file are relative to it."""
    try:
        content = tomllib.loads(_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from error
    _check_keys(content, _KEYS, path.name)
    link, grid, fixed = (content.pop(key, {}) for key in ("link", "grid", "parameters"))
    file, _, name = link.rpartition(":") if isinstance(link, str) else ("", "", "")
    if not file.lower().endswith(".py"):
        raise ValueError(
            f'{path} needs a line like link = "my_link.py:make_link", above any [table].'
        )
    if not (grid and isinstance(grid, dict) and isinstance(fixed, dict)):
        raise ValueError(f"{path} needs a table [grid], and [parameters] must be a table too.")
    if twice := sorted(grid.keys() & fixed.keys()):
        raise ValueError(f"{twice[0]!r} is in both [grid] and [parameters] of {path}.")
    grid = {key: _values(key, value) for key, value in grid.items()}
    for key, text in {"path": content.get("path", "."), "link": link}.items():
        if not (isinstance(text, str) and text and text.isprintable()):
            raise ValueError(f"{key} is {text!r} in {path}; use a path, with / between folders.")
    content["path"] = path.parent / content.get("path", f"results/{path.stem}")

    make_link = LinkFile(path.parent / file.replace("\\", "/"), name)
    parameters = inspect.signature(as_factory(make_link.load(), ())).parameters.values()
    known = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        _check_keys(grid, [*SNR_NAMES, *known], f"[grid] of {path.name}")
        _check_keys(fixed, known, f"[parameters] of {path.name}")
    return {"make_link": functools.partial(make_link, **fixed), "grid": grid} | content
