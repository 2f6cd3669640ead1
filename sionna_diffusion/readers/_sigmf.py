"""SigMF recordings and archives. `sigmf` would take the header bytes of captures for samples."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.core._files import as_text
from sionna_diffusion.readers._recordings import Recording, mapped, sample_bytes, tar_members
from sionna_diffusion.readers._stored import UNNAMED, Arrays

_MAX_METADATA_BYTES = 2**24
_META, _DATA = ".sigmf-meta", ".sigmf-data"


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same stem with ``suffix`` in either letter case, if there is one."""
    return next(filter(Path.is_file, map(path.with_suffix, (suffix, suffix.upper()))), None)


def sigmf_arrays(path: Path) -> Arrays:
    """The channels of the recording that ``path`` is the metadata, data or archive of."""
    if path.suffix.lower() == ".sigmf":
        return _archive(path)
    if (meta := sibling(path, _META)) is None:
        raise ValueError(f"{path.stem}{_META} is missing; restore it, or give the type with dtype=")
    metadata = _metadata(meta.name, mapped(meta))
    name = metadata["global"].get("core:dataset")
    data = meta.with_name(name) if name else sibling(path, _DATA)
    if data is None or not data.is_file():
        raise ValueError(f"{name or path.stem + _DATA} is missing")
    if path.suffix.lower() == _DATA and not path.samefile(data):
        raise ValueError(f"{meta.name} describes {name}, and not this file")
    return _channels(data, metadata, mapped(data))


def _archive(path: Path) -> Arrays:
    """The channels of every recording. If there are several, they go by their names."""
    members = tar_members(path)
    stems = [name.removesuffix(_META) for name in members if name.endswith(_META)]
    if not stems or any(stem + _DATA not in members for stem in stems):
        raise ValueError(f"it holds {list(members)!r:.200}, and a {_META} or {_DATA} is missing")
    arrays: Arrays = {}
    for stem in stems:
        metadata = _metadata(stem + _META, members[stem + _META])
        for key, stored in _channels(path, metadata, members[stem + _DATA]).items():
            arrays[key if len(stems) == 1 else stem if key == UNNAMED else f"{stem}/{key}"] = stored
    return arrays


def _metadata(name: str, content: np.ndarray) -> dict[str, Any]:
    if len(content) > _MAX_METADATA_BYTES:
        raise ValueError(f"{name} has {len(content)} bytes, and the limit is {_MAX_METADATA_BYTES}")
    try:
        metadata = json.loads(as_text(content.tobytes()))
    except json.JSONDecodeError as error:
        raise ValueError(f"{name} is not valid JSON: {error}") from error
    # Some data sets, such as ORACLE, hold a dump of the sigmf package's whole object.
    metadata = metadata.get("_metadata", metadata)
    if not isinstance(metadata.get("global", {}).get("core:datatype"), str):
        raise ValueError(f'{name} has no core:datatype in its "global" part')
    return metadata


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    value = fields.get(key, default)
    if type(value) not in (int, float) or value < default or value % 1:
        raise ValueError(f"{key} is {value!r}; use an integer from {default} on, without quotes")
    return int(value)


def _spans(metadata: dict[str, Any], data: np.ndarray, width: int) -> list[np.ndarray]:
    """The stretches of samples between the headers of the captures and the trailing bytes."""
    captures, edges, skipped = metadata.get("captures") or [], [0], 0
    for capture in captures:
        if header := _count(capture, "core:header_bytes"):
            if _count(captures[0], "core:sample_start"):
                raise ValueError("its captures have header bytes, and do not start at 0")
            position = _count(capture, "core:sample_start") * width + skipped
            edges, skipped = [*edges, position, position + header], skipped + header
    edges.append(len(data) - _count(metadata["global"], "core:trailing_bytes"))
    if edges != sorted(edges):
        raise ValueError("its data is cut short, or its captures are out of order")
    return np.split(data, edges)[1::2]


def _channels(path: Path, metadata: dict[str, Any], data: np.ndarray) -> Arrays:
    fields = metadata["global"]
    datatype, num_channels = fields["core:datatype"], _count(fields, "core:num_channels", 1)
    spans = _spans(metadata, data, sample_bytes(datatype, num_channels))
    recording = Recording(spans, datatype, num_channels)
    length, stated = recording.num_samples, fields.get("core:sha512")
    marks = [*(metadata.get("captures") or ()), *(metadata.get("annotations") or ())]
    ends = [_count(m, "core:sample_start") + _count(m, "core:sample_count") for m in marks]
    if max(ends, default=0) > length + _count(fields, "core:offset"):
        text = f"{path} has {length} samples, and its metadata speaks of {max(ends)}."
        warnings.warn(f"{text} It may be cut short.", stacklevel=2)

    def checked(values: np.ndarray) -> np.ndarray:
        is_whole = len(values) == length  # A part is read without the rest.
        if stated and is_whole and hashlib.sha512(data.data).hexdigest() != stated.lower():
            raise ValueError("its data does not have the hash that core:sha512 states")
        return values

    return recording.arrays(checked, num_channels)
