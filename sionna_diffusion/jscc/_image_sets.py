"""Images from picture files, CIFAR-10's binary files, ``.npz`` files, and folders of them."""

import importlib.resources
import re
import tarfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._checks import check_choice, check_data
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.jscc._image_files import (
    HEIC_ADVICE,
    as_uint8,
    is_heic,
    is_picture,
    opened_picture,
    read_image,
)
from sionna_diffusion.readers._npz import npz_arrays
from sionna_diffusion.readers._splits import split_of
from sionna_diffusion.readers._stored import naming

MAX_TOTAL_PIXELS = 2**31

# What lies beside pictures and is none. Any other file that is not read is named in a warning.
_NO_PICTURE = re.compile(
    r".*\.(txt|md|rst|html?|xml|xmp|aae|json|ya?ml|toml|csv|tsv|ini|db|log|py|m|sh)|"
    r"(readme|licen[cs]e|copying|notice)[^.]*|\..*",
    re.IGNORECASE,
)
_CIFAR_NAME = re.compile(r"(data_batch_\d+|test_batch)(\.bin)?", re.IGNORECASE)
_CIFAR_RECORD = 1 + 3 * 32 * 32
_NPZ_NAMES = {"images": None, "data": None, "x": None, "x_train": "train", "x_test": "test"}
_SAMPLES = {
    "train": ("astronaut.png", "coffee.png", "motorcycle_left.png", "rocket.jpg"),
    "test": ("chelsea.png",),
}


class _ImageFile(NamedTuple):
    """A picture file, or the set of images called ``name`` in a file."""

    split: str | None
    file: Path
    name: str | None = None
    #: Of a set. A picture's are counted only if it is wanted.
    num_pixels: int = 0


