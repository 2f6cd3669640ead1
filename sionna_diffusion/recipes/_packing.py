"""Shrinks the file of a shipped model to less than half."""

import io
import zipfile
from pathlib import Path

import h5py
import numpy as np

from sionna_diffusion.core._files import atomic_path
from sionna_diffusion.core._learned import LearnedBlock

_LARGE = 1000


def save_packed(model: LearnedBlock, path: Path) -> None:
    """Rounds the large weights of ``model`` to half precision, and saves it compressed."""
    for weight in model.weights:
        if np.prod(weight.shape) >= _LARGE:
            weight.assign(weight.numpy().astype(np.float16).astype(np.float32))
    model.save(path)
    with (
        atomic_path(path) as temporary,
        zipfile.ZipFile(path) as plain,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as packed,
    ):
        for name in plain.namelist():
            content = plain.read(name)
            packed.writestr(name, _shuffled(content) if name.endswith(".h5") else content)


def _shuffled(content: bytes) -> bytes:
    """The HDF5 file with the bytes of its large arrays sorted by significance, and compressed."""
    result = io.BytesIO()
    with h5py.File(io.BytesIO(content)) as plain, h5py.File(result, "w") as packed:

        def copy(name: str, item: h5py.Group | h5py.Dataset) -> None:
            if isinstance(item, h5py.Group):
                twin = packed.create_group(name)
            elif item.size < _LARGE:
                twin = packed.create_dataset(name, data=item[()])
            else:
                options = {"chunks": item.shape, "shuffle": True, "compression": 9}
                twin = packed.create_dataset(name, data=item[()], **options)
            twin.attrs.update(item.attrs)

        plain.visititems(copy)
    return result.getvalue()
