"""Random training tiles from a set of images."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.jscc._pictures import as_images


class Crops:
    """Draws random tiles as `ImageLink.fit_images` does, for training a model of your own.

    Every image is as likely as any other, and half of the tiles are mirrored.

    Parameters
    ----------
    images : as for `ImageLink.fit_images`
    size : int
        The side of a tile. A smaller image is padded by repeating its edges.
    """

    def __init__(self, images: Any, size: int) -> None:
        size = check_integer("size", size)
        if not isinstance(images, Sequence):
            images = to_numpy(images)
            if images.ndim != 4:
                raise ValueError(
                    f"images has shape {images.shape}; use [count, height, width, 3], or a list "
                    "of images. To read files, call sd.jscc.read_images."
                )
        if isinstance(images, str) or not len(images):
            raise ValueError(f"images is {images!r:.60}; give images, as sd.jscc.read_images does.")
        self._images = [
            self._checked(f"images[{i}]", image, size) for i, image in enumerate(images)
        ]
        self._size = size

    def __len__(self) -> int:
        return len(self._images)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws random tiles ``[count, size, size, 3]``, as float32 from 0 to 1."""
        tiles = np.empty((count, self._size, self._size, 3), np.float32)
        for tile, (pick, *shares, flip) in zip(tiles, rng.random((count, 4)), strict=True):
            image = self._images[int(pick * len(self._images))]
            top, left = (
                int(s * (n - self._size + 1)) for s, n in zip(shares, image.shape, strict=False)
            )
            crop = image[top : top + self._size, left : left + self._size]
            crop = crop if flip < 0.5 else crop[:, ::-1]
            tile[:] = crop / np.float32(255) if crop.dtype == np.uint8 else crop
        return tiles

    @staticmethod
    def _checked(name: str, image: Any, size: int) -> np.ndarray:
        image = to_numpy(image)
        if image.dtype != np.uint8 or image.shape[2:] != (3,) or not image.size:
            image = to_numpy(as_images(name, image, "single"))
        if image.ndim != 3:
            raise ValueError(f"{name} has shape {image.shape}; use [height, width, 3].")
        short = [(0, max(size - length, 0)) for length in image.shape[:2]]
        return np.pad(image, [*short, (0, 0)], "edge") if min(image.shape[:2]) < size else image