def _as_rgb(images: np.ndarray) -> np.ndarray:
    """Any usual array of images as uint8 ``[count, height, width, 3]``."""
    if images.ndim == 2 and images.shape[1] == _CIFAR_RECORD - 1:
        images = images.reshape(-1, 3, 32, 32)
    if images.ndim == 3:
        images = images[None] if images.shape[-1] == 3 else images[..., None]
    if images.ndim == 4 and images.shape[-1] not in (1, 3) and images.shape[1] in (1, 3):
        images = images.transpose(0, 2, 3, 1)
    if images.ndim != 4 or images.shape[-1] not in (1, 3) or np.iscomplexobj(images):
        raise ValueError(
            f"its images have shape {images.shape}; use real [count, height, width, 3]."
        )
    if images.dtype != np.uint8:
        white = 65535 if images.dtype == np.uint16 else 255 if images.dtype.kind in "iu" else 1
        images = as_uint8(images, 0, white)
    return np.repeat(images, 3 // images.shape[-1], axis=-1)


def _cifar(name: str, content: bytes) -> np.ndarray:
    if not name.lower().endswith(".bin"):
        raise ValueError("this is CIFAR-10's Python version, a pickle. Use its binary version.")
    if not content or len(content) % _CIFAR_RECORD:
        raise ValueError(f"{len(content)} bytes are not whole CIFAR-10 records of {_CIFAR_RECORD}.")
    records = np.frombuffer(content, np.uint8).reshape(-1, _CIFAR_RECORD)
    if records[:, 0].max() > 9:
        raise ValueError(f"it holds the label {records[:, 0].max()}, which CIFAR-10 has not.")
    return _as_rgb(records[:, 1:])


def _sources(path: Path, skipped: list[str]) -> Iterator[_ImageFile]:
    """Everything that holds images. What may hold some and is not read is added to ``skipped``."""
    if not path.exists():
        raise ValueError(f"{path} does not exist; give a picture, a data set or a folder of them.")
    is_folder = path.is_dir()
    for file in sorted(path.rglob("*")) if is_folder else [path]:
        parts = file.relative_to(path).parts if is_folder else (file.name,)
        shown, suffix = "/".join(parts), file.suffix.lower()
        if is_folder and any(part.startswith((".", "__MACOSX")) for part in parts):
            if (is_picture(file) or is_heic(file)) and not file.name.startswith("._"):
                skipped.append(f"{shown} (hidden)")
        elif file.is_dir():
            if file.is_symlink():  # rglob does not follow it.
                skipped.append(f"{shown} (a link to a folder)")
        elif suffix == ".npz":
            yield from _npz_sources(file, parts, is_folder, skipped)
        elif _CIFAR_NAME.fullmatch(file.name) or (suffix == ".bin" and not is_folder):
            yield _ImageFile(split_of(*parts), file, file.name, _cifar_pixels(file.stat().st_size))
        elif suffix in (".gz", ".tgz", ".tar") and not is_folder:
            yield from _tar_sources(file)
        elif is_picture(file) or not is_folder:
            yield _ImageFile(split_of(*parts[:-1]), file)
        elif not _NO_PICTURE.fullmatch(file.name):
            skipped.append(f"{shown} ({HEIC_ADVICE})" if is_heic(file) else shown)


def _cifar_pixels(num_bytes: int) -> int:
    return num_bytes // _CIFAR_RECORD * 32 * 32


def _npz_sources(
    file: Path, parts: tuple[str, ...], is_folder: bool, skipped: list[str]
) -> Iterator[_ImageFile]:
    arrays = npz_arrays(file)
    names = [key for name in _NPZ_NAMES for key in arrays if key.lower() == name]
    if not names and not is_folder:
        if len(arrays) != 1:
            raise ValueError(f"Cannot read {file}: it has {list(arrays)}; call one images.")
        names = list(arrays)
    for name, stored in arrays.items():
        is_flat_cifar = stored.shape[1:] == (_CIFAR_RECORD - 1,)
        if name not in names and (len(stored.shape) > 2 or is_flat_cifar):
            skipped.append(f"the array {name!r} of {'/'.join(parts)}")
    for name in names:
        shape = arrays[name].shape
        has_colour = 3 in (*shape[-1:], *shape[1:2] * (len(shape) == 4)) or len(shape) == 2
        split = _NPZ_NAMES.get(name.lower()) or split_of(*parts)
        yield _ImageFile(split, file, name, arrays[name].size // (3 if has_colour else 1))


def _tar_sources(file: Path) -> list[_ImageFile]:
    sources, num_bytes = [], 0
    with naming(file), tarfile.open(file) as archive:
        for member in archive:
            # Now, since the way to the next member leads through this one.
            num_bytes += tarfile.BLOCKSIZE + member.size
            _check_total(num_bytes // 3)
            if member.isfile() and _CIFAR_NAME.fullmatch(Path(member.name).name):
                pixels = _cifar_pixels(member.size)
                sources.append(_ImageFile(split_of(member.name), file, member.name, pixels))
        if not sources:
            raise ValueError("of archives, only CIFAR-10's is read; unpack it, and give the folder")
    return sorted(sources, key=lambda source: source.name or "")


def _read_set(file: Path, name: str) -> np.ndarray:
    with naming(file):
        if file.suffix.lower() == ".npz":
            return _as_rgb(check_data(name, npz_arrays(file)[name].read()))
        if name == file.name:
            return _cifar(name, file.read_bytes())
        with tarfile.open(file) as archive:
            return _cifar(name, archive.extractfile(name).read())  # type: ignore[union-attr]


def _check_total(pixels: int, what: object = "it") -> None:
    if pixels > MAX_TOTAL_PIXELS:
        raise ValueError(
            f"{what} holds over {MAX_TOTAL_PIXELS:,} pixels, the limit; use fewer images."
        )


def read_images(path: PathLike, split: str | None = None) -> list[np.ndarray]:
    """Reads all images of a file or folder, in the order of their names.

    Each is as `read_image` returns it. Together they may have at most 2^31 pixels.

    Parameters
    ----------
    path : file or folder
        A picture; CIFAR-10's binary version, packed or not; a ``.npz`` file with the array
        ``images``, or ``x_train`` and ``x_test``; or a folder of these, with its subfolders. A
        warning names any other files in a folder that might be pictures.
    split : "train" or "test", optional
        Read only the images that the name of their folder or data file assigns to this split.
    """
    path, split = Path(path), check_choice("split", split, (None, "train", "test"))
    skipped: list[str] = []
    found = list(_sources(path, skipped))
    sources = [source for source in found if split in (None, source.split)]
    if split:
        unmarked = (source.file for source in found if source.split is None)
        tops = dict.fromkeys((file.relative_to(path).parts or [file.name])[0] for file in unmarked)
        skipped += [f"{top} (marked neither train nor test)" for top in tops]
    left_out = f"Not read in {path}: {', '.join(skipped)}."
    if not sources:
        marked = f" marked {split!r}" if split else ""
        raise ValueError(f"{path} holds no images{marked}." + f" {left_out:.1000}" * bool(skipped))
    pixels = 0
    for source in sources:
        pixels += source.num_pixels
        if source.name is None:
            with opened_picture(source.file) as picture:
                pixels += picture.width * picture.height
        _check_total(pixels, path)
    if skipped:
        warnings.warn(left_out, stacklevel=2)
    images: list[np.ndarray] = []
    for _, file, name, _ in sources:
        images.extend(read_image(file)[None] if name is None else _read_set(file, name))
    return images


def sample_images(split: str) -> list[np.ndarray]:
    """Returns photographs from scikit-image: four for ``"train"``, or one for ``"test"``."""
    folder = Path(str(importlib.resources.files("skimage"))) / "data"
    return [read_image(folder / name) for name in _SAMPLES[check_choice("split", split, _SAMPLES)]]
