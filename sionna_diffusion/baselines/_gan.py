"""The CDDM paper's second baseline denoiser, which is trained against a discriminator."""

from sionna_diffusion.baselines._convolutions import Convolutions
from sionna_diffusion.baselines._dncnn import DnCNN
from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_number
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._planes import to_planes
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._cddm._block_data import BlockData


@isolated_class
class GANDenoiser(DnCNN):
    """A `DnCNN` that also learns to make its output look like a clean block.

    A small discriminator learns to tell clean blocks from denoised ones, and the denoiser learns
    to fool it. That makes the output more like the source, and its squared error larger.

    Parameters
    ----------
    num_symbols, shape : as for `CDDMEqualizer`
    adversarial_weight : float
        The weight of the discriminator's verdict in the denoiser's loss. The squared error,
        relative to that of the MMSE equalizer, has the weight 1.
    """

    def __init__(
        self, num_symbols: int, shape: tuple[int, int], adversarial_weight: float = 1.0
    ) -> None:
        self._adversarial_weight = check_number("adversarial_weight", adversarial_weight, 0)
        super().__init__(num_symbols, shape)

    def _make_networks(self, weights: Weights, depth: int) -> None:
        super()._make_networks(weights, depth)
        self._discriminator = Convolutions(weights, [2 * depth, 32, 32, 32, 1])

    def _validation(self, data: BlockData) -> None:
        """No one loss ranks the steps of a contest, so the weights' average is kept."""

    def _penalty(self, estimate: Tensor, clean: Tensor) -> Tensor:
        # The same value with the opposite gradient, so that one step trains both opponents.
        fixed = ops.stop_gradient(estimate)
        opposed = fixed - self._adversarial_weight * (estimate - fixed)
        real, fake = (self._discriminator(to_planes(x, *self._shape)) for x in (clean, opposed))
        return ops.mean(ops.softplus(-real) + ops.softplus(fake))
