"""How benchmarks measure: speed as a ratio to a reference in the same run, and peak memory."""

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy

_PROCESS_STATUS = Path("/proc/self/status")

Row = dict[str, Any]


def speed_row(name: str, mode: str, rates: np.ndarray, unit: str) -> Row:
    """``rates`` are ours and the reference's, in ``unit`` a second."""
    row = value_row(name, rates[0] / rates[1], "times as fast", mode)
    return row | {"of": unit, "per_s": rates[0], "reference_per_s": rates[1]}


def value_row(name: str, result: float, unit: str, mode: str = "eager") -> Row:
    """Any other result."""
    return {"benchmark": name, "mode": mode, "result": result, "unit": unit}


def agreement_row(name: str, ratio: float) -> Row:
    """``ratio`` is one of powers, such as that of a difference to the reference's own."""
    return value_row(name, 10 * np.log10(ratio), "dB")


class Meter:
    """Measures eagerly, and if ``compiled`` in every other mode of this backend too.

    A ``tiny`` one only shows that a benchmark runs: once, eagerly, on little data and in this
    process. Its times and its memory mean nothing.
    """

    def __init__(self, tiny: bool = False, compiled: bool = False) -> None:
        self.tiny = tiny
        self.modes: dict[str | None, str] = backend.MODES if compiled else {None: "eager"}
        self.quick_mode = backend.QUICK_MODE if compiled else None

    def size(self, usual: int, *, tiny: int) -> int:
        """How much work to do."""
        return tiny if self.tiny else usual

    def seconds(
        self, calls: Sequence[Callable[[], Any]], rounds: int = 5, warm_up: int = 2
    ) -> np.ndarray:
        """The median time of each call. They take turns, so that a busy machine slows all alike."""
        rounds, warm_up = self.size(rounds, tiny=1), self.size(warm_up, tiny=0)
        times = np.zeros((warm_up + rounds, len(calls)))
        with backend.no_gradients(), warnings.catch_warnings():
            # It warns that complex numbers may be slow, which the table itself shows.
            warnings.filterwarnings("ignore", "Torchinductor does not support")
            for turn, index in np.ndindex(times.shape):
                start = time.perf_counter()
                keras.tree.map_structure(to_numpy, calls[index]())
                times[turn, index] = time.perf_counter() - start
        return np.median(times[warm_up:], axis=0)

    def speeds(
        self,
        name: str,
        both: Sequence[Any],
        inputs: Sequence[Any],
        count: int,
        unit: str,
        **timing: int,
    ) -> Iterator[Row]:
        """Of ours and the reference in each mode, on ``inputs`` of ``count`` units."""
        for graph_mode, mode in self.modes.items():
            calls = [partial(backend.compile_function(f, graph_mode), *inputs) for f in both]
            yield speed_row(name, mode, count / self.seconds(calls, **timing), unit)

    def memory(self, name: str, work: Callable[..., Any], *arguments: Any) -> Iterator[Row]:
        """The peak of a new process that does ``work``, with Python and the framework; on Linux."""
        if not _PROCESS_STATUS.exists():
            return
        if self.tiny:
            peak = _peak_gigabytes(work, *arguments)
        else:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                peak = pool.submit(_peak_gigabytes, work, *arguments).result()
        yield value_row(f"memory: {name}", peak, "GB")


def _peak_gigabytes(work: Callable[..., Any], *arguments: Any) -> float:
    with backend.no_gradients():
        work(*arguments)
    # Not getrusage, whose peak a child inherits from its parent.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", _PROCESS_STATUS.read_text())[0]
    return int(kilobytes) * 1024 / 1e9
