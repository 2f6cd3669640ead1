"""Which coefficient each real value of a picture carries, and what that value is.

Every tile owns the same number of slots, and fills them from its lowest frequency up. What a busy
tile has left over goes to the slots that quiet tiles leave free. So a wrong class in the header
can spoil only its own tile and such leftovers, which matter least.
"""

from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._adaptive._levels import NUM_LEVELS, RULE
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS, NUM_MEANS

_NUM_ROLES = 2 * NUM_LEVELS


class SymbolSlots(NamedTuple):
    """Each field is ``[batch, tiles * slots_per_tile]``."""

    #: The index of its coefficient among all of the picture.
    source: Tensor
    #: The coefficient's level, plus `NUM_LEVELS` for a digit. It is 0 for an empty slot.
    role: Tensor
    #: For a leftover, the last tile whose class decides its place, and otherwise -1.
    depends_on: Tensor


def _owners(ends: Tensor, size: int) -> Tensor:
    """For each of ``size`` places, the index of its run, where the runs stop before ``ends``."""
    marks = backend.sum_into(ops.ones_like(ends), ops.minimum(ends, size), size + 1)
    return ops.minimum(ops.cumsum(marks[:, :size], 1), ends.shape[1] - 1)


def _streams(levels: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """For each row, its number of values, and for each value its index and role in one number."""
    ends = ops.cumsum(ops.take(widths, levels), 1)
    indices = _owners(ends, 2 * levels.shape[1])
    is_repeat = ops.cast(indices[:, 1:] == indices[:, :-1], "int32")
    is_digit = ops.concatenate([0 * is_repeat[:, :1], is_repeat], 1)
    roles = backend.take_in_rows(levels, indices) + NUM_LEVELS * is_digit
    return ends[:, -1], _NUM_ROLES * indices + roles


def assign_slots(
    of_means: Tensor, table: Tensor, classes: Tensor, widths: Tensor, slots_per_tile: int
) -> SymbolSlots:
    """For the levels ``of_means`` ``[batch, tiles, 3]``, and those of ``classes`` in ``table``.

    A level takes its entry of ``widths``. Wrong classes may need more slots than there are.
    """
    num_tiles, gather = classes.shape[1], backend.take_in_rows
    size = num_tiles * slots_per_tile
    num_means, means = _streams(ops.reshape(of_means, (-1, NUM_MEANS)), widths)
    num_others, others = _streams(table, widths)
    num_means = ops.reshape(num_means, (-1, num_tiles))
    counts = num_means + ops.take(num_others, classes)
    extra, free = (ops.maximum(sign * (counts - slots_per_tile), 0) for sign in (1, -1))
    extra_ends, rank = ops.cumsum(extra, 1), ops.arange(slots_per_tile, dtype="int32")

    is_own = ops.reshape(rank < counts[..., None], (-1, size))
    leftover = (ops.cumsum(free, 1) - slots_per_tile)[..., None] + rank
    leftover = ops.reshape(ops.maximum(leftover, 0), (-1, size))
    is_used = ops.cast(ops.logical_or(is_own, leftover < extra_ends[:, -1:]), "int32")
    lender = ops.arange(size, dtype="int32") // slots_per_tile
    borrower = gather(_owners(extra_ends, size), leftover)
    tile = ops.where(is_own, lender, borrower)
    borrowed = leftover + gather(counts - extra_ends, borrower)
    place = is_used * ops.where(is_own, ops.tile(rank, (num_tiles,)), borrowed)

    beyond_means, most = place - gather(num_means, tile), 2 * NUM_MEANS
    means = ops.reshape(means, (-1, num_tiles * most))
    mean = gather(means, most * tile + ops.minimum(place, most - 1))
    index = others.shape[1] * gather(classes, tile) + ops.maximum(beyond_means, 0)
    other = ops.take(ops.reshape(others, (-1,)), index) + _NUM_ROLES * NUM_MEANS
    value = is_used * ops.where(beyond_means < 0, mean, other)
    depends_on = ops.where(is_own, -ops.ones_like(borrower), ops.maximum(borrower, lender))
    return SymbolSlots(
        NUM_COEFFICIENTS * tile + value // _NUM_ROLES, value % _NUM_ROLES, depends_on
    )


class SlotValues:
    """Maps coefficients to the values of their slots, and estimates them from noisy values."""

    def __init__(self, dtype: str) -> None:
        def by_role(of_first: np.ndarray, of_digit: np.ndarray) -> Tensor:
            both = np.concatenate(np.broadcast_arrays(of_first, of_digit, RULE.gain)[:2])
            return ops.convert_to_tensor(both.astype(dtype), dtype)

        is_sent, is_split, zero = RULE.width > 0, RULE.width == 2, np.zeros(())
        self._gain, self._step = by_role(RULE.gain, RULE.gain), by_role(RULE.step, RULE.step)
        self._spacing = by_role(RULE.spacing, RULE.spacing)
        self._is_analog = by_role(is_sent, zero)
        self._digit_weight = by_role(-RULE.step * is_split, RULE.spacing)
        self._smooth_gain = by_role(RULE.width == 1, RULE.spacing / RULE.step)
        analog_power = np.where(is_split, RULE.step**2 / 12, RULE.power)
        self._power = by_role(analog_power, RULE.power * (RULE.spacing / RULE.step) ** 2)
        self._worth = by_role(1 / RULE.gain, RULE.step / (RULE.spacing * RULE.gain))

    def write(self, coefficients: Tensor, role: Tensor) -> Tensor:
        """The value of each slot, given its coefficient."""
        gain, step, is_analog, weight = _looked_up(
            role, self._gain, self._step, self._is_analog, self._digit_weight
        )
        z = gain * coefficients
        return is_analog * z + weight * ops.stop_gradient(ops.round(z / step))

    def is_analog(self, role: Tensor) -> Tensor:
        """1 for a coefficient or a remainder, and 0 for a digit or an empty slot."""
        return ops.take(self._is_analog, role)

    def smooth_energy(self, coefficients: Tensor, role: Tensor) -> Tensor:
        """That of `write` up to a constant, without the ripple that would mislead a gradient."""
        gain, share = _looked_up(role, self._gain, self._smooth_gain)
        return ops.sum(ops.square(gain * share * coefficients), 1, keepdims=True)

    def denoise(self, y: Tensor, variance: Tensor, role: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's posterior mean, for Gaussian coefficients, and its slope against ``y``."""
        power, is_analog, spacing = _looked_up(role, self._power, self._is_analog, self._spacing)
        shrinkage, is_digit = power / (power + variance), ops.cast(role // NUM_LEVELS, y.dtype)
        mean = shrinkage * y / spacing
        nearest = ops.stop_gradient(ops.round(mean))
        # Capped, since a digit is certain long before, and the exponential would overflow.
        sharpness = ops.minimum(spacing * spacing / (2 * shrinkage * variance), 100)
        # The odds of the nearest digit's two neighbours against it.
        below, above = (ops.exp(sharpness * (2 * k * (mean - nearest) - 1)) for k in (-1, 1))
        shift, spread = ((above + k * below) / (1 + above + below) for k in (-1, 1))
        digit_slope = 2 * shrinkage * sharpness * (spread - shift * shift)
        return (
            is_analog * shrinkage * y + is_digit * spacing * (nearest + shift),
            is_analog * shrinkage + is_digit * digit_slope,
        )

    def read(self, values: Tensor, role: Tensor) -> Tensor:
        """Each slot's share of its coefficient."""
        return values * ops.take(self._worth, role)


def _looked_up(role: Tensor, *tables: Tensor) -> list[Tensor]:
    return [ops.take(table, role) for table in tables]
