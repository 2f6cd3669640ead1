"""Benchmarks of the readers: how they scale, a part of a large file, and damaged files."""

import contextlib
import functools
import io
import json
import re
import tarfile
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from sionna_diffusion.benchmarks._timing import Meter, Row, value_row
from sionna_diffusion.readers import read_channels, read_iq

_BINARY_SAMPLES, _TEXT_SAMPLES = 1_000_000, 20_000


def _table(header: str, path: Path, x: np.ndarray, remark: str = "") -> None:
    rows = np.stack([x.real, x.imag], -1)
    np.savetxt(path, rows, f"%.7e;%.7e{remark}", header=header.format(len(x)), comments="")


def _cells(path: Path, x: np.ndarray) -> None:
    cells = np.empty(len(x) // 100, object)
    cells[:] = list(x.reshape(-1, 10, 10))
    scipy.io.savemat(path, {"s": {"h": cells, "note": "text"}})


def _hdf5(path: Path, x: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["x"] = x


def _sigmf(path: Path, x: np.ndarray) -> None:
    captures = [{"core:sample_start": 0, "core:header_bytes": 8}]
    path.write_text(json.dumps({"global": {"core:datatype": "cf32_le"}, "captures": captures}))
    path.with_suffix(".sigmf-data").write_bytes(bytes(8) + x.tobytes())


def _iq_tar(path: Path, x: np.ndarray) -> None:
    fields = {"Samples": len(x), "Format": "complex", "DataType": "float32", "DataFilename": "x"}
    xml = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
    with tarfile.open(path, "w") as archive:
        for name, content in {"x.xml": f"<a>{xml}</a>".encode(), "x": x.tobytes()}.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


_VSA = "XStart;0\nXDelta;1e-8\nY"
_ROHDE = "DataImportExport_MandatoryData;\nFormat;complex\nCh1_Samples;{}\n"
_ROHDE += "DataImportExport_EndHeaderSection;\nCh1_I;Ch1_Q"
#: A file's name, how it is written, and the samples of the smaller of the two that are compared.
_FORMATS: dict[str, tuple[Callable[[Path, np.ndarray], Any], int]] = {
    "table.csv": (functools.partial(_table, "I;Q"), _TEXT_SAMPLES),
    "remarks.csv": (functools.partial(_table, "I;Q;Remark", remark=";ok"), _TEXT_SAMPLES // 2),
    "keysight.csv": (functools.partial(_table, _VSA), _TEXT_SAMPLES),
    "rohde.csv": (functools.partial(_table, _ROHDE), _TEXT_SAMPLES),
    "array.mat": (lambda p, x: scipy.io.savemat(p, {"x": x}), _BINARY_SAMPLES),
    "packed.mat": (lambda p, x: scipy.io.savemat(p, {"x": x}, do_compression=True), 200_000),
    "cells.mat": (_cells, 200_000),
    "array.npz": (lambda p, x: np.savez(p, x=x), _BINARY_SAMPLES),
    "array.h5": (_hdf5, _BINARY_SAMPLES),
    "recording.sigmf-meta": (_sigmf, _BINARY_SAMPLES),
    "recording.iq.tar": (_iq_tar, _BINARY_SAMPLES),
    "raw.cfile": (lambda p, x: x.tofile(p), _BINARY_SAMPLES),
}


def _written(folder: Path, name: str, num_samples: int) -> Path:
    path = folder / f"{num_samples}-{name}"
    parts = np.random.default_rng(0).standard_normal(2 * num_samples, np.float32)
    _FORMATS[name][0](path, parts.view(np.complex64))
    return path


def _read(path: Path) -> int:
    return (read_channels if "cells" in path.name else read_iq)(path).size


def _resident_growth(work: Callable[[], Any]) -> int:
    """In bytes, on Linux. It counts mapped files and C libraries, which tracemalloc misses."""
    try:
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak to what is resident now.
    except OSError:
        return 0

    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    before = peak()
    work()
    return peak() - before


def _megabytes(work: Callable[[], Any]) -> float:
    """The most that ``work`` adds: of what Python and NumPy allocate, or of resident memory."""
    resident = _resident_growth(work)
    tracemalloc.start()
    try:
        work()
        return max(tracemalloc.get_traced_memory()[1], resident) / 1e6
    finally:
        tracemalloc.stop()


def _scaling(meter: Meter, name: str, read: Callable[[Path], int] = _read) -> dict[str, float]:
    """The time and the memory for ten times the samples, over those for the smaller file."""
    with tempfile.TemporaryDirectory() as folder:
        count = meter.size(_FORMATS[name][1], tiny=1000)
        paths = [_written(Path(folder), name, n * count) for n in (1, 10)]
        calls = [functools.partial(read, path) for path in paths]
        # The small file ten times over, so that a busy machine interrupts both alike.
        times = meter.seconds([lambda: [calls[0]() for _ in range(10)], calls[1]], warm_up=1)
        small, large = map(_megabytes, calls)
    return {"time": 10 * times[1] / times[0], "memory": large / small}


def _part_of_a_gibibyte(meter: Meter) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path, block = Path(folder, "long.cfile"), np.ones(2**20, np.complex64).tobytes()
        with path.open("wb") as file:
            for _ in range(meter.size(2**30, tiny=2**26) // len(block)):
                file.write(block)
        used = _megabytes(lambda: read_iq(path, start=meter.size(10**8, tiny=10**6), count=10**6))
    return value_row(
        "memory for a million samples of 1 GiB", used, "MB, of which 16 are the result"
    )


def _attempt(path: Path) -> None:
    with contextlib.suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _read(path)


def _damaged(num_files: int) -> Iterator[Row]:
    """Files of 1000 samples, cut or with changed bytes. Any error but a ValueError ends the run."""
    rng, slowest, largest = np.random.default_rng(0), 0.0, 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name in _FORMATS:
            path = _written(Path(folder), name, 1000)
            intact = np.fromfile(path, np.uint8)
            for turn in range(num_files):
                content = intact[: rng.integers(len(intact))] if turn % 4 == 0 else intact.copy()
                if turn % 4:  # Mostly in the headers, where a byte can state a size.
                    where = rng.integers(min(len(intact), 128 << 2 * (turn % 4)), size=3)
                    content[where] = rng.integers(256, size=3)
                content.tofile(path)
                start = time.perf_counter()
                _attempt(path)
                slowest = max(slowest, time.perf_counter() - start)
                largest = max(largest, _megabytes(functools.partial(_attempt, path)))
    count = num_files * len(_FORMATS)
    yield value_row(f"slowest of {count} damaged files", slowest, "s")
    yield value_row(f"most memory for one of {count} damaged files", largest, "MB")


def rows(meter: Meter) -> Iterator[Row]:
    """Each format at two sizes, from files that the system has cached."""
    for name in _FORMATS:
        for kind, ratio in _scaling(meter, name).items():
            yield value_row(f"{kind} for ten times {name}", ratio, "times as much")
    # The system's price for fresh memory can itself rise with the size.
    bare = _scaling(
        meter, "raw.cfile", lambda path: np.fromfile(path, np.complex64).astype(complex).size
    )
    yield value_row("time for ten times raw.cfile, by NumPy alone", bare["time"], "times as much")
    yield _part_of_a_gibibyte(meter)
    yield from _damaged(meter.size(25, tiny=4))
