"""HDF5 files, and MAT-files of version 7.3, which are HDF5 with their axes reversed."""

import dataclasses
import functools
import math
from typing import Any

import h5py
import numpy as np

from sionna_diffusion.readers._nested import Budget, gathered, matlab_object, prefixed
from sionna_diffusion.readers._stored import (
    MAX_NOTE_LENGTH,
    Arrays,
    Note,
    Stored,
    by_field,
    check_size,
    text_variable,
    unreadable,
)

_MAX_TEXTS = 64
_ELSEWHERE = "the data lies in another file, which this one only points to; give that file"


def hdf5_arrays(file: h5py.File, is_matlab: bool) -> Arrays:
    """Every numeric dataset, and all text. They can be read while ``file`` is open."""
    # A group that Octave wrote has this attribute, and MATLAB's order of axes.
    is_matlab = is_matlab or any(
        "OCTAVE_NEW_FORMAT" in file[name].attrs for name in file if _is_own(file, name)
    )
    found = _Walker(is_matlab).contents(file, ())
    return {key[1:]: stored for key, stored in found.items()}


def _is_own(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _as_text(value: Any) -> str:
    items = np.ravel(value)[:_MAX_TEXTS].tolist()
    text = ", ".join(
        v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in items
    )
    return text[:MAX_NOTE_LENGTH]


def _attribute(item: Any, name: str) -> str:
    return _as_text(item.attrs[name]) if name in item.attrs else ""


def _attribute_notes(item: Any) -> tuple[Note, ...]:
    """Text and single numbers. Names in capitals are the library's own."""
    values = {name: np.ravel(item.attrs[name]) for name in item.attrs if not name.isupper()}
    return tuple(
        (f"the attribute {name!r}", f"{name}: {_as_text(value)}")
        for name, value in values.items()
        if value.size == 1 or value.dtype.kind in "SUO"
    )


def _read(dataset: h5py.Dataset) -> np.ndarray:
    fields = (dataset.dtype.fields or {}).values()
    if sum(field[0].itemsize for field in fields) > dataset.dtype.itemsize:
        # h5py would write past the end of its buffer.
        raise ValueError(f"it is damaged: the fields of {dataset.name!r} overlap")
    # A chunk is unpacked whole, even if it is larger than its dataset.
    check_size(max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize)
    if dataset.size and not dataset.id.get_storage_size():
        raise ValueError(f"the dataset {dataset.name!r} was created and never written")
    return np.asarray(dataset[()])


def _complex(values: np.ndarray) -> np.ndarray:
    """From the records in which MATLAB keeps complex numbers, and h5py those of integers."""
    if (names := values.dtype.names) is None:
        return values
    return values[names[0]] + 1j * values[names[1]].astype(float)


class _Walker:
    def __init__(self, is_matlab: bool) -> None:
        self._is_matlab, self._budget = is_matlab, Budget()
        self._groups: set[Any] = set()

    def contents(self, item: Any, notes: tuple[Note, ...]) -> Arrays:
        """What a group or a dataset holds, by what follows its name."""
        if "pandas_type" in item.attrs:
            cause = "the data is a table of pandas; load it with read_hdf and save it with to_csv"
            return {"": unreadable(cause)}
        kind = _attribute(item, "MATLAB_class")
        if "MATLAB_empty" in item.attrs:
            return {}
        if "MATLAB_sparse" in item.attrs:
            return matlab_object("sparse")
        # An object of the old kind is a group, and is read as a struct.
        if "MATLAB_object_decode" in item.attrs and not (
            isinstance(item, h5py.Group) and matlab_object(kind)
        ):
            return matlab_object(kind)
        if not self._is_matlab:
            notes += _attribute_notes(item)
        if isinstance(item, h5py.Group):
            return self._group(item, notes)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return {}
        if item.external or item.is_virtual:
            return {"": unreadable(_ELSEWHERE)}
        if self._is_matlab and h5py.check_ref_dtype(item.dtype):
            return self._elements({"": item})
        return self._dataset(item, kind, notes)

    def _group(self, group: h5py.Group, notes: tuple[Note, ...]) -> Arrays:
        if group.id in self._groups:  # A second link to it, perhaps from inside.
            return {}
        self._groups.add(group.id)
        if refusal := self._budget.refusal(len(group)):
            return prefixed("/" * (group.name == "/"), refusal)
        mark = "." if self._is_matlab else "/"
        found: Arrays = {}
        members = {}
        for name in group:
            if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                found[mark + name] = unreadable(_ELSEWHERE)
            elif _is_own(group, name) and not (self._is_matlab and name.startswith("#")):
                members[mark + name] = group[name]
        # Each field of a struct array is a list of references that has no class of its own.
        if _attribute(group, "MATLAB_class") == "struct" and members:
            first = next(iter(members.values()))
            is_list = isinstance(first, h5py.Dataset) and h5py.check_ref_dtype(first.dtype)
            if is_list and "MATLAB_class" not in first.attrs:
                return self._elements(members)
        for key, member in members.items():
            found |= prefixed(key, self.contents(member, notes))
        return found

    def _elements(self, fields: dict[str, h5py.Dataset]) -> Arrays:
        first = next(iter(fields.values()))
        if refusal := self._budget.refusal(sum(field.size for field in fields.values())):
            return refusal
        references, file = {key: _read(field).ravel() for key, field in fields.items()}, first.file
        return gathered(first.shape[::-1], references, lambda item: self.contents(file[item], ()))

    def _dataset(self, dataset: h5py.Dataset, kind: str, notes: tuple[Note, ...]) -> Arrays:
        dtype = dataset.dtype
        if kind == "char" or h5py.check_string_dtype(dtype):
            if not 0 < dataset.nbytes <= MAX_NOTE_LENGTH or not dataset.id.get_storage_size():
                return {}
            values = _read(dataset)
            text = "".join(map(chr, values.T.ravel())) if kind == "char" else _as_text(values)
            return {"": text_variable(text)}
        is_pair = dtype.base.names in (("real", "imag"), ("r", "i"))
        if self._is_matlab and (dtype.kind in "iufc" or is_pair):
            return {"": Stored(dataset.shape[::-1], lambda: _complex(_read(dataset).T), "matlab")}
        stored = Stored(dataset.shape + dtype.shape, functools.partial(_read, dataset), notes=notes)
        if is_pair:
            return {"": dataclasses.replace(stored, read=lambda: _complex(_read(dataset)))}
        unit = _attribute(dataset, "units") or _attribute(dataset, "unit")
        found = by_field(dataset.name, dtype.base, dataclasses.replace(stored, unit=unit))
        return {key.removeprefix(dataset.name): value for key, value in found.items()}
