"""The benchmark of the link for photographs."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_diffusion.benchmarks._timing import Meter, Row, speed_row, value_row
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.jscc import DigitalImageLink, ImageLink, sample_images

_NO = 0.1


def _photograph(height: int, width: int) -> np.ndarray:
    """One that scikit-image ships, mirrored at its edges until it has this size."""
    image = sample_images("train")[0][:height, :width]
    missing = (0, height - image.shape[0]), (0, width - image.shape[1]), (0, 0)
    return np.pad(image, missing, "symmetric")


def _send(height: int, width: int, design_snr_db: float | None) -> None:
    link = ImageLink.from_pretrained("photo-awgn", design_snr_db=design_snr_db)
    to_numpy(link(_photograph(height, width), _NO))


def rows(meter: Meter) -> Iterator[Row]:
    """Sending and receiving, eagerly: against the digital link, and at 3 and 12 megapixels."""
    designs = {"photo-awgn": None, "photo-awgn, told the SNR": 10}
    links = [ImageLink.from_pretrained("photo-awgn", design_snr_db=x) for x in designs.values()]
    image = _photograph(meter.size(512, tiny=64), meter.size(768, tiny=64))
    # The round that warms up also finds the digital link's modulation and code.
    compared: list[Any] = [*links, DigitalImageLink("avif")]
    times = meter.seconds([functools.partial(f, image, _NO) for f in compared], 3, 1)
    for index, name in enumerate(designs):
        rates = 1 / times[[index, -1]]
        yield speed_row(f"{name} / AVIF with LDPC, 768 by 512", "eager", rates, "pictures")

    height, width = meter.size(3000, tiny=128), meter.size(4000, tiny=128)
    images = _photograph(height, width), _photograph(height // 2, width // 2)
    for (name, design), link in zip(designs.items(), links, strict=True):
        large, small = meter.seconds([functools.partial(link, x, _NO) for x in images], 1, 0)
        yield value_row(
            f"{name}, a pixel at 12 / 3 megapixels", large / (4 * small), "times as long"
        )
        yield from meter.memory(f"{name}, 12 megapixels", _send, height, width, design)
