"""The pilots that a user's grid has at each call."""

from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, to_indices, to_numpy, to_tensor
from sionna_diffusion.ofdm._grid import pilot_grid, snapshot, used_subcarriers


class LivePilots:
    """Follows ``pilot_pattern.pilots`` of a Sionna grid, as Sionna's blocks do.

    A layer that was loaded has only the snapshot of a grid as its ``source``, whose pilots stay.
    """

    def __init__(self, source: Any, precision: str) -> None:
        self.source, self._precision = source, precision
        self.first = grid = snapshot(source)
        self._pilots, is_data = pilot_grid(grid)
        self._values = self._pilots[~is_data]
        # The strongest stream on an element shows its turn.
        shape, used = (grid["num_ofdm_symbols"], grid["fft_size"]), used_subcarriers(grid)
        places, inverses = np.zeros(shape, int), np.zeros(shape, complex)
        strongest = np.abs(self._pilots).argmax(0)[None]
        ranks = np.maximum(np.cumsum(~is_data) - 1, 0).reshape(is_data.shape)
        places[:, used], sent = (
            np.take_along_axis(x, strongest, 0)[0] for x in (ranks, self._pilots)
        )
        inverses[:, used] = np.divide(1, sent, out=np.zeros_like(sent), where=sent != 0)
        self._places = to_indices(places.ravel())
        self._inverses, self._ones = (
            Split.constant(x, REAL_DTYPES[precision]) for x in (inverses, inverses == 0)
        )

    def snapshot(self) -> dict[str, Any]:
        """The grid as it is now."""
        return snapshot(self.source)

    def turns(self) -> Split | None:
        """``[symbols, fft_size]``: the pilots over the `first` ones, or None if they are those."""
        if self.source is self.first or not len(self._values):
            return None
        values = self.source.pilot_pattern.pilots
        if backend.is_eager():
            known = to_numpy(values).ravel()
            if known.shape == self._values.shape and np.allclose(known, self._values, 1e-6):
                return None
            self._check(pilot_grid(self.snapshot())[0])
        values = to_tensor("pilots", values, self._precision)
        sent = Split.of(values).map(ops.reshape, (-1,)).map(backend.take, self._places)
        return sent.map(ops.reshape, self._ones.shape) * self._inverses + self._ones

    def _check(self, pilots: np.ndarray) -> None:
        """Only a turn of each element, alike for all streams, keeps what was worked out."""
        turns = np.exp(1j * np.angle(np.sum(pilots * self._pilots.conj(), 0)))
        if not np.allclose(pilots, self._pilots * turns, atol=1e-4):
            raise ValueError(
                "The places, powers or cover codes of resource_grid's pilots have changed since "
                "this layer was built. Build or load it again with that resource_grid."
            )
