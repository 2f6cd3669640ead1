"""A snapshot of a Sionna resource grid, and the layouts in which the detectors work.

*Data order* is ``[batch, num_streams, num_data_symbols]``, with the streams of all transmitters
along one axis. *Grid order* is ``[batch, num_rows, num_streams, fft_size]``, where a row is an
OFDM symbol that holds data.
"""

import functools
from typing import Any

import numpy as np
from keras import ops
from sionna.phy.mimo import StreamManagement, lmmse_equalizer
from sionna.phy.ofdm import OFDMEqualizer, PilotPattern, ResourceGrid

from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, pad_last, to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor

MAX_OVERSAMPLING = 16
MAX_STREAMS = 32
_DATA, _PILOT = 0, 1


def numerology(grid: Any) -> dict[str, Any]:
    """The arguments of a ``ResourceGrid`` other than its pilots. A snapshot stays as it is."""
    if isinstance(grid, dict):
        return grid
    if not isinstance(grid, ResourceGrid):
        raise ValueError(
            f"resource_grid is a {type(grid).__name__}; use a Sionna ResourceGrid, such as a "
            "PUSCHTransmitter's resource_grid."
        )
    sizes = "num_ofdm_symbols", "fft_size", "cyclic_prefix_length", "num_tx", "num_streams_per_tx"
    return {name: int(getattr(grid, name)) for name in sizes} | {
        "subcarrier_spacing": float(grid.subcarrier_spacing),
        "num_guard_carriers": [int(count) for count in grid.num_guard_carriers],
        "dc_null": bool(grid.dc_null),
    }


def snapshot(grid: Any) -> dict[str, Any]:
    """All of a ``ResourceGrid``, in a form that can be saved."""
    sizes = numerology(grid)
    if sizes is grid:
        return grid
    pilots = to_numpy(grid.pilot_pattern.pilots).ravel()
    return sizes | {
        "pilot_positions": np.flatnonzero(to_numpy(grid.pilot_pattern.mask)).tolist(),
        "pilots": [pilots.real.tolist(), pilots.imag.tolist()],
    }


def rebuild(grid: dict[str, Any], precision: str) -> ResourceGrid:
    """The ``ResourceGrid`` of a snapshot."""
    sizes = dict(grid)
    positions, pilots = sizes.pop("pilot_positions"), sizes.pop("pilots")
    streams = sizes["num_tx"], sizes["num_streams_per_tx"]
    used = sizes["fft_size"] - sum(sizes["num_guard_carriers"]) - sizes["dc_null"]
    mask = np.zeros((*streams, sizes["num_ofdm_symbols"], used), np.int32)
    mask.flat[positions] = 1
    values = to_tensor("pilots", (np.array([1, 1j]) @ pilots).reshape(*streams, -1), precision)
    pattern = PilotPattern(mask, values, precision=precision)
    return ResourceGrid(**sizes, pilot_pattern=pattern, precision=precision)


def check_axes(name: str, value: Any, expected: dict[str, int | None]) -> None:
    """Refuses a ``value`` whose last axes are not the ``expected`` ones; None is any size."""
    shape = tuple(value.shape)
    sizes = zip(shape[::-1], list(expected.values())[::-1], strict=False)
    if len(shape) < len(expected) or any(None not in pair and pair[0] != pair[1] for pair in sizes):
        axes = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in expected.items())
        raise ValueError(
            f"{name} has shape {shape}, but the resource grid that this layer was built for needs "
            f"[..., {axes}]. For another grid, build or load the layer with that resource_grid."
        )


def _association(streams: Any, sizes: dict[str, Any]) -> np.ndarray:
    if isinstance(streams, list):
        return np.array(streams)
    if not isinstance(streams, StreamManagement):
        kind = type(streams).__name__
        raise ValueError(f"stream_management is a {kind}; use a Sionna StreamManagement.")
    for name in ("num_tx", "num_streams_per_tx"):
        if getattr(streams, name) != sizes[name]:
            raise ValueError(
                f"stream_management has {name}={getattr(streams, name)}, and resource_grid has "
                f"{sizes[name]}; they must agree."
            )
    return to_numpy(streams.rx_tx_association).astype(int)


