"""How benchmarks measure: speed as a ratio to a reference in the same run, and peak memory."""

import contextlib
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_numpy, to_tensor

_PROCESS_STATUS = Path("/proc/self/status")
_MATRIX_SIZE = 1024

Row = dict[str, Any]


def speed_row(name: str, mode: str, rates: np.ndarray, unit: str, target: float) -> Row:
    """``rates`` are ours and the reference's, in ``unit`` a second."""
    row = {"benchmark": name, "mode": mode, "result": rates[0] / rates[1]}
    row |= {"target": f"at least {target:g} times", "unit": unit}
    return row | {"per_s": rates[0], "reference_per_s": rates[1]}


def agreement_row(name: str, ratio: float, target: str = "dB") -> Row:
    """``ratio`` is one of powers, such as that of a difference to the reference's own."""
    return {"benchmark": name, "mode": "eager", "result": 10 * np.log10(ratio), "target": target}


class Workload(NamedTuple):
    """A call's inputs, its number of units, and the operations of one in matrix products."""

    function: Callable[..., Any]
    inputs: Sequence[Any]
    num_units: int
    unit: str
    flops: float


class Meter:
    """Measures in every mode of this backend.

    A ``tiny`` one only shows that a benchmark runs: once, eagerly, on little data and in this
    process. Its times and its memory mean nothing.
    """

    def __init__(self, tiny: bool = False) -> None:
        self.tiny = tiny
        self.modes: dict[str | None, str] = {None: "eager"} if tiny else backend.MODES
        self.quick_mode = None if tiny else backend.QUICK_MODE

    def size(self, usual: int, *, tiny: int) -> int:
        """How much work to do."""
        return tiny if self.tiny else usual

    def seconds(
        self, calls: Sequence[Callable[[], Any]], rounds: int = 5, warm_up: int = 2
    ) -> np.ndarray:
        """The median time of each call. They take turns, so that a busy machine slows all alike."""
        rounds, warm_up = self.size(rounds, tiny=1), self.size(warm_up, tiny=0)
        times = np.zeros((warm_up + rounds, len(calls)))
        with backend.no_gradients(), _quiet_compiler():
            for turn, index in np.ndindex(times.shape):
                start = time.perf_counter()
                keras.tree.map_structure(to_numpy, calls[index]())
                times[turn, index] = time.perf_counter() - start
        return np.median(times[warm_up:], axis=0)

    def speeds(
        self, name: str, ours: Workload, reference: Any, target: float, in_numpy: bool = False
    ) -> Iterator[Row]:
        """Both in each mode, and our share of the rate of one large matrix product in that mode.

        A reference ``in_numpy`` takes no inputs, and does one unit.
        """
        matrix = to_tensor("matrix", np.ones((_MATRIX_SIZE, _MATRIX_SIZE)), "single")
        timed = [ours[:2], (reference, ours.inputs), (backend.matmul, [matrix] * 2)]
        for graph_mode, mode in self.modes.items():
            calls = [partial(backend.compile_function(f, graph_mode), *x) for f, x in timed]
            times = self.seconds([calls[0], reference if in_numpy else calls[1], calls[2]])
            rates = np.array([ours.num_units, 1 if in_numpy else ours.num_units]) / times[:2]
            share = rates[0] * ours.flops * times[2] / (2 * _MATRIX_SIZE**3)
            yield speed_row(name, mode, rates, ours.unit, target) | {"matmul_share": share}

    def memory(
        self, name: str, mode: str, limit: float | None, work: Callable[..., Any], *arguments: Any
    ) -> Iterator[Row]:
        """The peak of a new process that does ``work``, with Python and the framework; on Linux."""
        if not _PROCESS_STATUS.exists():
            return
        if self.tiny:
            peak = _peak_gigabytes(work, *arguments)
        else:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                peak = pool.submit(_peak_gigabytes, work, *arguments).result()
        target = "GB" if limit is None else f"under {limit:g} GB"
        yield {"benchmark": f"memory: {name}", "mode": mode, "result": peak, "target": target}


@contextlib.contextmanager
def _quiet_compiler() -> Iterator[None]:
    """PyTorch's warns that complex numbers may be slow, which the table itself shows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Torchinductor does not support")
        yield


def _peak_gigabytes(work: Callable[..., Any], *arguments: Any) -> float:
    with _quiet_compiler():
        work(*arguments)
    # Not getrusage, whose peak a child inherits from its parent.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", _PROCESS_STATUS.read_text())[0]
    return int(kilobytes) * 1024 / 1e9
