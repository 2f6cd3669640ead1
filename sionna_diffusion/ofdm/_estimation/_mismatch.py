"""Whether a slot was sent with other pilots than the estimator has.

5G's pilots of another slot, and Kronecker pilots of another draw, differ by quarter turns. The
channel then seems to jump from pilot to pilot, while its fourth power stays smooth. Noise, or a
rough channel, leaves the fourth power rougher still.
"""

import numpy as np

from sionna_diffusion.ofdm._estimation._pilots import Pilots

#: How many places ahead an element with the same cover code is sought.
_REACH = 16
#: In variances of what random phases give.
_MARGIN = 12


class Mismatch:
    """Compares each pilot with the next in its OFDM symbol that the same streams send alike."""

    def __init__(self, pilots: Pilots) -> None:
        symbols, columns = np.divmod(pilots.places, pilots.size)
        order = np.lexsort((columns, symbols))
        unit = (pilots.values / np.linalg.norm(pilots.values, axis=0))[:, order]
        partners = np.zeros(len(order), int)
        for step in range(min(_REACH, len(order) - 1), 0, -1):
            alike = np.abs(np.sum(unit[:, :-step] * unit[:, step:].conj(), 0)) > 0.999
            alike &= symbols[order[:-step]] == symbols[order[step:]]
            partners[:-step][alike] = step
        first = np.flatnonzero(partners)
        self._pairs = order[first], order[first + partners[first]]
        # A steady turn from pilot to pilot is a delay, and differs between streams and gaps.
        kinds = np.vstack(
            [pilots.values[:, self._pairs[0]] != 0, np.diff(columns[[*self._pairs]], axis=0)]
        )
        kinds = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
        self._kinds = kinds[:, None] == np.unique(kinds)

    def __call__(self, y: np.ndarray, pilots: np.ndarray) -> None:
        """For ``[batch, antennas, elements]``, and ``pilots`` ``[batch or 1, streams, ...]``."""
        received, sent = (
            np.sum(x[..., self._pairs[0]] * x[..., self._pairs[1]].conj(), 1) for x in (y, pilots)
        )
        steps = np.angle(received * sent.conj())
        sums = (np.exp(1j * power * steps) @ self._kinds for power in (1, 2, 4))
        counts = self._kinds.sum(0)
        plain, second, fourth = (np.abs(x[(received != 0).all(1)]) ** 2 / counts for x in sums)
        # The wrong pilots are the same in all slots, so more slots do not average them out.
        if plain.size and np.sum(np.mean(fourth - 3 * (plain + second), 0)) > _MARGIN:
            raise ValueError(
                "y was sent with other pilots than this estimator has. Sionna 2 draws new "
                "'kronecker' pilots for every ResourceGrid, and 5G's change from slot to slot. "
                "Use estimator.with_resource_grid(resource_grid), or give the sent grid as x=."
            )
