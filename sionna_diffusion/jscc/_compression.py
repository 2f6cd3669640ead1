"""Image codecs, held to a budget of bytes."""

import importlib.util
import io
from typing import Any

import numpy as np
from PIL import Image

from sionna_diffusion.core._checks import check_choice

#: Each codec's coded data follows this marker and so many more bytes.
_PAYLOAD_STARTS = {"avif": (b"mdat", 0), "webp": (b"VP8 ", 14), "jpeg2000": (b"\xff\x93", 0)}
_PAYLOAD_STARTS["hevc"] = _PAYLOAD_STARTS["avif"]
_LEVELS = 101
#: Tuned for PSNR, on one thread, and without the bits that parallel decoding costs.
_X265 = {"tune": "psnr", "preset": "veryslow", "x265:pools": "none", "x265:wpp": "0"}


def check_codec(codec: str) -> str:
    """``codec``, if it is one that this installation has."""
    check_choice("codec", codec, _PAYLOAD_STARTS)
    if codec == "hevc" and importlib.util.find_spec("pillow_heif") is None:
        raise ValueError("codec is 'hevc', which needs x265: pip install pillow-heif.")
    return codec


def _encode_hevc(picture: Image.Image, level: int) -> bytes:
    import pillow_heif

    file, options = io.BytesIO(), {"quality": level, "chroma": 444, "enc_params": dict(_X265)}
    pillow_heif.encode("RGB", picture.size, picture.tobytes(), file, **options)
    return file.getvalue()


def _decode(content: bytes, codec: str) -> np.ndarray:
    if codec == "hevc":
        import pillow_heif

        return np.array(pillow_heif.open_heif(content))
    with Image.open(io.BytesIO(content)) as decoded:
        return np.array(decoded.convert("RGB"))


def _encode(picture: Image.Image, codec: str, level: int, budget: int) -> bytes:
    if codec == "hevc":
        return _encode_hevc(picture, level)
    options: dict[str, Any] = {"quality": level}
    if codec == "jpeg2000":
        # Its rate counts the header too, so the search runs from below the budget to above.
        size = budget * 0.5 + (0.7 * budget + 200) * level / _LEVELS
        options = {"quality_layers": [3 * picture.width * picture.height / size], "mct": 1}
        options |= {"irreversible": True, "no_jp2": True}
        options["num_resolutions"] = int(np.clip(min(picture.size).bit_length() - 2, 1, 6))
    elif codec == "avif":
        options |= {"subsampling": "4:4:4", "max_threads": 1, "advanced": {"tune": "psnr"}}
    else:
        options["method"] = 6
    file = io.BytesIO()
    picture.save(file, codec, **options)
    return file.getvalue()


def compress(image: np.ndarray, codec: str, budget: int) -> tuple[bytes, np.ndarray] | None:
    """The best payload of at most ``budget`` bytes and the uint8 image that it gives, if any fits.

    Headers and containers are left out, since both ends could agree on them. They alone would
    exceed the budget of a small image.
    """
    picture, best, low, high = Image.fromarray(image), None, 0, _LEVELS
    marker, skipped = _PAYLOAD_STARTS[codec]
    while low < high:
        level = (low + high) // 2
        content = _encode(picture, codec, level, budget)
        payload = content[content.index(marker) + len(marker) + skipped :]
        if len(payload) <= budget:
            best, low = (payload, content), level + 1
        else:
            high = level
    return None if best is None else (best[0], _decode(best[1], codec))
