"""Encodes transport blocks.

Sionna's ``TBEncoder`` refuses the lowest MCS, places bits in the standard's way only, and computes
parity that is never sent. This uses its parity-check matrix, with the slots along the last axis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import pad_last, to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._ldpc import NUM_CORE_ROWS, sent_part
from sionna_diffusion.fec._segmentation import CRCs, Segmentation

_CHUNK_BITS = 2**20


class TransportEncoder:
    """From ``[slots, users, tb_size]`` to scrambled coded bits, ``[slots, users, coded bits]``."""

    def __init__(self, parts: Segmentation, scrambling: Sequence[int], precision: str) -> None:
        self._shape = len(scrambling), parts.num_blocks, parts.payload
        self._size, self._crcs = parts.padded_size, CRCs(parts, len(scrambling), precision)
        buffer, num_rows = sent_part(parts.encoder, parts.length)
        self._steps, rows = _substitutions(parts.encoder, num_rows)
        users = np.arange(len(scrambling))[:, None]
        sent = (rows[buffer[parts.offsets % len(buffer)]] * len(users) + users) * parts.num_blocks
        self._sent = to_indices((sent + parts.blocks).ravel())
        self._signs = to_tensor("signs", parts.signs(scrambling), precision)
        self._is_last = to_tensor("mask", np.eye(parts.num_blocks)[:, -1:], precision)
        self._chunk_size = max(_CHUNK_BITS // sent.size, 1)

    def __call__(self, bits: Tensor) -> Tensor:
        return backend.map_chunks(self._encode, [bits], self._chunk_size)

    def _encode(self, bits: Tensor) -> Tensor:
        known = self._messages(bits[..., : self._size])
        known = ops.concatenate([0 * known[:1], known], 0)
        for count, terms in self._steps:
            addends = ops.reshape(backend.take(known, terms), (count, terms.shape[0] // count, -1))
            known = ops.concatenate([known, ops.sum(addends, 0) % 2], 0)
        users, blocks, _ = self._shape
        coded = backend.take(ops.reshape(known, (known.shape[0] * users * blocks, -1)), self._sent)
        return (
            0.5 + (ops.reshape(ops.transpose(coded), (-1, *self._signs.shape)) - 0.5) * self._signs
        )

    def _messages(self, bits: Tensor) -> Tensor:
        """With their CRCs, ``[k, users * code blocks * slots]``."""
        users, blocks, payload = self._shape
        bits = ops.reshape(pad_last(bits, 0, blocks * payload - bits.shape[-1]), (-1, *self._shape))
        bits = ops.reshape(ops.transpose(bits, (3, 1, 2, 0)), (payload, -1))
        crc = ops.flip(self._crcs.of_transport_blocks(bits), 0)
        length = crc.shape[0]
        last = ops.reshape(crc, (length, users, 1, -1)) * self._is_last
        bits = ops.concatenate(
            [bits[:-length], bits[-length:] + ops.reshape(last, (length, -1))], 0
        )
        if blocks == 1:
            return bits
        crc = self._crcs.of_code_blocks(ops.concatenate([bits, 0 * bits[:24]], 0))
        return ops.concatenate([bits, ops.flip(crc, 0)], 0)


def _substitutions(encoder: Any, num_rows: int) -> tuple[list[tuple[int, Tensor]], np.ndarray]:
    """Steps that each add up known bits to new ones, and then the row of each bit of the code.

    Row 0 is zero, as filler bits are. A step has its number of terms, and their rows.
    """
    k, z, pcm = int(encoder.k), int(encoder.z), encoder.pcm.astype(int)
    rows = np.full(pcm.shape[1], -1)
    rows[: int(encoder.k_ldpc)] = 0
    rows[:k] = 1 + np.arange(k)
    core = [pcm[row * z : (row + 1) * z] for row in range(NUM_CORE_ROWS)]
    # In the sum of the core rows, all parity cancels but for one column.
    groups, steps = [sum(core[1:], core[0]), *core[:-1], pcm[NUM_CORE_ROWS * z : num_rows * z]], []
    for checks in groups[: NUM_CORE_ROWS + (num_rows > NUM_CORE_ROWS)]:
        check, bit = checks.nonzero()
        is_odd = checks.data % 2 == 1
        is_new, is_term = is_odd & (rows[bit] < 0), is_odd & (rows[bit] > 0)
        ranks = np.arange(is_term.sum()) - np.searchsorted(check[is_term], check[is_term])
        terms = np.zeros((ranks.max() + 1, checks.shape[0]), int)
        terms[ranks, check[is_term]] = rows[bit[is_term]]
        rows[bit[is_new]] = rows.max() + 1 + check[is_new]
        steps.append((len(terms), to_indices(terms.ravel())))
    return steps, rows
