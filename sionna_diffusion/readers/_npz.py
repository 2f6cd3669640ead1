"""NumPy's ``.npy`` and ``.npz`` files. A pickle in them is never run."""

import collections
import functools
import math
import pickletools
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from sionna_diffusion.readers._stored import UNNAMED, Arrays, Stored, check_size, naming


def _header(file: IO[bytes], num_bytes: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type, once the ``num_bytes`` of the file are seen to hold just that."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    stated, found = math.prod(shape) * dtype.itemsize, num_bytes - file.tell()
    if stated != found and not dtype.hasobject:
        cause = "it is cut short" if found < stated else "several arrays need a .npz file"
        raise ValueError(f"its header states {stated} bytes of data, and it has {found}: {cause}")
    return shape, dtype


def npy_arrays(path: Path) -> Arrays:
    """The file's array, or each field of it."""
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        shape, dtype = _header(file, path.stat().st_size)
    return Stored(shape, functools.cache(lambda: np.load(path))).by_field(UNNAMED, dtype)


def npz_arrays(path: Path) -> Arrays:
    """Every numeric array and all short text, from their headers alone."""

    def read(member: zipfile.ZipInfo) -> np.ndarray:
        check_size(member.file_size)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file)

    arrays: Arrays = {}
    with naming(path), zipfile.ZipFile(path) as archive:
        if len(set(archive.namelist())) < len(archive.namelist()):
            raise ValueError("it has two arrays of one name")
        for member in archive.infolist():
            name, is_short = member.filename.removesuffix(".npy"), member.file_size <= 2**14
            with archive.open(member) as file:
                shape, dtype = _header(file, member.file_size)
                if dtype.hasobject and is_short and _holds_only_settings(file.read()):
                    continue
            if dtype.kind in "SU" and is_short and dtype.itemsize:
                arrays[name] = Stored.of(", ".join(map(str, read(member).ravel().tolist())), "text")
            else:
                arrays |= Stored(shape, functools.partial(read, member)).by_field(name, dtype)
    return arrays


def _holds_only_settings(pickled: bytes) -> bool:
    """Whether an array of objects is a dict of real scalars and text, or None, by its opcodes."""
    counts = collections.Counter(code.name for code, _, _ in pickletools.genops(pickled))
    # The array itself takes one list, and builds itself and its type.
    is_flat = counts["BUILD"] <= 2 and counts["EMPTY_LIST"] <= 1
    is_record = counts["EMPTY_DICT"] > 0 or counts["BINFLOAT"] + counts["APPENDS"] == 0
    return is_flat and is_record and b"complex" not in pickled
