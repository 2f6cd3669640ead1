"""One picture file as 8-bit RGB, by what it says of its own range, polarity and orientation."""

import contextlib
import importlib.util
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageOps

from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._stored import naming

MAX_IMAGE_PIXELS = 2**26

_FORMATS = ("PNG", "JPEG", "BMP", "DIB", "TIFF", "GIF", "WEBP", "AVIF", "JPEG2000", "PPM")
_SUFFIX = re.compile(
    r"\.(a?png|jpe?g|jpe|jfif|mpo|bmp|dib|tiff?|gif|webp|avifs?|jp[2cfx]|j2[kc]|p[bgpnf]m)"
)
_HEIC_SUFFIX = re.compile(r"\.(hei[cf]s?|hif)")
_HEIC_START = re.compile(rb"....ftyp(hei[cxms]|hev[cxms])", re.DOTALL)
HEIC_ADVICE = "HEIC needs a plugin: pip install pillow-heif"
# Most of these are TIFF files, of which Pillow would read only the thumbnail.
_CAMERA_RAW = re.compile(r"\.(dng|cr[23w]|nef|nrw|arw|orf|rw2|raf|pef|srw)")
_TAG = ExifTags.Base
_WHITE_IS_ZERO, _SIGNED = 0, 2
_SMIN, _SMAX = 340, 341


def _has_heic_plugin() -> bool:
    return importlib.util.find_spec("pillow_heif") is not None


def is_picture(path: Path) -> bool:
    """Whether the extension is that of a format which this installation reads."""
    suffix = path.suffix.lower()
    return bool(_SUFFIX.fullmatch(suffix)) or (is_heic(path) and _has_heic_plugin())


def is_heic(path: Path) -> bool:
    """Whether the extension is that of HEIC."""
    return bool(_HEIC_SUFFIX.fullmatch(path.suffix.lower()))


def _formats(path: Path) -> tuple[str, ...]:
    if _CAMERA_RAW.fullmatch(path.suffix.lower()):
        raise ValueError("it is a camera's raw file; develop it, and export it as PNG or TIFF")
    with path.open("rb") as file:
        starts_as_heic = _HEIC_START.match(file.read(12))  # Phones also call such a file .jpg.
    if not (starts_as_heic or is_heic(path)):
        return _FORMATS
    if not _has_heic_plugin():
        raise ValueError(f"{HEIC_ADVICE}; or export the picture as JPEG or PNG")
    import pillow_heif

    pillow_heif.register_heif_opener()
    return ("HEIF", *_FORMATS)


@contextlib.contextmanager
def opened_picture(path: Path) -> Iterator[Image.Image]:
    """The picture with only its header read."""
    with naming(path):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", Image.DecompressionBombWarning)
                picture = Image.open(path, formats=_formats(path))
        except Image.UnidentifiedImageError as error:
            raise ValueError(
                "it is not a picture in a format that we read; convert it to PNG"
            ) from error
        except Image.DecompressionBombError as error:
            raise ValueError(f"it has more pixels than the limit, {MAX_IMAGE_PIXELS:,}") from error
        with picture:
            if picture.width * picture.height > MAX_IMAGE_PIXELS:
                size = f"{picture.width} by {picture.height}"
                raise ValueError(f"it has {size} pixels, and the limit is {MAX_IMAGE_PIXELS:,}")
            yield picture


def read_image(path: PathLike) -> np.ndarray:
    """Reads one picture of at most 2^26 pixels, as uint8 RGB ``[height, width, 3]``.

    It is rotated as its EXIF data says, transparency is laid on white, and 16 bits become 8. Of
    several frames or pages the first is taken, with a warning. Colour profiles are ignored.
    """
    with opened_picture(Path(path)) as picture:
        # The further frames of a camera's JPEG are previews and maps of the same picture.
        if getattr(picture, "is_animated", False) and picture.format != "MPO":
            warnings.warn(f"{path} has several frames or pages, and one is read.", stacklevel=2)
        tags = _tiff_tags(picture)
        if tags.get(_TAG.BitsPerSample, 8) > 8 and picture.mode.startswith("RGB"):
            picture = _deep_colour(Path(path), picture, tags)
        elif tags.get(_TAG.SampleFormat) == _SIGNED and not picture.mode.startswith("I"):
            raise ValueError("its samples are signed; save it as PNG")
        upright = ImageOps.exif_transpose(picture)
        if upright.mode.startswith(("I", "F")):  # Pillow's own conversion would clip these at 255.
            return np.repeat(_from_deep(np.asarray(upright), tags)[..., None], 3, -1)
        if upright.has_transparency_data:
            white = Image.new("RGBA", upright.size, "white")
            upright = Image.alpha_composite(white, upright.convert("RGBA"))
        return np.array(upright.convert("RGB"))


