"""A user's link in a sweep: how it is built, and how a batch of it is run."""

import contextlib
import inspect
import itertools
import sysconfig
import traceback
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from sionna.phy import config

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._random import seed_sionna
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.evaluation._outputs import tally_of
from sionna_diffusion.evaluation._points import (
    SNR_NAMES,
    Point,
    Settings,
    link_parameters,
    point_key,
)
from sionna_diffusion.evaluation._tallies import Tally

_LIBRARIES = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("purelib", "stdlib")))
_on_device = isolated(to_tensor)


def as_factory(make_link: Any, names: Collection[str]) -> Callable[..., Any]:
    """``make_link``, or one that returns it if it is the link itself."""
    if not callable(make_link):
        raise ValueError(f"make_link is a {type(make_link).__name__}; use a function or a model.")
    if inspect.isclass(make_link) or "batch_size" in names:
        return make_link
    methods = [make_link, *(getattr(make_link, name, None) for name in ("call", "forward"))]
    if not any("batch_size" in _required(method) for method in methods):
        return make_link
    if others := [name for name in names if name not in SNR_NAMES]:
        raise ValueError(
            f"make_link is a link, so it cannot take {others}; give a function of them."
        )
    return lambda: make_link


def _required(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    takes_snr = any(p.name in SNR_NAMES for p in parameters)
    return [p.name for p in parameters if p.default is p.empty or takes_snr]


@contextlib.contextmanager
def noting(where: Point) -> Iterator[None]:
    """Adds to any error the point, and the user's own line if there is one."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if not f.filename.startswith((*_LIBRARIES, "<"))]
        line = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        values = ", ".join(f"{name}={value!r}" for name, value in where.items())
        error.add_note(f"The link failed {f'at {values}' if values else 'to build'}{line}.")
        raise


class BuiltLink:
    """The compiled link of one curve, built from a random stream of its own."""

    def __init__(self, make_link: Callable[..., Any], point: Point, settings: Settings) -> None:
        parameters, self._settings = link_parameters(point), settings
        seed_sionna(settings.seed, 0, int(point_key(parameters), 16))
        with noting(parameters):
            link = make_link(**parameters)
        if not callable(link):
            raise ValueError(
                f"make_link returned a {type(link).__name__}; it must return the link, a callable."
            )
        self._link = backend.compile_function(link, settings.graph_mode)

    def batches(self, point: Point, first: int) -> Iterator[Tally]:
        """The totals of each batch from ``first`` on. Each is seeded, whatever ran before."""
        settings, key = self._settings, int(point_key(point), 16)
        arguments: dict[str, Any] = {"batch_size": settings.batch_size}
        for name in set(SNR_NAMES) & set(point):
            is_tensor = name == "ebno_db" or settings.graph_mode is not None
            snr = point[name] + settings.nudge_db
            arguments[name] = _on_device(name, snr, config.precision) if is_tensor else float(snr)
        for batch in itertools.count(first):
            seed_sionna(settings.seed, 1 + batch, key)
            with noting(point), backend.no_gradients():
                tally = tally_of(self._link(**arguments), settings, batch)
            yield tally
