"""The named arrays in a file or in a folder of OpenDPD, whatever the format."""

import contextlib
import dataclasses
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

from sionna_diffusion.core._files import as_text, limited_bytes
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._csv import text_arrays
from sionna_diffusion.readers._foreign import check_not_foreign
from sionna_diffusion.readers._hdf5 import hdf5_arrays
from sionna_diffusion.readers._iq_tar import iq_tar_arrays
from sionna_diffusion.readers._matlab import matlab_arrays
from sionna_diffusion.readers._npz import npy_arrays, npz_arrays
from sionna_diffusion.readers._pairs import join_pairs
from sionna_diffusion.readers._raw import RAW_SUFFIXES, raw_arrays
from sionna_diffusion.readers._sigmf import sibling, sigmf_archive_arrays, sigmf_arrays
from sionna_diffusion.readers._stored import Arrays, Hints, naming, with_notes

_TEXT = (".csv", ".tsv", ".txt")
_HDF5 = (".h5", ".hdf5", ".hdf")
_BINARY: dict[str, Callable[[Path], Arrays]] = {
    ".npy": npy_arrays,
    ".npz": npz_arrays,
    ".mat": matlab_arrays,
    ".sigmf": sigmf_archive_arrays,
    ".sigmf-meta": sigmf_arrays,
    ".sigmf-data": sigmf_arrays,
    ".tar": iq_tar_arrays,
}
# Whatever such a file is called, its header would be taken for raw samples.
_SIGNATURES = {
    ".npy": rb"\x93NUMPY",
    ".npz": rb"PK\x03\x04",
    ".mat": rb"MATLAB \d",
    ".iq.tar": rb".{257}ustar",
    ".txt": rb"(?=.*\d[.,]\d.*\n)[\t\r\n -~]+\Z",
}
OPENDPD_FILE = re.compile(r"(train|val|test)_(input|output)\.csv", re.IGNORECASE)


@contextlib.contextmanager
def opened(path: PathLike, hints: Hints) -> Iterator[Arrays]:
    """A file's arrays, with pairs made complex. Inside the block, every error names the file."""
    path = Path(path)
    if not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path} is not a file.")
    # Damaged bytes give numbers that overflow, which are then refused as not finite.
    with naming(path), contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        yield _folder(path, hints) if path.is_dir() else _file(path, hints, stack)


def _file(path: Path, hints: Hints, stack: contextlib.ExitStack) -> Arrays:
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise ValueError("it is empty, and holds no numbers")
    check_not_foreign(path, head)
    suffix, is_hdf5 = path.suffix.lower(), h5py.is_hdf5(path)
    is_orphan = suffix == ".sigmf-data" and not sibling(path, ".sigmf-meta")
    is_raw = not is_hdf5 and suffix not in (*_TEXT, *_HDF5, *_BINARY)
    if hints.dtype is not None and not (is_raw or is_orphan):
        raise ValueError("its format states the type of its numbers; leave dtype= out")
    if suffix in _TEXT and not is_hdf5:
        return text_arrays(path, hints)
    if hints.skip_rows is not None:
        raise ValueError("it is no table of text; leave skip_rows= out")
    if is_raw or hints.dtype is not None:
        _check_raw(path, head, hints)
        arrays = raw_arrays(path, hints.dtype)
    elif is_hdf5 or suffix in _HDF5:
        is_matlab = suffix == ".mat" or head.startswith(b"MATLAB")
        arrays = hdf5_arrays(stack.enter_context(h5py.File(path, "r")), is_matlab)
    else:
        arrays = _BINARY[suffix](path)
    arrays = with_notes(arrays)
    joined = join_pairs(arrays, hints.phase_unit)
    # Variables called amp and phase need not belong together, so each stays within reach by name.
    halves = arrays.keys() - joined.keys()
    return joined | {n: dataclasses.replace(arrays[n], is_listed=False) for n in sorted(halves)}


def _check_raw(path: Path, head: bytes, hints: Hints) -> None:
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(f"it begins like a {suffix} file; give it that extension")
    if meta := sibling(path, ".sigmf-meta"):
        raise ValueError(f"{meta.name} describes it, and may state header bytes; give that file")
    if hints.dtype is None and path.suffix.lower() not in RAW_SUFFIXES:
        known = ", ".join([*_TEXT, *_HDF5, *_BINARY]).replace(".tar", ".iq.tar")
        raise ValueError(
            "it has an unknown extension. For raw I and Q give their type, such as "
            'dtype="complex64" (GNU Radio), dtype="int16" (USRP), dtype="int8" (HackRF) or '
            f'dtype="uint8" (RTL-SDR). The other formats are {known}'
        )


def _folder(folder: Path, hints: Hints) -> Arrays:
    """OpenDPD's data set: a file for each signal, or one table that ``spec.json`` may name."""
    files = [file for file in sorted(folder.iterdir()) if OPENDPD_FILE.fullmatch(file.name)]
    table = folder / "data.csv"
    if not files and (spec := folder / "spec.json").is_file():
        with naming(spec):
            fields = json.loads(as_text(limited_bytes(spec, 2**20)))
            table = table.with_name(fields.get("csv_filename", table.name))
    if not files and not table.is_file():
        raise ValueError(
            "it is a folder, and has neither OpenDPD's train_input.csv and train_output.csv nor "
            f"its {table.name}; give a file"
        )
    arrays: Arrays = {}
    for file in files or [table]:
        with naming(file):
            found = text_arrays(file, hints)
        stem = file.stem.lower() if files else ""
        for key, stored in found.items():
            arrays[stem if stem and len(found) == 1 else f"{stem} {key}".strip()] = stored
    return arrays
