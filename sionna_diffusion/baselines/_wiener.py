"""The linear estimate of each symbol on its own, with which the learned baselines begin too."""

from sionna_diffusion.core._fading import zero_forced
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._tensors import precision_of, scale
from sionna_diffusion.core._types import Tensor


@isolated
def wiener(y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
    """The MMSE equalizer ``conj(h) y / (|h|^2 + no + err_var)``, for symbols of unit power.

    The inputs and the output are those of `DiffusionReceiver`, in the precision of ``y`` and ``h``.

    Examples
    --------
    >>> float(keras.ops.real(sd.baselines.wiener(2j, 4.0, h=2j)))
    0.5
    """
    z, variance = zero_forced(precision_of(y, y if h is None else h), y, no, h, err_var)
    return scale(z, 1 / (1 + variance))
