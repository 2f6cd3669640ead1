"""From the users' payloads to their antenna ports, as in TS 38.211, 6.3.1."""

import functools
from collections.abc import Sequence

import numpy as np
from sionna.phy.ofdm import OFDMModulator

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._encoder import TransportEncoder
from sionna_diffusion.nr._dmrs import DMRS
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._grid import rebuild


class Modulator:
    """This is no layer, which keeps Sionna's blocks out of the transmitter when it is saved."""

    def __init__(self, uplink: Uplink, precision: str, in_time: bool = False) -> None:
        self._uplink, slot = uplink, uplink.description
        grid = uplink.grid(uplink.pilots(slot["slot_number"]))
        self._layout = layout = Layout(grid, precision)
        if len(layers := {form.num_layers for form in uplink.formats}) == 1:
            grid = grid | {"num_tx": len(uplink.users), "num_streams_per_tx": layers.pop()}
        self.resource_grid = rebuild(grid, precision)
        self._runs = []
        for form, users in uplink.runs():
            scrambling = [uplink.users[user]["scrambling"] for user in users]
            encoder = TransportEncoder(uplink.segmentation(users[0]), scrambling, precision)
            values = layout.constant(2 ** np.arange(form.num_bits_per_symbol)[::-1, None])
            self._runs.append(
                (users, encoder, values, layout.complex(uplink.constellation(users[0])[0]))
            )
        self._symbols, self._dmrs = uplink.symbols(layout), DMRS(uplink, layout)
        is_identity = np.array_equal(uplink.precoder, np.eye(layout.num_streams))
        self._precoder = None if is_identity else layout.complex(uplink.precoder)
        prefix = slot["cyclic_prefix_length"]
        self._ofdm = OFDMModulator(prefix, precision=precision) if in_time else None

    def symbols(self, payloads: Sequence[Tensor]) -> Split:
        """The constellation's points ``[slots, streams, num_data]``, from ``[slots, tb_size]``."""
        streams, count = [], self._layout.num_data
        for users, encoder, values, points in self._runs:
            coded = encoder(ops.stack([self._block(user, payloads[user]) for user in users], 1))
            labels = backend.matmul(ops.reshape(coded, (-1, values.shape[0])), values)
            layers = self._uplink.formats[users[0]].num_layers
            labels = ops.reshape(
                ops.swapaxes(ops.reshape(labels, (-1, count, layers)), 1, 2), (-1,)
            )
            x = points.map(backend.take, ops.cast(labels, "int32"))
            streams.append(x.map(ops.reshape, (-1, len(users) * layers, count)))
        return Split.concatenate(streams, 1)

    def grid(self, payloads: Sequence[Tensor], slot_numbers: Tensor) -> Tensor:
        """``[slots, users, ports, symbols, subcarriers]``."""
        x = self._symbols.on_grid(self.symbols(payloads)) + self._dmrs(slot_numbers)
        streams, *shape = self._layout.shape
        if self._precoder is not None:
            x = self._precoder.matmul(x.map(ops.reshape, (-1, streams, shape[0] * shape[1])))
        return ops.reshape(x.joined(), (-1, len(payloads), self._uplink.num_ports, *shape))

    def output(self, grid: Tensor) -> Tensor:
        """The grid, or Sionna's samples of it."""
        return grid if self._ofdm is None else self._ofdm(grid)

    def _block(self, user: int, bits: Tensor) -> Tensor:
        if (shaper := self._uplink.shapers[user]) is None:
            return bits
        match = functools.partial(shaper.match, self._uplink.users[user]["scrambling"])
        return backend.on_host(match, bits, [shaper.segmentation.tb_size], self._layout.dtype)
