"""MAT-files before version 7.3. SciPy reads them in a child process, since damage can crash it."""

import atexit
import functools
import os
import pickle
import struct
import subprocess
import sys
import threading
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from sionna_diffusion.readers._nested import Walker, matlab_object
from sionna_diffusion.readers._stored import Arrays, Stored, check_size

_LOCK = threading.Lock()


@functools.cache
def _child(parent: int) -> "subprocess.Popen[bytes]":
    """It stays for the next file, since starting it takes far longer than reading a small one."""
    command = sys.executable, "-P", str(Path(__file__).with_name("_matlab_child.py"))
    child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    atexit.register(child.communicate)
    return child


def _variables(path: Path, num_bytes: int) -> list[tuple[str, Any]]:
    with _LOCK:
        child: Any = _child(os.getpid())  # A forked process gets its own.
        try:
            pickle.dump((str(path.resolve()), num_bytes), child.stdin)
            child.stdin.flush()
            found = pickle.load(child.stdout)
        except BaseException as error:
            child.kill()
            _child.cache_clear()
            if not isinstance(error, EOFError):
                raise
            found = "it crashed SciPy's reader"
    if isinstance(found, str):
        raise ValueError(f"it is damaged, or no MAT-file ({found:.200}); call a text file .txt")
    return list(found)


def _unpacked_size(path: Path) -> int:
    """As the variables state it, since SciPy unpacks them without a limit."""
    total = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct({b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:], ""))
        while tag.size and len(head := file.read(8)) == 8:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == 15:  # It is compressed.
                total += tag.unpack(zlib.decompressobj().decompress(file.read(4096), 8))[1] - size
            file.seek(end)
    return total


def matlab_arrays(path: Path) -> Arrays:
    """Every numeric array, with MATLAB's axes, and all text."""
    check_size(size := _unpacked_size(path))
    arrays: Arrays = {}
    walker = Walker()
    for name, value in _variables(path, size):
        own = value.item()[0].decode() if name == "None" else name  # SciPy's name for an object.
        found = {own + key: stored for key, stored in _contents(walker, value).items()}
        if found.keys() & arrays.keys():
            raise ValueError(f"it has two variables called {own!r}")
        arrays |= found
    return arrays


def _contents(walker: Walker, value: Any) -> Arrays:
    if isinstance(value, MatlabOpaque):
        return matlab_object(value.item()[2].decode())
    if value is None or isinstance(value, MatlabFunction):
        return {}
    if not isinstance(value, np.ndarray):
        return matlab_object("sparse")
    if value.dtype.kind == "U":
        return {"": Stored.of(" ".join(value.ravel()), "text")}
    if value.dtype.kind in "iufc":
        return {"": Stored.of(value, "matlab")}
    fields = {f".{name}": value[name].T.flat for name in value.dtype.names or ()}
    contents = functools.partial(_contents, walker)
    return walker.gathered(value.shape, fields or {"": value.T.flat}, contents)
