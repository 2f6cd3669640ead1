"""``sionna-diffusion send``."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from sionna_diffusion import waveform
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_choice, check_number
from sionna_diffusion.core._files import atomic_path
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.experiments.common import command
from sionna_diffusion.experiments.common.grids import MODELS, grid_channel
from sionna_diffusion.hardware import RayleighFading
from sionna_diffusion.jscc import ImageLink, psnr, read_image
from sionna_diffusion.jscc._image_files import is_heic, is_picture

CHANNELS = ("rayleigh", *MODELS)
#: The pictures that ``send`` writes, each with as little loss as its format allows.
_SAVING: dict[str, dict[str, Any]] = {name: {} for name in (".png", ".bmp", ".tif", ".tiff")}
_SAVING |= {".ppm": {}, ".pnm": {}, ".jp2": {}, ".j2k": {}, ".webp": {"lossless": True}}
_SAVING |= {name: {"quality": 100, "subsampling": "4:4:4"} for name in (".jpg", ".jpeg", ".avif")}
_OTHER_PICTURES = (".jxl", ".tga", ".ico", ".psd", ".exr")
#: Up to this many pixels, the header of the link for photographs costs more than it gains.
_THUMBNAIL = 64 * 64
#: A larger picture is sent in strips of this many pixels, which bounds the memory.
_PIXELS_AT_A_TIME = 13 * 10**6


def send(
    image: Path,
    snr_db: float | None,
    design_snr_db: float | None,
    channel: str | None,
    model: str | None,
    seed: int,
    output: Path,
) -> None:
    """Sends a picture. ``output`` is a folder, or the file if it is called like one."""
    command.set_seed(seed)
    target = output if _is_file_name(output) else output / f"{image.stem}-received.png"
    command.prepare_folder(target.parent)
    if snr_db is None:
        snr_db = 10.0 if design_snr_db is None else design_snr_db
    no = 10 ** (-check_number("--snr-db", snr_db, -100, 100) / 10)
    check_choice("The extension of --output", target.suffix.lower(), _SAVING)
    picture = read_image(image)
    with contextlib.suppress(FileNotFoundError):
        if target.samefile(image):
            raise ValueError(f"{target} is the picture to send; give another --output.")
    print(_transmit(_link(picture, model, design_snr_db, channel), picture, no, target))
    print(f"Wrote {target}")


def _is_file_name(path: Path) -> bool:
    """Whether a user who gives ``path`` expects a file. A folder may be called ``snr0.5``."""
    is_image = is_picture(path) or is_heic(path) or path.suffix.lower() in _OTHER_PICTURES
    return bool(is_image or command.FILE_SUFFIX.fullmatch(path.suffix)) and not path.is_dir()


def _link(
    image: np.ndarray, model: str | None, design_snr_db: float | None, channel: str | None
) -> ImageLink:
    """A shipped link through the named channel, its own, or the real passband."""
    is_thumbnail = image.size <= 3 * _THUMBNAIL and design_snr_db is None
    options = {} if design_snr_db is None else {"design_snr_db": design_snr_db}
    default = "cifar10-awgn" if is_thumbnail else "photo-awgn"
    link = ImageLink.from_pretrained(default if model is None else model, **options)
    if channel is not None:
        return link.with_channel(
            RayleighFading() if channel == "rayleigh" else grid_channel(channel)
        )
    passband = waveform.PassbandChannel(waveform.PassbandModulator())
    return link.with_channel(passband) if link.channel is None else link


def _transmit(link: ImageLink, image: np.ndarray, no: float, target: Path) -> str:
    """Sends one picture, writes what arrives, and describes it."""
    received = _in_strips(link, image, no)
    with atomic_path(target) as temporary:
        Image.fromarray(received).save(temporary, **_SAVING[target.suffix.lower()])
    share = getattr(link.channel, "data_share", 1)
    count = round(link.encoder.num_symbols(*image.shape[:2]) / share)
    summary = (
        f"{image.shape[1]} by {image.shape[0]} pixels in {count:,} symbols"
        f"{' and pilots' * (share < 1)} (bandwidth ratio {count / image.size:.4f}) at "
        f"{10 * math.log10(1 / no):g} dB: PSNR {float(psnr(image, received)):.2f} dB"
    )
    if "quality" in _SAVING[target.suffix.lower()]:
        summary += f", and {float(psnr(image, read_image(target))):.2f} dB in this lossy file"
    return summary


def _in_strips(link: ImageLink, image: np.ndarray, no: float) -> np.ndarray:
    """What arrives, as uint8. Independent tiles give the same picture in strips of any size."""
    size, (height, width, _) = link.encoder.tile_size, image.shape
    most = _PIXELS_AT_A_TIME if link.encoder._codec.spreads else 2**19
    rows = size * math.ceil(height / (size * math.ceil(height * width / most)))
    tops, received = range(0, height, rows), np.empty_like(image)
    with backend.no_gradients():
        for top in progress_bar(tops, desc="Sending", unit="strip", verbose=len(tops) > 1):
            received[top : top + rows] = np.rint(255 * to_numpy(link(image[top : top + rows], no)))
    return received
