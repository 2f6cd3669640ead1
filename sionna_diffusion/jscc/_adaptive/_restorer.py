"""From estimated coefficients to pixels, through the network that improves on them."""

from collections.abc import Sequence

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._fading import error_feature
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._classes import NUM_BANDS, Classes
from sionna_diffusion.jscc._adaptive._levels import NUM_LEVELS
from sionna_diffusion.jscc._adaptive._network import FLOOR, PictureNetwork
from sionna_diffusion.jscc._adaptive._transform import NUM_MEANS, Transform


class Restorer:
    """It sees ``margin`` tiles around each."""

    def __init__(
        self,
        weights: Weights,
        channels: Sequence[int],
        num_blocks: Sequence[int],
        classes: Classes,
        transform: Transform,
    ) -> None:
        self._network = PictureNetwork(weights, 2 * NUM_BANDS + 1, channels, num_blocks)
        #: By how much a coefficient of each level follows the network's correction.
        self._shares = weights.constant([NUM_LEVELS])
        self._classes, self._transform, self.margin = classes, transform, self._network.margin

    def __call__(
        self, x: Tensor, levels: Tensor, scale: Tensor, variance: Tensor, dtype: str = "float32"
    ) -> Tensor:
        """Images from coefficients and their levels, ``[count, rows, columns, 3072]``.

        ``scale`` and the noise's ``variance`` are ``[count, 1, 1, 1]``.
        """
        conditions = self._classes.describe(levels)
        noise = ops.cast(error_feature(2 * variance), "float32") + 0 * conditions[..., :1]
        conditions = ops.concatenate([conditions, noise], 3)
        inputs = self._transform.synthesise(x), scale, FLOOR + variance / 10, conditions
        correction = ops.cast(self._network(*(ops.cast(value, dtype) for value in inputs)), x.dtype)
        # A tile's means are sent apart, so the level in their place is not theirs.
        of_means = 0 * levels[..., :NUM_MEANS] + NUM_LEVELS - 1
        levels = ops.concatenate([of_means, levels[..., NUM_MEANS:]], 3)
        shares = ops.exp(3 * ops.cast(self._shares, x.dtype))
        x = x + ops.take(shares, levels) * self._transform.analyse(correction)
        return self._transform.to_rgb(self._transform.synthesise(x) / scale)
