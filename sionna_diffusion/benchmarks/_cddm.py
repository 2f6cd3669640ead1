"""The benchmark of the CDDM equalizer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_diffusion.benchmarks._timing import Meter, Row, agreement_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.evaluation import mse
from sionna_diffusion.jscc import ImageLink, sample_images


def rows(meter: Meter) -> Iterator[Row]:
    """One call against the published sampler, on a few tiles in Rayleigh fading at 10 dB."""
    link: Any = ImageLink.from_pretrained("cifar10-cddm")
    no = to_tensor("no", 0.1, "single")
    (image,) = sample_images("test")
    corners = np.ndindex(image.shape[0] // 32, image.shape[1] // 32)
    tiles = np.stack([image[32 * row :, 32 * column :][:32, :32] for row, column in corners])
    with backend.no_gradients():
        x = link.encoder(tiles[:: meter.size(8, tiny=64)])
        y, h, _ = link.channel(x, no)
        both = link.equalizer, link.equalizer.with_sampler("ddim")
        ours, theirs = (float(mse(x, f(y, no, h))) for f in both)
    yield from meter.speeds(
        "CDDM / published sampler", both, [y, no, h], len(x), "blocks", rounds=3, warm_up=1
    )
    yield agreement_row("CDDM's MSE - published sampler's", ours / theirs)
