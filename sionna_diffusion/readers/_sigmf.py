"""SigMF recordings and archives."""

import json
import posixpath
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.core._files import as_text
from sionna_diffusion.readers._samples import (
    Recording,
    Span,
    channels_of,
    numbered,
    sample_bytes,
    tar_members,
    whole_file,
)
from sionna_diffusion.readers._stored import UNNAMED, Arrays

_MAX_METADATA_BYTES = 2**24
_META, _DATA = ".sigmf-meta", ".sigmf-data"


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same stem with ``suffix`` in either letter case, if there is one."""
    found = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((candidate for candidate in found if candidate.is_file()), None)


def sigmf_arrays(path: Path) -> Arrays:
    """The channels of the recording that ``path`` is the metadata or the data of."""
    if (meta := sibling(path, _META)) is None:
        raise ValueError(
            f"{path.with_suffix(_META).name} is missing; restore it, or give the type with dtype="
        )
    metadata = _metadata(meta.name, whole_file(meta))
    name = metadata["global"].get("core:dataset")
    data = meta.with_name(name) if name else sibling(path, _DATA)
    if data is None or not data.is_file():
        raise ValueError(f"{name or path.with_suffix(_DATA).name} is missing")
    if path.suffix.lower() == _DATA and not path.samefile(data):
        raise ValueError(f"{meta.name} describes {name}, and not this file")
    return _channels(metadata, whole_file(data))


def sigmf_archive_arrays(path: Path) -> Arrays:
    """The channels of every recording. If there are several, they go by their names."""
    members = tar_members(path)
    stems = [name.removesuffix(_META) for name in members if name.endswith(_META)]
    if not stems:
        raise ValueError(f"it holds no {_META} file")
    arrays: Arrays = {}
    for stem in stems:
        metadata = _metadata(stem + _META, members[stem + _META])
        named = posixpath.join(posixpath.dirname(stem), metadata["global"].get("core:dataset", ""))
        if (data := members.get(named) or members.get(stem + _DATA)) is None:
            raise ValueError(f"{stem}{_DATA} is missing")
        for key, stored in _channels(metadata, data).items():
            arrays[key if len(stems) == 1 else stem if key == UNNAMED else f"{stem}/{key}"] = stored
    return arrays


def _metadata(name: str, span: Span) -> dict[str, Any]:
    if span.size > _MAX_METADATA_BYTES:
        raise ValueError(f"{name} has {span.size} bytes, and the limit is {_MAX_METADATA_BYTES}")
    try:
        metadata = json.loads(as_text(span.read()))
    except json.JSONDecodeError as error:
        raise ValueError(f"{name} is not valid JSON: {error}") from error
    # Some data sets, such as ORACLE, hold a dump of the sigmf package's whole object.
    metadata = metadata.get("_metadata", metadata)
    if not isinstance(metadata.get("global", {}).get("core:datatype"), str):
        raise ValueError(f'{name} has no core:datatype in its "global" part')
    return dict(metadata)


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    value = fields.get(key, default)
    if type(value) not in (int, float) or value < default or value % 1:
        raise ValueError(f"{key} is {value!r}; use an integer from {default} on, without quotes")
    return int(value)


def _spans(metadata: dict[str, Any], data: Span, width: int) -> list[Span]:
    """The stretches of samples between the headers of the captures and the trailing bytes."""
    captures = metadata.get("captures") or []
    starts = [_count(capture, "core:sample_start") for capture in captures]
    # A recording that is split over files counts its samples from the first of them.
    if min(starts, default=0) >= (offset := _count(metadata["global"], "core:offset")):
        starts = [start - offset for start in starts]
    spans, position, passed = [], data.start, 0
    for index, (capture, start) in enumerate(zip(captures, starts, strict=True)):
        if header := _count(capture, "core:header_bytes"):
            if index == 0 and start:
                raise ValueError("its first capture has header bytes, and does not start at 0")
            spans.append(Span(data.path, position, (start - passed) * width))
            position, passed = position + spans[-1].size + header, start
    end = data.start + data.size - _count(metadata["global"], "core:trailing_bytes")
    spans.append(Span(data.path, position, end - position))
    if any(span.size < 0 for span in spans):
        raise ValueError(
            "its data is cut short, or its captures with header bytes are out of order"
        )
    return spans


def _channels(metadata: dict[str, Any], data: Span) -> Arrays:
    fields = metadata["global"]
    datatype, num_channels = fields["core:datatype"], _count(fields, "core:num_channels", 1)
    spans = _spans(metadata, data, sample_bytes(datatype, num_channels))
    recording = Recording(spans, datatype, num_channels)
    marks = [*(metadata.get("captures") or ()), *(metadata.get("annotations") or ())]
    ends = [_count(m, "core:sample_start") + _count(m, "core:sample_count") for m in marks]
    if max(ends, default=0) > recording.num_samples + _count(fields, "core:offset"):
        warnings.warn(
            f"{data.path} has {recording.num_samples} samples, and its metadata speaks of "
            f"{max(ends)}. It may be cut short.",
            stacklevel=2,
        )

    def read(start: int, stop: int) -> np.ndarray:
        from sigmf.hashing import calculate_sha512

        values, stated = recording.read(start, stop), fields.get("core:sha512")
        if stated and len(values) == recording.num_samples:  # A part is read without the rest.
            found = calculate_sha512(filename=data.path, offset=data.start, size=data.size)
            if found != stated.lower():
                raise ValueError("its data does not have the hash that core:sha512 states")
        return values

    return channels_of(read, recording.num_samples, numbered(num_channels))
