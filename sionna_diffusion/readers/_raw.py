"""Files of nothing but interleaved I and Q, as GNU Radio and software-defined radios write them."""

from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.readers._samples import DATATYPE, Recording, channels_of, numbered, whole_file
from sionna_diffusion.readers._stored import Arrays

# What GNU Radio, UHD and SoapySDR call the types, which is also what their files end in.
_ALIASES = {"fc32": "cf32", "fc64": "cf64", "sc8": "ci8", "sc16": "ci16", "sc32": "ci32"}
_ALIASES |= {"cs8": "ci8", "cs16": "ci16", "cs32": "ci32"}
RAW_SUFFIXES = {f".{name}": datatype for name, datatype in _ALIASES.items()} | {".cfile": "cf32"}
RAW_SUFFIXES |= {
    f".{name}": name for name in ("cf32", "cf64", "ci8", "ci16", "ci32", "cu8", "cu16")
}
# Integers that are read as floats land far outside this range.
_LEAST, _GREATEST = 1e-30, 1e12


def _datatype(dtype: Any) -> str:
    """SigMF's name of a type. One of NumPy's real types is that of I and of Q."""
    name = _ALIASES.get(dtype.lower(), dtype.lower()) if isinstance(dtype, str) else ""
    if DATATYPE.fullmatch(name):
        return name if "_" in name or name.endswith("8") else f"{name}_le"
    try:
        numpy_type = np.dtype(dtype)
    except (TypeError, ValueError):
        numpy_type = np.dtype(object)
    kind, bits = numpy_type.kind, 8 * numpy_type.itemsize
    name = f"cf{bits // 2}" if kind == "c" else f"c{kind}{bits}"
    # To NumPy a bare "float" is a double, and to GNU Radio it is a single.
    if not DATATYPE.fullmatch(name) or (isinstance(dtype, str) and dtype in ("float", "complex")):
        raise ValueError(
            f"dtype is {dtype!r}; use complex64, complex128, int8, uint8, int16 or int32, or a "
            "name of SigMF's such as ci16_be or rf32_le"
        )
    return name + ("_be" if numpy_type.byteorder == ">" else "_le")


def raw_arrays(path: Path, dtype: Any) -> Arrays:
    """The samples, of the type that the user or else the extension states."""
    datatype = _datatype(RAW_SUFFIXES[path.suffix.lower()] if dtype is None else dtype)
    recording = Recording([whole_file(path)], datatype)

    def read(start: int, stop: int) -> np.ndarray:
        values = recording.read(start, stop)
        if dtype is None and datatype.startswith("cf"):
            sizes = np.abs(values[:4096].view(values.real.dtype))
            # A filter's output may die away, but most of a signal does not.
            if not np.all(sizes < _GREATEST) or 2 * np.sum(sizes > _LEAST) < np.sum(sizes > 0):
                raise ValueError(
                    f"its bytes do not look like the {datatype} that its extension stands for; "
                    'give their type, such as dtype="int16" or dtype="complex64"'
                )
        return values

    return channels_of(read, recording.num_samples, numbered(1))
