"""What an image link is trained on, and what it minimises."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number, check_snr_range
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._end import MOSAIC
from sionna_diffusion.jscc._adaptive._transform import TILE
from sionna_diffusion.jscc._codec import ImageEncoder
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._quality import ms_ssim

_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    # The floor keeps blank tiles from taking over.
    "psnr": lambda a, b: ops.log(ops.mean(ops.square(a - b), (1, 2, 3)) + 5e-5),
    "mse": lambda a, b: ops.square(a - b),
    "ms-ssim": lambda a, b: 1 - ms_ssim(a, ops.clip(b, -0.5, 1.5)),
}
_TYPICAL_SHARE = 0.75


class ImageObjective:
    """Batches of tiles with their noise variances, and the distortion."""

    def __init__(
        self,
        images: Any,
        encoder: ImageEncoder,
        snr_db: Any,
        typical_snr_db: float | None,
        loss: str,
        batch_size: int,
    ) -> None:
        self._joins_crops = encoder.architecture == "adaptive"
        self.crops = Crops(images, MOSAIC[1] if self._joins_crops else encoder.tile_size)
        self.snr_db = check_snr_range(snr_db)
        if typical_snr_db is not None:
            typical_snr_db = check_number("typical_snr_db", typical_snr_db, *self.snr_db)
        self._typical_snr_db = typical_snr_db
        self.batch_size = check_integer("batch_size", batch_size)
        self.distortion = _LOSSES[check_choice("loss", loss, _LOSSES)]
        #: What a resumed run must share with the first.
        self.task = {"snr_db": self.snr_db, "typical_snr_db": typical_snr_db, "loss": loss}
        self.task |= {"num_images": len(self.crops), "batch_size": self.batch_size}

    def draw_images(self, rng: np.random.Generator, num_tiles: int) -> np.ndarray:
        """Tiles, or for an adaptive link pictures of about as many, each a column of crops."""
        if not self._joins_crops:
            return self.crops.draw(rng, num_tiles)
        count = max(round(num_tiles * TILE**2 / math.prod(MOSAIC)), 1)
        crops = self.crops.draw(rng, count * MOSAIC[0])
        # Photographs to train on are few, and their detail looks much the same at any angle.
        turned = [np.rot90(crop, int(rng.integers(4))) for crop in crops]
        return np.reshape(turned, (count, -1, MOSAIC[2], 3))

    def draw_batch(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Images, and ``no`` ``[batch, 1, 1]``."""
        snrs = rng.uniform(*self.snr_db, (self.batch_size, 1, 1))
        if self._typical_snr_db is not None:
            snrs[rng.random(self.batch_size) < _TYPICAL_SHARE] = self._typical_snr_db
        images = self.draw_images(rng, self.batch_size)
        return images, (10 ** (-snrs[: len(images)] / 10)).astype(np.float32)
