"""The named arrays in a file or in a folder of OpenDPD, whatever the format."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from sionna_diffusion.core._files import as_text, limited_bytes
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._csv import OCTAVE_ADVICE, text_arrays
from sionna_diffusion.readers._hdf5 import hdf5_arrays
from sionna_diffusion.readers._iq_tar import iq_tar_arrays
from sionna_diffusion.readers._matlab import matlab_arrays
from sionna_diffusion.readers._npz import npy_arrays, npz_arrays
from sionna_diffusion.readers._pairs import join_pairs
from sionna_diffusion.readers._recordings import RAW_TYPES, raw_arrays
from sionna_diffusion.readers._sigmf import sibling, sigmf_arrays
from sionna_diffusion.readers._stored import MAX_NOTE_LENGTH, Arrays, Hints, naming

OPENDPD_FILE = re.compile(r"(train|val|test)_(input|output)\.csv", re.IGNORECASE)
_TEXT, _HDF5 = (".csv", ".tsv", ".txt"), (".h5", ".hdf5", ".hdf")
_BINARY = {".npy": npy_arrays, ".npz": npz_arrays, ".mat": matlab_arrays, ".tar": iq_tar_arrays}
_BINARY |= dict.fromkeys([".sigmf", ".sigmf-meta", ".sigmf-data"], sigmf_arrays)
# Whatever such a file is called, its header would be taken for raw samples.
_SIGNATURES = {
    ".npy": rb"\x93NUMPY",
    ".npz": rb"PK\x03\x04",
    ".mat": rb"MATLAB \d",
    ".iq.tar": rb".{257}ustar",
    ".txt": rb"(?=.*\d[.,]\d.*\n)[\t\r\n -~]+\Z",
}
# Formats that we do not read, by their extensions, and their first bytes where those are telling.
_FOREIGN = {
    (r"wav", rb"(RIFF|RF64)....WAVE"): "a WAV file; load it with scipy.io.wavfile",
    (r"xls[xmb]?|ods|numbers", rb"\xd0\xcf\x11\xe0"): "a spreadsheet, as of Excel; save it as CSV",
    (r"s\d+p|ts", None): "a Touchstone file; load it with scikit-rf",
    (r"tdms", rb"TDSm"): "a TDMS file; load it with npTDMS",
    (r"wv|iqw", rb"\{TYPE: ?SMU"): "a waveform of Rohde & Schwarz; load it with RsWaveform",
    (r"sdf", None): "an SDF file of Keysight; in the VSA, save it as CSV or MAT",
    (r"tiq|r3f|siq", rb"<DataFile offset|RSASIQHT"): "of Tektronix; in SignalVu, save it as MAT",
    (r"blue", rb"BLUE(EEEI|IEEE)"): "a BLUE file; convert it with sigmf_convert",
    (r"parquet|feather|arrow", rb"PAR1|ARROW1"): "a Parquet or Arrow table; load it with pandas",
    (r"pkl|pickle|pth?", None): "a pickle, which can run code; if you trust it, load it yourself",
    (r"json", None): "JSON; load it with json.load",
    (r"sigmf-collection", None): "a SigMF collection; give one of its .sigmf-meta files",
    (r"zip|gz|tgz|bz2|zst", rb"\x1f\x8b\x08[\x00\x08]|BZh\d1AY"): "compressed; unpack it",
    (r"xz|7z|rar", rb"\xfd7zXZ|7z\xbc\xaf|Rar!"): "a compressed archive; unpack it",
    (r"hdr", rb"\x09\x07\x02\x00"): "of GNU Radio's File Meta Sink; record with a File Sink",
    (None, rb"version https://git-lfs"): "a pointer of Git LFS; fetch it with git lfs pull",
}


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
    _check_not_foreign(path.suffix.lower(), head)
    suffix = ".h5" if h5py.is_hdf5(path) else path.suffix.lower()
    if hints.skip_rows is not None and suffix not in _TEXT:
        raise ValueError("it is no table of text; leave skip_rows= out")
    is_orphan = suffix == ".sigmf-data" and not sibling(path, ".sigmf-meta")
    if suffix not in (*_TEXT, *_HDF5, *_BINARY) or (is_orphan and hints.dtype is not None):
        _check_raw(path, head, hints)
        return raw_arrays(path, hints.dtype)
    if hints.dtype is not None:
        raise ValueError("its format states the type of its numbers; leave dtype= out")
    if suffix in _TEXT:
        return text_arrays(path, hints)
    if suffix in _HDF5:
        is_matlab = path.suffix.lower() == ".mat" or head.startswith(b"MATLAB")
        return _numeric(hdf5_arrays(stack.enter_context(h5py.File(path, "r")), is_matlab), hints)
    return _numeric(_BINARY[suffix](path), hints)


def _numeric(variables: Arrays, hints: Hints) -> Arrays:
    """The numeric variables with their pairs joined, each with all the text as its notes."""
    notes = tuple(
        (f"the text {name!r}", f"{name}: {stored.read()}"[:MAX_NOTE_LENGTH])
        for name, stored in variables.items()
        if stored.origin == "text" and stored.is_listed
    )
    arrays = {name: stored for name, stored in variables.items() if stored.origin != "text"}
    joined = join_pairs(arrays, hints.phase_unit)
    # Variables called amp and phase need not belong together, so each stays within reach by name.
    for name in sorted(arrays.keys() - joined.keys()):
        joined[name] = arrays[name]._replace(is_listed=False)
    return {name: stored._replace(notes=stored.notes + notes) for name, stored in joined.items()}


def _check_not_foreign(suffix: str, head: bytes) -> None:
    for (names, start), advice in _FOREIGN.items():
        if (names and re.fullmatch(names, suffix[1:])) or (start and re.match(start, head, re.S)):
            raise ValueError(f"it is {advice}{', and use numpy.save' * ('load it' in advice)}")
    if suffix not in _TEXT and re.match(rb"# (Created by Oct|name: )|Octave-1", head):
        raise ValueError(OCTAVE_ADVICE)


def _check_raw(path: Path, head: bytes, hints: Hints) -> None:
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise ValueError(f"it begins like a {suffix} file; give it that extension")
    if meta := sibling(path, ".sigmf-meta"):
        raise ValueError(f"{meta.name} describes it, and may state header bytes; give that file")
    if hints.dtype is None and path.suffix.lower()[1:] not in RAW_TYPES:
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