def _tiff_tags(picture: Image.Image) -> dict[int, float]:
    """What a TIFF says of its first channel."""
    wanted: tuple[int, ...] = (_TAG.BitsPerSample, _TAG.PhotometricInterpretation)
    wanted += (_TAG.MaxSampleValue, _TAG.SampleFormat, _SMIN, _SMAX)
    tags = getattr(picture, "tag_v2", {})
    return {key: np.ravel(tags[key]).tolist()[0] for key in wanted if key in tags}


def _fewer_bits(tags: dict[int, float]) -> int | None:
    """The white of a camera that fills only 10, 12 or 14 of 16 bits, if the file states it."""
    stated = int(tags.get(_TAG.MaxSampleValue, 0))
    # Any other number there is only the brightest pixel.
    is_full_scale = stated in (2**10 - 1, 2**12 - 1, 2**14 - 1)
    return stated if is_full_scale and tags.get(_TAG.BitsPerSample) == 16 else None


def _deep_colour(path: Path, picture: Image.Image, tags: dict[int, float]) -> Image.Image:
    """Pillow keeps only the upper byte of a TIFF's deep colours, and misreads planes of them."""
    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        if page.compression not in tifffile.TIFF.DECOMPRESSORS and page.axes.endswith("S"):
            if np.asarray(picture).max() > 15:  # Such as LZW, which only Pillow unpacks.
                return picture
            raise ValueError("its values are tiny, so it would be black; save it with 8 bits")
        values = np.moveaxis(page.asarray(), page.axes.index("S"), -1)
    deep = Image.fromarray(_from_deep(values[..., : len(picture.mode)], tags))
    deep.getexif()[_TAG.Orientation] = picture.getexif().get(_TAG.Orientation, 1)
    return deep


def _from_deep(values: np.ndarray, tags: dict[int, float]) -> np.ndarray:
    """As uint8, by the range that the file states, or else by that of its type."""
    bits, low, high = int(tags.get(_TAG.BitsPerSample, 16)), values.min(), values.max()
    is_float, is_signed = values.dtype.kind == "f", tags.get(_TAG.SampleFormat) == _SIGNED
    black, white = 0.0, 1.0 if is_float else _fewer_bits(tags) or 2.0**bits - 1
    is_usual = 0 <= low <= high <= 1 if is_float else bits <= 16 and not is_signed
    if not is_usual and _SMAX in tags:
        black, white = float(tags.get(_SMIN, 0)), float(tags[_SMAX])
        if not is_float and not is_signed:
            values = values.astype(np.uint32)  # Pillow holds these as signed.
    elif not is_usual and not is_float:
        raise ValueError(
            f"its {'signed ' if is_signed else ''}{bits}-bit values run from {low} to {high}, and "
            "it does not state which is white; save it with 8 or 16 unsigned bits"
        )
    grey = as_uint8(values, black, white)
    return 255 - grey if tags.get(_TAG.PhotometricInterpretation) == _WHITE_IS_ZERO else grey


def as_uint8(values: np.ndarray, black: float, white: float) -> np.ndarray:
    """Values from ``black`` to ``white`` as 0 to 255."""
    low, high = values.min(), values.max()
    if not black <= low <= high <= white or black == white:
        raise ValueError(f"its values run from {low:g} to {high:g}, not {black:g} to {white:g}")
    if white > 65000 and 0 < high <= 255:
        raise ValueError(
            f"its values reach only {high} of {white:g}, so it would be black; save it with 8 bits"
        )
    scaled = np.subtract(values, black, dtype=np.result_type(values, np.float32))
    scaled *= 255 / (white - black)
    return np.rint(scaled).astype(np.uint8)
