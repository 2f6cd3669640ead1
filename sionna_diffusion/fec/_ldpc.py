"""Layered sum-product decoding of 5G's LDPC code (TS 38.212, 5.3.2).

Beliefs are likelihood ratios ``P(1) / P(0)``, so an iteration needs no exponential or logarithm.
The batch is the last axis, so that a cyclic shift moves whole rows of memory.
"""

from typing import Any, NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._loops import dropping_done, until_done
from sionna_diffusion.core._tensors import REAL_DTYPES, to_indices, to_tensor
from sionna_diffusion.core._types import Tensor

#: LLRs from the channel are clipped here, as in Sionna.
MAX_LLR = 20.0
#: The bounds of a posterior and of a check's certainty, which single precision sets.
_MAX_RATIO, _MAX_CERTAINTY = 1e24, 0.999999
#: These rows protect the message. Each further row only adds a parity bit of its own.
NUM_CORE_ROWS = 4
#: Edges of all blocks in a chunk. In a graph no block can leave its chunk, so those are smaller.
_EAGER_EDGES, _GRAPH_EDGES = 2**23, 2**21
#: Dropping finished blocks with fewer edges takes longer than decoding them further.
_LEAST_DROPPED_EDGES = 2**19


class Messages(NamedTuple):
    """What decoding has found so far, with the blocks along the last axis."""

    #: For each column of the base graph, ``[z, blocks]``, shifted as its last check left it.
    posteriors: tuple[Tensor, ...]
    #: For each row, what its checks said, ``[degree, z, blocks]``.
    checks: tuple[Tensor, ...]

    @property
    def batch_axis(self) -> int:
        return -1


class _Beliefs(NamedTuple):
    #: ``[num_nodes, blocks]``, in the order of `Messages.posteriors`.
    ratios: Tensor
    holds: Tensor

    @property
    def batch_axis(self) -> int:
        return -1


class Decoded(NamedTuple):
    """Posterior LLRs of the code's nodes, ``[num_nodes, blocks]``, and whose checks all hold."""

    llrs: Tensor
    holds: Tensor


