"""From the inputs of Sionna's detectors to the loop's, with each receiver as a slot of its own."""

from typing import Any

import numpy as np
from sionna.phy.mimo import StreamManagement

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import flatten_batch, per_example, to_indices, to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._beliefs import Gaussian
from sionna_diffusion.ofdm._detection._inputs import scaled_slot
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._detection._loop import Slot
from sionna_diffusion.ofdm._grid import check_axes


class Cells:
    """Each receiver detects all streams, and keeps those that ``stream_management`` gives it."""

    def __init__(self, layout: Layout, stream_management: Any) -> None:
        self.layout = layout
        self.association = _association(stream_management, layout.grid)
        self.num_rx = len(self.association)
        streams = StreamManagement(self.association, layout.grid["num_streams_per_tx"])
        owners = np.zeros(layout.num_streams, int)
        for receiver in range(self.num_rx):
            owners[np.asarray(streams.rx_stream_ids[receiver], int)] = receiver
        self._own = to_indices(owners * layout.num_streams + np.arange(layout.num_streams))

    def check(self, y: Any, h_hat: Any, err_var: Any) -> None:
        """Refuses shapes that do not belong to the grid, or to each other."""
        layout, antennas = self.layout, {"num_rx": self.num_rx, "num_rx_ant": None}
        symbols = {"num_ofdm_symbols": layout.num_symbols}
        check_axes("y", y, antennas | symbols | {"fft_size": layout.size})
        streams = {name: layout.grid[name] for name in ("num_tx", "num_streams_per_tx")}
        width = {"num_effective_subcarriers": layout.num_subcarriers}
        check_axes("h_hat", h_hat, antennas | streams | symbols | width)
        leading, shape = tuple(y.shape)[:-2], tuple(h_hat.shape)
        sizes = zip(leading, shape, strict=False)
        if len(leading) != len(shape) - 4 or any(None not in p and p[0] != p[1] for p in sizes):
            raise ValueError(
                f"y has shape {tuple(y.shape)} and h_hat has shape {shape}; their batch and "
                "receive antennas must agree."
            )
        sizes = zip(tuple(err_var.shape)[::-1], shape[::-1], strict=False)
        if len(err_var.shape) > len(shape) or any(
            None not in p and p[0] not in (1, p[1]) for p in sizes
        ):
            raise ValueError(
                f"err_var has shape {tuple(err_var.shape)}, which does not broadcast to the shape "
                f"{shape} of h_hat."
            )

    def rows(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> list[Tensor]:
        """The checked inputs, each at its full size with one batch axis."""
        self.check(y, h_hat, err_var)
        no = ops.reshape(per_example("no", no, y, 2), (-1, *y.shape[-4:-2]))
        err_var = ops.broadcast_to(err_var, ops.shape(h_hat))
        return [flatten_batch(y, 4), flatten_batch(h_hat, 6), flatten_batch(err_var, 6), no]

    def slot(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor, *, pilots: Split) -> Slot:
        """From `rows`."""
        layout, antennas = self.layout, y.shape[2]

        def by_stream(x: Tensor) -> Tensor:
            return ops.swapaxes(ops.reshape(x, (-1, antennas, *layout.shape)), 1, 2)

        received = Split.of(flatten_batch(y, 3)).map(layout.without_nulls)
        given = Gaussian(Split.of(h_hat).map(by_stream), by_stream(err_var))
        slot, _ = scaled_slot(received, ops.reshape(no, (-1, antennas)), pilots, given)
        return slot._replace(pilots=_sent_pilots(slot))

    def for_each(self, x: Tensor) -> Tensor:
        """Each example once for each receiver."""
        return x if self.num_rx == 1 else ops.repeat(x, self.num_rx, 0)

    def own(self, x: Tensor) -> Tensor:
        """From ``[batch * num_rx, streams, ...]``, each stream as its own receiver found it."""
        x = ops.reshape(x, (-1, self.num_rx * x.shape[1], *x.shape[2:]))
        return x if self.num_rx == 1 else backend.take(x, self._own, 1)


def _sent_pilots(slot: Slot) -> Split:
    """The grid's pilots, unless the slot clearly had others.

    5G's pilots differ from slot to slot by a quarter turn on each element, and so do Kronecker
    pilots from draw to draw. The given estimate shows those turns.
    """
    assert slot.given is not None
    expected = (slot.given.mean * slot.pilots[:, :, None]).map(ops.sum, 1)
    match = slot.y.dot(expected, 1)
    is_real = ops.cast(ops.abs(match.real) >= ops.abs(match.imag), match.real.dtype)
    turn = Split(ops.sign(match.real) * is_real, ops.sign(match.imag) * (1 - is_real))
    own, best = (
        ops.sum(x, (2, 3), keepdims=True) for x in (match.real, (match * turn.conj()).real)
    )
    differs = ops.cast(own < 0.5 * best, own.dtype)
    return slot.pilots * Split(1 + differs * (turn.real - 1), differs * turn.imag)


def _association(streams: Any, sizes: dict[str, Any]) -> np.ndarray:
    if isinstance(streams, list):
        streams = StreamManagement(np.array(streams), sizes["num_streams_per_tx"])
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
