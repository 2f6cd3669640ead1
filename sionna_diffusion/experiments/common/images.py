"""The images of an experiment, and how a link is measured on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import no_gradients, reseed, sweep
from sionna_diffusion.jscc import ImageLink, ms_ssim, psnr, read_images, sample_images
from sionna_diffusion.readers import has_splits

from .arrays import as_array, draw_seed
from .report import panels
from .size import Size

_PIXELS_AT_A_TIME = 2**19

Images = Sequence[np.ndarray]


def tiles_of(images: Images, size: int = 32) -> np.ndarray:
    """All whole tiles of the images."""
    tiles = [
        image[top : top + size, left : left + size]
        for image in images
        for top in range(0, image.shape[0] - size + 1, size)
        for left in range(0, image.shape[1] - size + 1, size)
    ]
    if not tiles:
        raise ValueError(f"No test image has {size} by {size} pixels.")
    return np.stack(tiles)


def spread_out(images: Any, count: int) -> list[np.ndarray]:
    """At most ``count`` of the images, evenly spaced."""
    return list(images[:: -(-len(images) // count)])


def evaluation_images(data: Path | None) -> Images:
    """The data's test images, or all if none is marked so; by default a photograph's tiles."""
    if data is None:
        return list(tiles_of(sample_images("test")))
    return read_images(data, "test" if has_splits(data) else None)


def photographs(data: Path | None, size: Size) -> Images:
    """Whole test pictures, or unless the run is full, the busiest part of the first."""
    test = sample_images("test") if data is None else evaluation_images(data)
    if size is Size.FULL:
        return test
    return [busiest_crop(test[0], 64 if size is Size.TINY else 256)]


def training_and_test_images(data: Path | None) -> tuple[Images, Images]:
    """The data's own split, or else every fifth image for testing."""
    if data is None:
        return sample_images("train"), sample_images("test")
    if has_splits(data):
        return read_images(data, "train"), read_images(data, "test")
    images = read_images(data)
    if len(images) < 2:
        raise ValueError(f"{data} holds one image; training and testing need one each.")
    return [image for index, image in enumerate(images) if index % 5], images[::5]


def batches(images: Images) -> Iterator[np.ndarray]:
    """The images in batches of one size each."""
    for shape in dict.fromkeys(image.shape for image in images):
        same = [image for image in images if image.shape == shape]
        size = max(_PIXELS_AT_A_TIME // (shape[0] * shape[1]), 1)
        yield from (np.stack(same[start : start + size]) for start in range(0, len(same), size))


def quality_table(
    links: Mapping[str, Callable[..., Any]], images: Images, snr_db: Any, seed: int | None = None
) -> pd.DataFrame:
    """Each link's mean PSNR and MS-SSIM over the images, and the PSNR of its mean error."""
    seed = draw_seed() if seed is None else seed

    def make_link(curve: str) -> Callable[..., dict[str, Any]]:
        def measure(batch_size: int, snr_db: float) -> dict[str, Any]:
            reseed(seed)  # The same noise for all links, which steadies their differences.
            values = []
            for batch in batches(images):
                received = links[curve](batch, 10 ** (-snr_db / 10))
                similarity = ms_ssim(batch, received, min(11, *batch.shape[1:3]))
                values.append(np.stack([as_array(psnr(batch, received)), as_array(similarity)]))
            # A lossless image would be infinite; 8 bits themselves are good to 59 dB.
            decibels, similarities = np.minimum(np.concatenate(values, axis=1), 59)
            return {"psnr_db": decibels, "ms_ssim": similarities, "mse": 10 ** (-decibels / 10)}

        return measure

    table = sweep(make_link, {"curve": list(links), "snr_db": snr_db}, len(images), 1)
    return table.assign(psnr_of_mean_mse_db=-10 * np.log10(table["mse"]), num_images=len(images))


def packets_of(link: ImageLink, images: Images) -> np.ndarray:
    """The symbols of every tile."""
    with no_gradients():
        symbols = [as_array(link.encoder(batch)).ravel() for batch in batches(images)]
    return np.concatenate(symbols).reshape(-1, link.encoder.symbols_per_tile)


def _busiest(image: np.ndarray, size: int) -> tuple[slice, slice]:
    changes = np.abs(np.diff(image.mean(-1), axis=0, prepend=image[:1].mean(-1)))
    starts = (range(0, max(length - size, 0) + 1, 16) for length in changes.shape)
    places = (np.s_[top : top + size, left : left + size] for top, left in product(*starts))
    return max(places, key=lambda place: changes[place].sum())


def busiest_crop(image: np.ndarray, size: int) -> np.ndarray:
    """The square of this side that has the most detail."""
    return image[_busiest(image, size)]


def central_crop(image: np.ndarray, size: int) -> np.ndarray:
    """The square of this side in the middle of the picture."""
    top, left = (max(length - size, 0) // 2 for length in image.shape[:2])
    return image[top : top + size, left : left + size]


def pictures(links: Mapping[str, Any], images: Images, title: str, crop: int) -> Figure:
    """The busiest crops of four images, beside what each link makes of them at 10 dB."""
    shown = spread_out(images, 4)
    figure, axes = panels(len(shown), 1 + len(links), (2.0, 1.9))
    for row, image in zip(axes, shown, strict=True):
        place = _busiest(image, crop)
        row[0].imshow(image[place])
        seed = draw_seed()
        for ax, link in zip(row[1:], links.values(), strict=True):
            reseed(seed)
            received = as_array(link(image, 0.1))
            ax.imshow(received[place])
            ax.set_xlabel(f"{float(psnr(image, received)):.1f} dB")
    for ax, name in zip(axes[0], ["sent", *links], strict=True):
        ax.set_title(name, fontsize=9)
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[], frame_on=False)
    figure.suptitle(title)
    return figure
