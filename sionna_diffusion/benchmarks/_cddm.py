"""The benchmark of the CDDM equalizer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_diffusion.benchmarks._timing import Meter, Row, Workload, agreement_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.evaluation import count_multiplications, mse
from sionna_diffusion.jscc import ImageLink, sample_images


def latents_and_workload(meter: Meter) -> tuple[Tensor, Workload]:
    """A few tiles' symbols, and the shipped equalizer on them in Rayleigh fading at 10 dB."""
    link: Any = ImageLink.from_pretrained("cifar10-cddm")
    no = to_tensor("no", 0.1, "single")
    (image,) = sample_images("test")
    corners = np.ndindex(image.shape[0] // 32, image.shape[1] // 32)
    tiles = np.stack([image[32 * row :, 32 * column :][:32, :32] for row, column in corners])
    with backend.no_gradients():
        x = link.encoder(tiles[:: meter.size(8, tiny=64)])
        y, h, _ = link.channel(x, no)
    operations = 2 * count_multiplications(link.equalizer, y[:1], no, h[:1])
    return x, Workload(link.equalizer, [y, no, h], len(x), "blocks", operations)


def rows(meter: Meter) -> Iterator[Row]:
    """One call against the published sampler."""
    x, work = latents_and_workload(meter)
    equalizer: Any = work.function
    published = equalizer.with_sampler("ddim")
    with backend.no_gradients():
        ours, theirs = (float(mse(x, f(*work.inputs))) for f in (equalizer, published))
    yield from meter.speeds("CDDM / published sampler", work, published, 30)
    yield agreement_row("CDDM's MSE - published sampler's", ours / theirs, "at most 0 dB")
