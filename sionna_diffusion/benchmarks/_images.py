"""The benchmark of the link for photographs."""

import functools
from collections.abc import Iterator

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


def _send(height: int, width: int) -> None:
    to_numpy(ImageLink.from_pretrained("photo-awgn")(_photograph(height, width), _NO))


def rows(meter: Meter) -> Iterator[Row]:
    """Sending and receiving, eagerly: against the digital link, and at 3 and 12 megapixels."""
    link, digital = ImageLink.from_pretrained("photo-awgn"), DigitalImageLink("avif")
    image = _photograph(meter.size(512, tiny=16), meter.size(768, tiny=16))
    # The round that warms up also finds the digital link's modulation and code.
    times = meter.seconds([functools.partial(f, image, _NO) for f in (link, digital)], 3, 1)
    yield speed_row("photo-awgn / AVIF with LDPC, 768 by 512", "eager", 1 / times, "pictures")

    height, width = meter.size(3000, tiny=64), meter.size(4000, tiny=64)
    images = _photograph(height, width), _photograph(height // 2, width // 2)
    large, small = meter.seconds([functools.partial(link, image, _NO) for image in images], 1, 0)
    yield value_row(
        "photo-awgn, a pixel at 12 / 3 megapixels", large / (4 * small), "times as long"
    )
    yield from meter.memory("photo-awgn, 12 megapixels", _send, height, width)
