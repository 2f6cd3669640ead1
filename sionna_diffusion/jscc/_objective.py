"""What an image link is trained on, and what it minimises."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number, check_snr_range
from sionna_diffusion.core._types import Tensor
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
        self._codec = encoder._codec
        self.crops = Crops(images, self._codec.crop_size)
        self.snr_db = check_snr_range(snr_db)
        if typical_snr_db is not None:
            typical_snr_db = check_number("typical_snr_db", typical_snr_db, *self.snr_db)
        self._typical_snr_db = typical_snr_db
        self.batch_size = check_integer("batch_size", batch_size)
        self.distortion = _LOSSES[check_choice("loss", loss, _LOSSES)]
        #: What a resumed run must share with the first.
        self.task = {"snr_db": self.snr_db, "typical_snr_db": typical_snr_db, "loss": loss}
        self.task |= {"num_images": len(self.crops), "batch_size": self.batch_size}

    def draw_batch(self, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Images, and ``no`` ``[batch, 1, 1]``."""
        snrs = rng.uniform(*self.snr_db, (self.batch_size, 1, 1))
        if self._typical_snr_db is not None:
            snrs[rng.random(self.batch_size) < _TYPICAL_SHARE] = self._typical_snr_db
        images = self._codec.draw_examples(self.crops, rng, self.batch_size)
        return images, (10 ** (-snrs[: len(images)] / 10)).astype(np.float32)
