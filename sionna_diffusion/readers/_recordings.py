"""Interleaved samples, of which any part can be read alone: a raw file, or an archive's data."""

import contextlib
import functools
import io
import itertools
import re
import tarfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.readers._stored import UNNAMED, Arrays, Stored, check_size

_MAX_MEMBERS = _MAX_CHANNELS = 2**12
# SigMF's names: complex or real, the type of a component, and the order of its bytes.
_DATATYPE = re.compile(r"([cr])(?:f(32|64)|[iu](8|16|32))(?:_[lb]e)?")
# SigMF's names, and those of GNU Radio, UHD and SoapySDR, which their files also end in.
RAW_TYPES = {name: name for name in ("cf32", "cf64", "ci8", "ci16", "ci32", "cu8", "cu16")}
RAW_TYPES |= {"cfile": "cf32", "fc32": "cf32", "fc64": "cf64"}
RAW_TYPES |= {f"{name}{bits}": f"ci{bits}" for name in ("sc", "cs") for bits in (8, 16, 32)}


def mapped(path: Path) -> np.ndarray:
    """A file's bytes, which are loaded only where they are used."""
    if not path.stat().st_size:
        raise ValueError(f"{path.name} is empty")
    return np.memmap(path, np.uint8, "r")


def tar_members(path: Path) -> dict[str, np.ndarray]:
    """The mapped files of an uncompressed archive, without those that macOS adds."""
    try:
        with tarfile.open(path, "r:") as archive:
            members = list(itertools.islice(archive, _MAX_MEMBERS + 1))
    except tarfile.TarError as error:
        raise ValueError(f"it is cut short, or no uncompressed tar archive ({error})") from error
    if len(members) > _MAX_MEMBERS or any(member.issparse() for member in members):
        raise ValueError(f"it holds a sparse file, or more files than the limit of {_MAX_MEMBERS}")
    files = [m for m in members if m.isfile() and not Path(m.name).name.startswith("._")]
    content = mapped(path)
    return {file.name: content[file.offset_data :][: file.size] for file in files}


def sample_bytes(datatype: str, num_channels: int) -> int:
    """The size of one sample of all channels."""
    if not (found := _DATATYPE.fullmatch(datatype)):
        raise ValueError(f"{datatype!r:.40} is no type of sample, such as cf32_le or ci16_le")
    if not 1 <= num_channels <= _MAX_CHANNELS:
        raise ValueError(f"it states {num_channels} channels; the limit is {_MAX_CHANNELS}")
    return num_channels * (2 if found[1] == "c" else 1) * int(found[2] or found[3]) // 8


class Recording:
    """Samples in ``spans`` of mapped bytes. With ``autoscale``, integers come scaled to ±1."""

    def __init__(
        self, spans: list[np.ndarray], datatype: str, num_channels: int = 1, autoscale: bool = True
    ) -> None:
        self._spans, self._autoscale = spans, autoscale
        self._fields = {"core:datatype": datatype, "core:num_channels": num_channels}
        self._width, size = sample_bytes(datatype, num_channels), sum(map(len, spans))
        if not size or size % self._width:
            raise ValueError(
                f"its {size} bytes are no whole number of samples of {self._width} bytes; it is "
                f"cut short, or of another type than {datatype}"
            )
        self.num_samples = size // self._width

    def _read(self, part: slice) -> np.ndarray:
        import sigmf  # Only here, since it takes long to import.

        start, stop, buffer = part.start * self._width, part.stop * self._width, io.BytesIO()
        check_size(stop - start, "; read a part of it with start= and count=")
        for span in self._spans:
            buffer.write(span[max(start, 0) : max(stop, 0)].data)
            start, stop = start - len(span), stop - len(span)
        samples = sigmf.SigMFFile(global_info=self._fields, autoscale=self._autoscale)
        samples.set_data_file(data_buffer=buffer, skip_checksum=True)
        return samples[:].reshape(part.stop - part.start, -1)

    def arrays(self, finish: Callable, count: int = 1, names: Sequence[str] = ()) -> Arrays:
        """The ``count`` channels, once ``finish`` has checked or converted the samples."""
        if not (all(names) and len(set(names)) == len(names) == count):
            names = [UNNAMED] if count == 1 else [f"channel {n}" for n in range(count)]

        def read(column: int, part: slice = slice(0, self.num_samples)) -> np.ndarray:
            return finish(self._read(part))[:, column]

        return {
            name: Stored((self.num_samples,), functools.partial(read, column), "recording")
            for column, name in enumerate(names)
        }


def raw_arrays(path: Path, dtype: Any) -> Arrays:
    """The samples, of the type that the user or else the extension states."""
    datatype = _datatype(path.suffix[1:] if dtype is None else dtype)

    def checked(values: np.ndarray) -> np.ndarray:
        if dtype is None and datatype.startswith("cf"):
            # Integers that are read as floats are huge or tiny. A filter's tail may be tiny too.
            sizes = np.abs(values[:4096].view(values.real.dtype))
            if not np.all(sizes < 1e12) or 2 * np.sum(sizes > 1e-30) < np.sum(sizes > 0):
                raise ValueError(
                    f"its bytes do not look like the {datatype} that its extension stands for; "
                    'give their type, such as dtype="int16" or dtype="complex64"'
                )
        return values

    return Recording([mapped(path)], datatype).arrays(checked)


def _datatype(dtype: Any) -> str:
    """SigMF's name of a type. One of NumPy's real types is that of I and of Q."""
    name = RAW_TYPES.get(str(dtype).lower(), str(dtype).lower())
    # To NumPy a bare "float" is a double, and to GNU Radio it is a single.
    if not _DATATYPE.fullmatch(name) and name not in ("float", "complex"):
        with contextlib.suppress(TypeError, ValueError):
            own = np.dtype(dtype)
            name = f"cf{4 * own.itemsize}" if own.kind == "c" else f"c{own.kind}{8 * own.itemsize}"
            name += "_be" if own.byteorder == ">" else "_le"
    if not _DATATYPE.fullmatch(name):
        raise ValueError(
            f"dtype is {dtype!r}; use complex64, complex128, int8, uint8, int16 or int32, or a "
            "name of SigMF's such as ci16_be or rf32_le"
        )
    return name if "_" in name else f"{name}_le"