class Code:
    """The graph of a Sionna ``LDPC5GEncoder``, without the rows that ``n`` sent bits miss.

    Its *nodes* are the bits of the mother code, in the order in which the decoder keeps them.
    """

    def __init__(self, encoder: Any, n: int, precision: str) -> None:
        k, self.z = int(encoder.k), int(encoder.z)
        z, self._dtype = self.z, REAL_DTYPES[precision]
        fillers = np.arange(k, int(encoder.k_ldpc))
        buffer, num_rows = sent_part(encoder, n)
        # The sparse rows go first: they recover the two columns that are never sent.
        rows = [np.sort(encoder.pcm[row * z].indices) for row in reversed(range(num_rows))]
        rows = [row[~np.isin(row // z * z, fillers)] for row in rows]
        shifts = {bit // z: bit % z for row in rows for bit in row.tolist()}
        columns = sorted(shifts)
        bits = np.concatenate([c * z + (np.arange(z) + shifts[c]) % z for c in columns])

        self._layers = []
        for row in rows:
            own = (row // z).tolist()
            turns = row % z - [shifts[column] for column in own]
            shifts.update(zip(own, row % z, strict=True))
            order = z * np.arange(len(own))[:, None] + (np.arange(z) + turns[:, None]) % z
            self._layers.append(([columns.index(c) for c in own], to_indices(order.ravel())))
        self.num_nodes, self._num_edges = len(bits), z * sum(map(len, rows))
        nodes = np.zeros(int(encoder.n_ldpc), int)
        nodes[bits] = np.arange(len(bits))
        #: The node of each bit of the message, and of each bit of the circular buffer that is sent.
        self.message_nodes, self.sent_nodes = nodes[:k], nodes[buffer]
        self._fillers = to_tensor("fillers", -MAX_LLR * np.isin(bits, fillers)[:, None], precision)
        self._iterate_as_graph = backend.as_graph(self._iterate)

    def chunk_size(self, blocks: int = 1) -> int:
        """How many examples of so many ``blocks`` to decode at a time."""
        edges = _EAGER_EDGES if backend.is_eager() else _GRAPH_EDGES
        return -(-16 * -(-edges // (16 * self._num_edges)) // blocks)

    def start(self, llrs: Tensor) -> Messages:
        """Before the first iteration, from the channel's ``llrs`` ``[num_nodes, blocks]``."""
        count = ops.shape(llrs)[1]
        checks = (ops.ones((len(own), self.z, count), self._dtype) for own, _ in self._layers)
        return Messages(self._columns(ops.exp(llrs + self._fillers)), tuple(checks))

    def shifted(self, messages: Messages, change: Tensor) -> Messages:
        """The same checks' messages, after the channel's LLRs have moved by ``change``."""
        # In two halves, since the whole factor could overflow the product.
        half = ops.exp(change / 2)
        ratios = _bounded(_bounded(ops.concatenate(list(messages.posteriors), 0) * half) * half)
        return Messages(self._columns(ratios), messages.checks)

    def resume(self, messages: Messages, count: int, done: Tensor) -> tuple[Messages, Decoded]:
        """Up to ``count`` more iterations, for the blocks that are not ``done``."""
        before = _Beliefs(ops.concatenate(list(messages.posteriors), 0), done)
        messages, beliefs = until_done(self._iterate_as_graph, messages, before, done, count)
        return messages, Decoded(ops.log(beliefs.ratios), beliefs.holds)

    def decode(self, llrs: Tensor, count: int) -> Decoded:
        """Up to ``count`` iterations from the start, keeping no messages."""
        if not backend.is_eager() or not count:
            return self.resume(self.start(llrs), count, ops.zeros_like(llrs[0], "bool"))[1]
        least = max(_LEAST_DROPPED_EDGES // self._num_edges, llrs.shape[1] // 4, 1)
        beliefs = dropping_done(self._iterate_as_graph, self.start(llrs), count, least)
        return Decoded(ops.log(beliefs.ratios), beliefs.holds)

    def _columns(self, ratios: Tensor) -> tuple[Tensor, ...]:
        shape = self.num_nodes // self.z, self.z, ops.shape(ratios)[1]
        return tuple(ops.unstack(ops.reshape(ratios, shape)))

    def _iterate(self, messages: Messages) -> tuple[Messages, _Beliefs, Tensor]:
        posteriors, checks, agreements = list(messages.posteriors), [], []
        for (own, order), said in zip(self._layers, messages.checks, strict=True):
            aligned = backend.take(ops.concatenate([posteriors[i] for i in own], 0), order)
            extrinsic = ops.reshape(aligned, ops.shape(said)) / said
            # P(0) - P(1). The small term keeps it from 0, and cannot cancel any other value.
            bias = (1 - extrinsic) / (1 + extrinsic) + 1e-9
            agreement = ops.prod(bias, 0) * _MAX_CERTAINTY
            updated = _bounded(extrinsic * ((bias - agreement) / (bias + agreement)))
            checks.append(updated / extrinsic)
            agreements.append(agreement)
            for index, column in zip(own, ops.unstack(updated), strict=True):
                posteriors[index] = column
        # Above 0, so that LLRs of 0 do not pass for the codeword of zeros.
        holds = ops.all(ops.concatenate(agreements[-NUM_CORE_ROWS:], 0) > 1e-3, 0)
        beliefs = _Beliefs(ops.concatenate(posteriors, 0), holds)
        return Messages(tuple(posteriors), tuple(checks)), beliefs, holds


def sent_part(encoder: Any, n: int) -> tuple[np.ndarray, int]:
    """The first ``n`` bits of the circular buffer, and how many base rows they need."""
    z, k_ldpc = int(encoder.z), int(encoder.k_ldpc)
    buffer = np.r_[2 * z : int(encoder.k), k_ldpc : int(encoder.n_ldpc)][:n]
    return buffer, max((buffer[-1] - k_ldpc) // z + 1, NUM_CORE_ROWS)


def usable(llrs: Tensor) -> Tensor:
    """A channel's LLRs clipped, with 0 for NaN."""
    return backend.clip(ops.where(ops.isnan(llrs), ops.zeros_like(llrs), llrs), -MAX_LLR, MAX_LLR)


def _bounded(ratios: Tensor) -> Tensor:
    return backend.clip(ratios, 1 / _MAX_RATIO, _MAX_RATIO)


def base_graph(encoder: Any) -> str:
    """``"bg1"`` or ``"bg2"``, as Sionna's encoder takes it."""
    return "bg1" if int(encoder.n_ldpc) == 68 * int(encoder.z) else "bg2"
