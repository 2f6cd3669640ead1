"""A unitary map that spreads every value of a picture over all of its symbols.

All packets then have about the same power, as an amplifier needs, and their symbols are Gaussian.
A deep fade or a clipped peak becomes a little noise everywhere, which a digit survives.
"""

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor

_PERIOD = 8191


class Spreading:
    """On ``[batch, tiles, symbols_per_tile]``: signs, a DFT along both axes, and signs again."""

    def __init__(self, dtype: str) -> None:
        # NumPy keeps this generator's numbers the same in all of its versions.
        signs = np.random.RandomState(0).choice([-1, 1], _PERIOD)
        self._signs = ops.convert_to_tensor(signs.astype(dtype), dtype)

    def spread(self, x: Split) -> Split:
        """The packets."""
        before, after = self._scramblers(*x.shape[1:])
        return x.scaled(before).transposed().fft().transposed().fft().scaled(after)

    def gather(self, packets: Split) -> Split:
        """The inverse of `spread`."""
        before, after = self._scramblers(*packets.shape[1:])
        return packets.scaled(after).ifft().transposed().ifft().transposed().scaled(before)

    def _scramblers(self, num_tiles: int, length: int) -> tuple[Tensor, Tensor]:
        signs = ops.take(self._signs, ops.arange(num_tiles * length, dtype="int32") % _PERIOD)
        signs = ops.reshape(signs, (num_tiles, length))
        return signs, signs[0]
