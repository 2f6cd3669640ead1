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


class Despreader:
    """Holds the encoder's symbols ``y`` in white noise of variance ``no`` ``[batch, 1, 1]``.

    ``packets`` and ``error`` are the MMSE equalizer's, for unit power. Behind it, faded symbols
    leak into all the others. `improve` takes off the part of that leak which a denoiser can
    predict, as in "Vector Approximate Message Passing".
    """

    def __init__(self, spreading: Spreading, packets: Split, error: Tensor) -> None:
        self._spreading, self._packets = spreading, packets
        self._received = packets
        self._error = ops.clip(error, 1e-6, 1 - 1e-6)
        self.y, self.no = self._observe(packets, 1)

    def improve(self, change: Split, removed: Tensor) -> None:
        """One round, for a denoiser whose ``change`` of ``y`` has ``removed`` a share of ``no``."""
        # The extrinsic mean is independent of the noise in y, which must not be counted twice.
        extrinsic, variance = self.y + change.scaled(1 / removed), self.no * (1 - removed) / removed
        unexplained = self._packets - self._spreading.spread(extrinsic).scaled(1 - self._error)
        rest, self.no = self._observe(unexplained, variance)
        self.y = extrinsic + rest

    def cancel(self, distortion: Split) -> None:
        """Takes this estimate of the packets' ``distortion`` off, from the next round on."""
        self._packets = self._received - distortion.scaled(1 - self._error)

    def _observe(self, packets: Split, power: Tensor) -> tuple[Split, Tensor]:
        """The values without bias and their noise, with the packets weighed anew for ``power``."""
        error = self._error
        weights = 1 / (power * (1 - error) + error)
        kept, lost = (ops.mean(weights * x, (1, 2), keepdims=True) for x in (1 - error, error))
        return self._spreading.gather(packets.scaled(weights / kept)), lost / kept


def despread(
    spreading: Spreading, packets: Split, error: Tensor, denoise: Denoiser | None
) -> dict[str, Tensor]:
    """``y`` and ``no`` of a `Despreader`, for each symbol, after its rounds with ``denoise``."""
    state = Despreader(spreading, packets, error)
    if denoise is not None:
        for _ in range(_NUM_ROUNDS):
            y, no = state.y, state.no
            change = Split.of(denoise(y.joined(), no + 0 * error)) - y
            # A posterior mean's change and its error add up to the noise, so one tells the other.
            removed = ops.mean(change.abs2(), (1, 2), keepdims=True) / no
            state.improve(change, ops.minimum(ops.maximum(removed, no / (1 + no)), _MOST_REMOVED))
    return {"y": state.y.joined(), "no": state.no + 0 * error}
