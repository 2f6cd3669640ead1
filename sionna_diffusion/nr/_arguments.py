"""Between the shapes of Sionna's ``PUSCHReceiver`` and those of the loop."""

from typing import Any

from sionna.phy.ofdm import OFDMDemodulator

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import (
    as_complex,
    flatten_batch,
    from_rows,
    per_example,
)
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nr._dmrs import slot_numbers
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._detection._layout import Layout
from sionna_diffusion.ofdm._grid import check_axes

MAX_ANTENNAS = 64


class Arguments:
    """Checks a call's inputs, and shapes its outputs."""

    def __init__(
        self, uplink: Uplink, layout: Layout, input_domain: str, l_min: int | None
    ) -> None:
        self._uplink, self._layout = uplink, layout
        self._demodulator: Any = None
        self._prefix = uplink.description["cyclic_prefix_length"]
        #: The axes of ``y`` that belong to one slot.
        self.rank = 4
        if check_choice("input_domain", input_domain, ("freq", "time")) == "time":
            l_min, self.rank = check_integer("l_min", l_min, -layout.size, 0), 3
            self._demodulator = OFDMDemodulator(
                layout.size, l_min, self._prefix, precision=layout.precision
            )
        self._num_ports, self._precoder = uplink.num_ports, layout.complex(uplink.precoder.T)

    def __call__(
        self, y: Tensor, no: Tensor, h: Tensor, slot_number: Any
    ) -> tuple[Split, Tensor, Split | None, Tensor]:
        """The same with one batch axis, and ``h`` as each stream's channel."""
        y = y if self._demodulator is None else self._demodulated(y)
        _, symbols, subcarriers = self._layout.shape
        grid = {"num_ofdm_symbols": symbols, "num_subcarriers": subcarriers}
        check_axes("y", y, {"num_rx": 1, "num_rx_ant": None} | grid)
        antennas = y.shape[-3]
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise ValueError(f"y has {antennas} receive antennas; use 1 to {MAX_ANTENNAS}.")
        if no is not None:
            no = ops.reshape(per_example("no", no, y, 2), (-1, antennas))
        streams = None
        if h is not None:
            senders = {"num_tx": len(self._uplink.users), "num_antenna_ports": self._num_ports}
            check_axes("h", h, {"num_rx": 1, "num_rx_ant": antennas} | senders | grid)
            if tuple(h.shape[:-6]) != tuple(y.shape[:-4]):
                raise ValueError(
                    f"y has shape {tuple(y.shape)} and h {tuple(h.shape)}; their batches differ."
                )
            ports = Split.of(ops.reshape(h, (-1, self._precoder.shape[1], symbols * subcarriers)))
            shape = -1, antennas, *self._layout.shape
            streams = self._precoder.matmul(ports).map(ops.reshape, shape).map(ops.swapaxes, 1, 2)
        return (
            Split.of(flatten_batch(y, 3)),
            no,
            streams,
            slot_numbers(self._uplink, slot_number, y, 4),
        )

    def outputs(self, y: Tensor, users: list[Any], shared: tuple[Tensor, ...]) -> list[Any]:
        """Each output of the ``users`` joined, then the ``shared`` ones, with the axes of ``y``."""

        def restored(x: Any) -> Tensor:
            return from_rows(x.joined() if isinstance(x, Split) else x, y, self.rank)

        outputs: list[Any] = [list(map(restored, column)) for column in zip(*users, strict=True)]
        if self._uplink.description["is_stacked"]:
            first = len(y.shape) - self.rank
            # A channel has its transmitters after the receiver and the antennas.
            outputs = [ops.stack(x, first + 2 * (len(x[0].shape) > first + 1)) for x in outputs]
        return outputs + list(map(restored, shared))

    def _demodulated(self, y: Tensor) -> Tensor:
        count = self._layout.num_symbols * (self._layout.size + self._prefix)
        if len(y.shape) < 3 or y.shape[-1] < count:
            raise ValueError(
                f"y has shape {tuple(y.shape)}; in the time domain it is [..., 1, num_rx_ant, "
                f"num_samples], with at least {count} samples."
            )
        return self._demodulator(as_complex(y[..., :count]))
