"""The receiver of spread packets, in which a denoiser and the MMSE equalizer take turns."""

import dataclasses
from collections.abc import Callable
from typing import Any

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._fading import named_outputs, zero_forced
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import scale
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._spreading import Spreading

#: From ``y`` in white noise of variance ``no``, both ``[batch, tiles, symbols_per_tile]``.
Denoiser = Callable[[Tensor, Tensor], Tensor]

_NUM_ROUNDS = 3
_MOST_REMOVED = 0.98


@dataclasses.dataclass(frozen=True)
class DenoisedChannel:
    """A channel with a denoiser behind it. A link that spreads uses the two apart."""

    bare: Callable[..., Any]
    denoise: Denoiser

    def __call__(self, x: Tensor, no: Tensor) -> dict[str, Tensor]:
        """The estimate, scaled so that the shrinkage in a link's decoder cancels."""
        inputs = {"no": no} | named_outputs(self.bare(x, no))
        y, variance = zero_forced("single", **inputs)
        return {"y": scale(self.denoise(y, variance), 1 + variance), "no": variance}


def despread(
    spreading: Spreading, packets: Split, error: Tensor, denoise: Denoiser | None
) -> dict[str, Tensor]:
    """The encoder's symbols ``y`` in white noise, and the variance ``no`` of what noise remains.

    ``packets`` and ``error`` are the MMSE equalizer's. Behind it, faded symbols leak into all the
    others. Each round takes off the part of that leak which the denoiser can predict, as in
    "Vector Approximate Message Passing".
    """
    error = ops.clip(error, 1e-6, 1 - 1e-6)
    y, no = spreading.observe(packets, error, 1)
    if denoise is None:
        return {"y": y.joined(), "no": no + 0 * error}
    for _ in range(_NUM_ROUNDS):
        change = Split.of(denoise(y.joined(), no + 0 * error)) - y
        # A posterior mean's change and its error add up to the noise, so the one tells the other.
        removed = ops.mean(change.abs2(), (1, 2), keepdims=True) / no
        removed = ops.minimum(ops.maximum(removed, no / (1 + no)), _MOST_REMOVED)
        # This guess is independent of the noise in y, which must not be counted twice.
        guess, doubt = y + change.scaled(1 / removed), no * (1 - removed) / removed
        unexplained = packets - spreading.spread(guess).scaled(1 - error)
        rest, no = spreading.observe(unexplained, error, doubt)
        y = guess + rest
    return {"y": y.joined(), "no": no + 0 * error}
