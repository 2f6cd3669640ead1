"""The denoiser that knows the code: the transport blocks of TS 38.212, 6.2, in reverse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._nested import map_leaves
from sionna_diffusion.core._tensors import pad_last, to_indices, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._ldpc import MAX_LLR, Code, Decoded, Messages, usable
from sionna_diffusion.fec._segmentation import CRCs, Segmentation


class Decoding(NamedTuple):
    """The state between two rounds, with the slots along the last axis."""

    messages: Messages
    #: The channel's LLRs and the posterior ones, ``[nodes, code blocks, slots]``.
    llrs: Tensor
    posterior: Tensor
    #: ``[code blocks, slots]``: those whose checks and CRC hold.
    is_fixed: Tensor

    @property
    def batch_axis(self) -> int:
        return -1


class Transport:
    """The transport blocks of users with one `Segmentation`, and each its own ``scrambling``.

    LLRs are ``[slots, size]``. Coded bit ``i`` of user ``u`` is at ``places[u, i]``, by default one
    user after the other.
    """

    def __init__(
        self,
        parts: Segmentation,
        scrambling: Sequence[int],
        precision: str,
        places: np.ndarray | None = None,
        size: int | None = None,
    ) -> None:
        self.num_users, self.tb_size = len(scrambling), parts.tb_size
        count = self.num_users * len(parts.blocks)
        places = np.arange(count).reshape(self.num_users, -1) if places is None else places
        size = size or count
        self._padded_size, self._payload = parts.padded_size, parts.payload
        self._num_blocks, self._count = parts.num_blocks, self.num_users * parts.num_blocks
        self.code = code = Code(parts.encoder, parts.length, precision)
        self._crcs = CRCs(parts, self.num_users, precision)

        laps, positions = np.divmod(parts.offsets, len(code.sent_nodes))
        blocks = parts.blocks + self._num_blocks * np.arange(self.num_users)[:, None]
        nodes = code.sent_nodes[positions] * self._count + blocks
        sources = np.full((laps.max() + 1, code.num_nodes * self._count), size)
        sources[laps, nodes] = places
        targets, signs = np.zeros(size, int), np.zeros(size)
        targets[places] = nodes
        signs[places] = parts.signs(scrambling)
        self._sources, self._targets = [*map(to_indices, sources)], to_indices(targets)
        self._signs = to_tensor("signs", signs, precision)
        self._message = to_indices(code.message_nodes)

    def start(self, like: Tensor) -> Decoding:
        """Nothing known yet, for as many slots as ``like`` ``[slots]`` has."""
        zeros = ops.zeros((self.code.num_nodes, self._count, ops.shape(like)[0]), like.dtype)
        messages = map_leaves(self._by_slot, self.code.start(_merged(zeros)))
        return Decoding(messages, zeros, zeros, zeros[0] > 0)

    def __call__(self, llrs: Tensor, state: Decoding, count: int) -> tuple[Decoding, Tensor]:
        """Resumes with these ``llrs`` for up to ``count`` iterations. It returns extrinsic LLRs."""
        llrs = usable(llrs)
        channel = self._on_nodes(llrs)
        messages = map_leaves(self._by_block, state.messages)
        messages = self.code.shifted(messages, _merged(channel - state.llrs))
        messages, decoded = self.code.resume(messages, count, ops.reshape(state.is_fixed, (-1,)))
        is_fixed = ops.reshape(self._is_right(decoded), (self._count, -1))
        posterior = ops.reshape(decoded.llrs, ops.shape(channel))
        posterior = posterior + ops.sign(posterior) * (2 * MAX_LLR) * ops.cast(is_fixed, llrs.dtype)
        posterior = ops.where(state.is_fixed, state.posterior, posterior)
        state = Decoding(
            map_leaves(self._by_slot, messages), channel, posterior, is_fixed | state.is_fixed
        )
        rows = backend.take(
            ops.reshape(posterior, (self.code.num_nodes * self._count, -1)), self._targets
        )
        extrinsic = (ops.transpose(rows) - llrs * self._signs) * self._signs
        return state, backend.clip(extrinsic, -MAX_LLR, MAX_LLR)

    def decode(self, llrs: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """`blocks` after one pass of up to ``count`` iterations."""

        def decode(chunk: Tensor) -> tuple[Tensor, Tensor]:
            return self.blocks(self.code.decode(_merged(self._on_nodes(usable(chunk))), count).llrs)

        return backend.map_chunks(decode, [llrs], self.code.chunk_size(self._count))

    def blocks(self, posterior: Tensor) -> tuple[Tensor, Tensor]:
        """The bits ``[slots, users, tb_size]``, and whether each block's CRC holds."""
        llrs = backend.take(_merged(posterior), self._message)[: self._payload]
        bits, users, blocks = ops.cast(llrs > 0, llrs.dtype), self.num_users, self._num_blocks
        is_zero = ops.all(self._crcs.of_transport_blocks(bits) < 0.5, 0)
        # A slot without a signal gives zeros, whose CRC would hold.
        has_signal = ops.mean(ops.reshape(ops.mean(ops.abs(llrs), 0), (users, blocks, -1)), 1) > 1
        holds = ops.reshape(is_zero, (users, -1)) & has_signal
        bits = ops.reshape(bits, (self._payload, users, blocks, -1))
        bits = ops.reshape(ops.transpose(bits, (3, 1, 2, 0)), (-1, users, blocks * self._payload))
        missing = max(self.tb_size - self._padded_size, 0)
        return pad_last(bits[..., : self.tb_size - missing], 0, missing), ops.transpose(holds)

    def _on_nodes(self, llrs: Tensor) -> Tensor:
        rows = ops.transpose(pad_last(llrs * self._signs, 0, 1))
        first, *others = (backend.take(rows, sources) for sources in self._sources)
        total = backend.clip(sum(others, first), -MAX_LLR, MAX_LLR) if others else first
        return ops.reshape(total, (self.code.num_nodes, self._count, -1))

    def _is_right(self, decoded: Decoded) -> Tensor:
        llrs = backend.take(decoded.llrs, self._message)
        remainder = self._crcs.of_code_blocks(ops.cast(llrs > 0, llrs.dtype))
        return decoded.holds & ops.all(remainder < 0.5, 0)

    def _by_slot(self, x: Tensor) -> Tensor:
        return ops.reshape(x, (*x.shape[:-2], self.code.z * self._count, -1))

    def _by_block(self, x: Tensor) -> Tensor:
        return ops.reshape(x, (*x.shape[:-2], self.code.z, -1))


def _merged(x: Tensor) -> Tensor:
    return ops.reshape(x, (x.shape[0], -1))