class Grid:
    """Where data, pilots and mirrored subcarriers lie, and Sionna's equalizer for them.

    This is no layer, which keeps Sionna's blocks out of ours when it is saved.
    """

    def __init__(self, resource_grid: Any, stream_management: Any, precision: str) -> None:
        self.snapshot = snapshot(resource_grid)
        self.association = _association(stream_management, self.snapshot)
        self.precision, self.dtype = precision, REAL_DTYPES[precision]
        self.num_rx, self.num_tx = self.association.shape
        self.streams_per_tx = self.snapshot["num_streams_per_tx"]
        self.num_streams = self.num_tx * self.streams_per_tx
        self.num_symbols, self.size = self.snapshot["num_ofdm_symbols"], self.snapshot["fft_size"]
        if self.num_streams > MAX_STREAMS:
            raise ValueError(
                f"resource_grid has {self.num_streams} streams in all; the limit is {MAX_STREAMS}."
            )
        self.sionna = rebuild(self.snapshot, precision)
        streams = StreamManagement(self.association, self.streams_per_tx)
        # Sionna 1's LMMSEEqualizer would compute in the global precision.
        lmmse = functools.partial(lmmse_equalizer, precision=precision)
        self.equalizer = OFDMEqualizer(lmmse, self.sionna, streams, precision=precision)
        self.used = to_numpy(self.sionna.effective_subcarrier_ind).astype(int)

        kinds = to_numpy(self.sionna.build_type_grid()).reshape(-1, self.num_symbols, self.size)
        pilots = np.zeros(kinds.shape, complex)
        pilots[kinds == _PILOT] = np.array([1, 1j]) @ self.snapshot["pilots"]
        self.rows = np.flatnonzero((kinds == _DATA).any((0, 2)))
        if not len(self.rows):
            raise ValueError("resource_grid holds no data symbols, only pilots.")
        is_data = kinds[:, self.rows] == _DATA
        self.num_data = int(is_data[0].sum())
        self.is_data = is_data.swapaxes(0, 1)
        self.pilots = pilots[:, self.rows].swapaxes(0, 1)
        self.data_mask = self.constant(self.is_data)
        self.pilot_grid = Split.constant(self.pilots, self.dtype)

        places = np.arange(is_data.size).reshape(self.is_data.shape).swapaxes(0, 1)[is_data]
        sources = np.full(is_data.size, len(places))
        sources[places] = np.arange(len(places))
        #: Where each data symbol lies in a flattened grid.
        self.places = places
        self._places, self._sources = map(self.indices, (places, sources))

        # With an even size, the lowest subcarrier has no mirror in the grid.
        self.mirrors = 2 * (self.size // 2) - np.arange(self.size)
        self._mirrors = self.indices(self.mirrors)

    def constant(self, array: Any) -> Tensor:
        """``array`` as a tensor of the grid's precision."""
        return to_tensor("constant", array, self.precision)

    @staticmethod
    def indices(array: np.ndarray) -> Tensor:
        """``array`` as a tensor of indices."""
        return ops.convert_to_tensor(np.ascontiguousarray(array, np.int32), "int32")

    def to_grid(self, data: Tensor) -> Tensor:
        """From data order to grid order, with zeros where there are no data."""
        flat = pad_last(ops.reshape(data, (-1, self.num_streams * self.num_data)), 0, 1)
        return ops.reshape(ops.take(flat, self._sources, axis=1), (-1, *self.is_data.shape))

    def to_data(self, grid: Tensor) -> Tensor:
        """From grid order to data order."""
        flat = ops.take(ops.reshape(grid, (-1, self.is_data.size)), self._places, axis=1)
        return ops.reshape(flat, (-1, self.num_streams, self.num_data))

    def flip(self, x: Tensor) -> Tensor:
        """Each subcarrier of the last axis replaced by its mirror about DC."""
        return ops.take(pad_last(x, 0, 1), self._mirrors, axis=len(x.shape) - 1)

    def image(self, x: Split) -> Split:
        """The spectrum of the conjugated time signal, which IQ imbalance adds."""
        return x.map(self.flip).conj()

    def mean_over_data(self, x: Tensor) -> Tensor:
        """The mean of each row's data elements, in grid order."""
        count = ops.maximum(ops.sum(self.data_mask, -1, keepdims=True), 1.0)
        return ops.sum(x * self.data_mask, -1, keepdims=True) / count

    def check_same(self, resource_grid: Any) -> None:
        """Refuses a grid on which what was learned for this one does not hold."""
        other = snapshot(resource_grid)
        for name, own in self.snapshot.items():
            if np.shape(own) != np.shape(other[name]) or not np.allclose(own, other[name]):
                values = "" if "pilot" in name else f" ({other[name]}, not {own})"
                raise ValueError(
                    f"resource_grid differs in {name}{values} from the grid that this detector "
                    "was trained on. Build a detector for your grid, and call fit_link."
                )
