"""The points of a sweep. Each has its own random streams, named by its parameters alone."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number, check_positive
from sionna_diffusion.core._tensors import to_numpy

SNR_NAMES = ("ebno_db", "snr_db")
MAX_POINTS = 100_000
#: The settings that decide what a batch counts. The others only say where to stop.
FIXED = "batch_size", "seed", "soft_estimates", "graph_mode", "per_user"

Point = dict[str, Any]


@dataclasses.dataclass
class Settings:
    """Everything but the link and the point that decides a result."""

    batch_size: int
    max_batches: int
    seed: int
    target_block_errors: int | None = None
    target_bit_errors: int | None = None
    target_width: float | None = None
    early_stop: bool = False
    target_bler: float | None = None
    soft_estimates: bool = False
    graph_mode: str | None = None
    per_user: bool = False
    search_bler: float | None = None
    search_ber: float | None = None
    search_width_db: float = 0.2
    #: Added to the SNR that the link gets. Only the check of a folder's link sets it.
    nudge_db: float = 0.0

    def __post_init__(self) -> None:
        self.batch_size = check_integer("batch_size", self.batch_size)
        self.max_batches = check_integer("max_batches", self.max_batches)
        self.seed = check_integer("seed", self.seed, 0, 2**32 - 1)
        for name in ("target_block_errors", "target_bit_errors"):
            if getattr(self, name) is not None:
                setattr(self, name, check_integer(name, getattr(self, name)))
        if self.target_width is not None:
            self.target_width = check_positive("target_width", self.target_width)
        if self.target_bler is not None:
            self.target_bler = check_number("target_bler", self.target_bler, 0, 1)
        for name in ("early_stop", "soft_estimates", "per_user"):
            check_choice(name, getattr(self, name), (False, True))
        self.search_width_db = check_number("search_width_db", self.search_width_db, 0.001)
        searches = [k for k in ("search_bler", "search_ber") if getattr(self, k) is not None]
        for name in searches:
            setattr(self, name, check_number(name, getattr(self, name), 1e-12, 0.9))
        targets = [k for k, v in vars(self).items() if v and k.startswith(("target", "early"))]
        if searches and (others := searches[1:] + targets):
            raise ValueError(f"{searches[0]} decides where points stop; leave {others[0]} out.")
        check_choice("graph_mode", self.graph_mode, (None, "graph", "xla"))

    @property
    def stops_early(self) -> bool:
        """Whether a curve's higher SNRs may be skipped."""
        return self.early_stop or self.target_bler is not None

    @property
    def search_target(self) -> float:
        """The error rate that a search looks for, or 0 without a search."""
        return self.search_ber or self.search_bler or 0.0

    @property
    def needs_errors(self) -> bool:
        """Whether the link must return bits."""
        counts = self.target_block_errors, self.target_bit_errors
        return any([*counts, self.stops_early, self.search_target])


def expand_grid(grid: Mapping[str, Any]) -> list[Point]:
    """Every combination of the grid's values; the last name varies fastest."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(n, str) for n in grid):
        raise ValueError(f"grid is {grid!r}; use a dict such as {{'ebno_db': [0, 2, 4]}}.")
    if all(name in grid for name in SNR_NAMES):
        raise ValueError("grid has both ebno_db and snr_db; a link takes one of them.")
    axes = [_axis(name, values) for name, values in grid.items()]
    count = math.prod(map(len, axes))
    if count > MAX_POINTS:
        raise ValueError(f"grid has {count} points; the limit is {MAX_POINTS}.")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _axis(name: str, values: Any) -> list[Any]:
    if ops.is_tensor(values) or isinstance(values, np.ndarray):
        values = to_numpy(values).tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    values = [v.item() if isinstance(v, np.generic) else v for v in values]
    for value in values:
        is_number = isinstance(value, int | float) and not math.isnan(value)
        if name in SNR_NAMES and not (is_number and math.isfinite(value)):
            raise ValueError(f"grid[{name!r}] holds {value!r}; use finite numbers.")
        if not (is_number or value is None or isinstance(value, str)):
            raise ValueError(
                f"grid[{name!r}] holds {value!r:.60}; use numbers, strings, booleans or None. "
                "To sweep over objects, name them and look them up in make_link."
            )
    if not values or len({point_key({name: value}) for value in values}) < len(values):
        raise ValueError(f"grid[{name!r}] is {values!r:.80}; give at least one value, each once.")
    return values


def point_key(point: Point) -> str:
    """A name that is the same in every process and grid; 2 and 2.0 share it."""
    plain = {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in point.items()}
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:24]


def link_parameters(point: Point) -> Point:
    """The arguments of ``make_link``: all but the SNR."""
    return {name: value for name, value in point.items() if name not in SNR_NAMES}


def curve_key(point: Point) -> str:
    """The name that a curve's points share."""
    return point_key(link_parameters(point))


def snr_of(point: Point) -> float:
    """The point's SNR, or 0 in a grid without one."""
    return next((point[name] for name in SNR_NAMES if name in point), 0)
