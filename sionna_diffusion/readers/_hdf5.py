"""HDF5 files, and MAT-files of version 7.3, which are HDF5 with their axes reversed."""

import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from sionna_diffusion.readers._nested import Walker, matlab_object
from sionna_diffusion.readers._stored import MAX_NOTE_LENGTH, Arrays, Notes, Stored, check_size

_ELSEWHERE = Stored.unreadable("it only points to the data in another file; give that file")
_PANDAS = Stored.unreadable("it is a table of pandas; load it with read_hdf, and use to_csv")
# The records in which MATLAB keeps complex numbers, and h5py those of integers.
_COMPLEX = (("real", "imag"), ("r", "i"))


def hdf5_arrays(file: h5py.File, is_matlab: bool) -> Arrays:
    """Every numeric dataset, and all text. They can be read while ``file`` is open."""
    # A group that Octave wrote has this attribute, and MATLAB's order of axes.
    is_octave = any("OCTAVE_NEW_FORMAT" in file[n].attrs for n in file if _is_own(file, n))
    found = _Walker(is_matlab or is_octave).contents(file)
    return {key[1:]: stored for key, stored in found.items()}


def _is_own(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _text(value: Any) -> str:
    items = np.ravel(value)[:64].tolist()
    texts = (v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in items)
    return ", ".join(texts)[:MAX_NOTE_LENGTH]


def _attribute_notes(item: Any) -> Notes:
    """Text and single numbers. Names in capitals are the library's own."""
    values = {name: np.ravel(item.attrs[name]) for name in item.attrs if not name.isupper()}
    return tuple(
        (f"the attribute {name!r}", f"{name}: {_text(value)}")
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
    values = np.asarray(dataset[()])
    if (names := values.dtype.names) and names in _COMPLEX:
        return values[names[0]] + 1j * values[names[1]].astype(float)
    return values


def _targets(references: h5py.Dataset) -> Iterator[Any]:
    """A generator, so that the references are counted before they are read."""
    yield from map(references.file.get, _read(references).ravel())


class _Walker(Walker):
    def __init__(self, is_matlab: bool) -> None:
        self._is_matlab = is_matlab
        self._groups: set[Any] = set()

    def contents(self, item: Any, notes: Notes = ()) -> Arrays:
        """What a group or a dataset holds, by what follows its name."""
        kind, is_group = _text(item.attrs.get("MATLAB_class", "")), isinstance(item, h5py.Group)
        if "pandas_type" in item.attrs:
            return {"": _PANDAS}
        if "MATLAB_empty" in item.attrs:
            return {}
        if "MATLAB_sparse" in item.attrs:
            return matlab_object("sparse")
        # An object of the old kind is a group, and is read as a struct.
        if "MATLAB_object_decode" in item.attrs and not (is_group and matlab_object(kind)):
            return matlab_object(kind)
        notes += () if self._is_matlab else _attribute_notes(item)
        if is_group:
            return self._group(item, kind, notes)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return {}
        return self._dataset(item, kind, notes)

    def _group(self, group: h5py.Group, kind: str, notes: Notes) -> Arrays:
        if group.id in self._groups:  # A second link to it, perhaps from inside.
            return {}
        self._groups.add(group.id)
        # Each field of a struct array is a list of references that has no class of its own.
        first: Any = next(iter(group.values()), None) if kind == "struct" else None
        is_list = isinstance(first, h5py.Dataset) and h5py.check_ref_dtype(first.dtype)
        if is_list and "MATLAB_class" not in first.attrs:
            fields = {f".{name}": _targets(field) for name, field in group.items()}
            return self.gathered(first.shape[::-1], fields, self.contents)

        def member(name: str) -> Arrays:
            if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                return {"": _ELSEWHERE}
            if not _is_own(group, name) or (self._is_matlab and name.startswith("#")):
                return {}
            return self.contents(group[name], notes)

        mark = "." if self._is_matlab else "/"
        return self.gathered((), {mark + name: [name] for name in group}, member)

    def _dataset(self, dataset: h5py.Dataset, kind: str, notes: Notes) -> Arrays:
        dtype = dataset.dtype
        if dataset.external or dataset.is_virtual:
            return {"": _ELSEWHERE}
        if self._is_matlab and h5py.check_ref_dtype(dtype):
            return self.gathered(dataset.shape[::-1], {"": _targets(dataset)}, self.contents)
        if kind == "char" or h5py.check_string_dtype(dtype):
            if not 0 < dataset.nbytes <= MAX_NOTE_LENGTH or not dataset.id.get_storage_size():
                return {}
            values = _read(dataset)
            text = "".join(map(chr, values.T.ravel())) if kind == "char" else _text(values)
            return {"": Stored.of(text, "text")}
        unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
        stored = Stored(dataset.shape + dtype.shape, lambda: _read(dataset), unit=unit, notes=notes)
        if self._is_matlab:
            stored = Stored(dataset.shape[::-1], lambda: _read(dataset).T, "matlab")
        return {"": stored} if dtype.base.names in _COMPLEX else stored.by_field("", dtype.base)
