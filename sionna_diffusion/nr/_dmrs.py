"""The pilots of every slot of a frame, among which a call picks."""

import math
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import per_example, to_indices, to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nr._uplink import Uplink
from sionna_diffusion.ofdm._detection._layout import Layout


class DMRS:
    """Streams that send the same sequence share it, and differ only in their cover codes."""

    def __init__(self, uplink: Uplink, layout: Layout) -> None:
        sequences = np.array([uplink.sequences(number) for number in range(uplink.num_slots)])
        self._sequences = layout.complex(sequences.reshape(len(sequences), -1, layout.size))
        rows, count = np.zeros(layout.shape[:2], int), len(uplink.dmrs_symbols)
        rows[:, uplink.dmrs_symbols] = count * np.array(uplink.families)[:, None] + np.arange(count)
        self._rows, self._covers = to_indices(rows.ravel()), layout.constant(uplink.covers)

    def __call__(self, slot_numbers: Tensor) -> Split:
        """``[batch, streams, symbols, subcarriers]``."""
        sequences = self._sequences.map(backend.take, slot_numbers).map(backend.take, self._rows, 1)
        return sequences.map(ops.reshape, (-1, *self._covers.shape)).scaled(self._covers)


def check_slot_numbers(uplink: Uplink, numbers: np.ndarray) -> np.ndarray:
    """Refuses numbers that a frame does not have."""
    if not np.isin(numbers, np.arange(uplink.num_slots)).all():
        raise ValueError(
            f"slot_number is {numbers.tolist()!r:.60}; a frame at this subcarrier spacing has "
            f"the slots 0 to {uplink.num_slots - 1}."
        )
    return numbers


def slot_numbers(uplink: Uplink, numbers: Any, slots: Tensor, rank: int) -> Tensor:
    """A call's ``slot_number`` for each of the ``slots``, of which one has ``rank`` axes."""
    numbers = uplink.slot_number() if numbers is None else numbers
    known = backend.known_value(numbers) if ops.is_tensor(numbers) else to_numpy(numbers)
    if known is not None:
        check_slot_numbers(uplink, known)
    if isinstance(numbers, int) and backend.is_eager():
        return ops.full((math.prod(slots.shape[:-rank]),), numbers, "int32")
    numbers = ops.cast(ops.convert_to_tensor(numbers), "int32")
    return ops.reshape(per_example("slot_number", numbers, slots, rank), (-1,))
