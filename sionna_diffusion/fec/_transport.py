"""The denoiser that knows the code: the transport blocks of TS 38.212, 6.2, in reverse."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr.utils import calculate_tb_size

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._nested import map_leaves
from sionna_diffusion.core._tensors import pad_last, to_indices, to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._ldpc import MAX_LLR, Code, Decoded, Messages, usable
from sionna_diffusion.fec._sequences import CRC16, CRC24A, CRC24B, gold_signs, remainders


class Format(NamedTuple):
    """What a user's MCS and allocation make of its transport block."""

    tb_size: int
    num_coded_bits: int
    coderate: float
    num_bits_per_symbol: int
    num_layers: int

    @classmethod
    def of(cls, config: Any) -> "Format":
        """That of a Sionna ``PUSCHConfig``."""
        rate, order = (
            to_numpy(x) for x in (config.tb.target_coderate, config.tb.num_bits_per_symbol)
        )
        sizes = int(config.tb_size), int(config.num_coded_bits)
        return cls(*sizes, rate.item(), int(order.item()), config.num_layers)


def scrambling_of(config: Any) -> int:
    """The ``c_init`` of a Sionna ``PUSCHConfig``'s data (TS 38.211, 6.3.1.1)."""
    n_id = config.carrier.n_cell_id if config.tb.n_id is None else config.tb.n_id
    return config.n_rnti * 2**15 + n_id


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
    """The transport blocks of users with one `Format`, and each its own ``scrambling``.

    LLRs are ``[slots, size]``. Coded bit ``i`` of user ``u`` is at ``places[u, i]``, by default one
    user after the other.
    """

    def __init__(
        self,
        form: Format,
        scrambling: Sequence[int],
        precision: str,
        places: np.ndarray | None = None,
        size: int | None = None,
    ) -> None:
        self.num_users, self.tb_size = len(scrambling), form.tb_size
        count = self.num_users * form.num_coded_bits
        places = np.arange(count).reshape(self.num_users, -1) if places is None else places
        size = size or count
        self._padded_size, k, self._num_blocks, crc_length, lengths = _segmentation(form)
        self.code = code = Code(_encoder(k, max(lengths)), max(lengths), precision)
        self._count = self.num_users * self._num_blocks

        # Each block sends its buffer, in circles if need be, and interleaves it over the symbols.
        sent = [np.arange(n).reshape(form.num_bits_per_symbol, -1).T.ravel() for n in lengths]
        laps, positions = np.divmod(np.concatenate(sent), len(code.sent_nodes))
        blocks = np.repeat(np.arange(len(lengths)), lengths)
        blocks = blocks + self._num_blocks * np.arange(self.num_users)[:, None]
        nodes = code.sent_nodes[positions] * self._count + blocks
        sources = np.full((laps.max() + 1, code.num_nodes * self._count), size)
        sources[laps, nodes] = places
        targets, signs = np.zeros(size, int), np.zeros(size)
        targets[places] = nodes
        signs[places] = [gold_signs(c_init, form.num_coded_bits) for c_init in scrambling]
        self._sources, self._targets = [*map(to_indices, sources)], to_indices(targets)
        self._signs, self._message = (
            to_tensor("signs", signs, precision),
            to_indices(code.message_nodes),
        )

        self._payload = k - 24 * (self._num_blocks > 1)
        generator = CRC24A if crc_length == 24 else CRC16
        table = remainders(generator, self._payload + crc_length)
        shifts = [np.eye(crc_length, dtype=int)]
        for _ in range(self._num_blocks - 1):
            shifts.insert(0, table[:, self._payload :] @ shifts[0] % 2)
        block_table = remainders(CRC24B, k) if self._num_blocks > 1 else table[:, :k]
        matrices = (
            block_table[:, ::-1],
            table[:, self._payload - 1 :: -1],
            np.stack(shifts, 2).reshape(crc_length, -1),
        )
        self._block_crc, self._partial_crc, self._joined_crc = (
            to_tensor("crc", matrix, precision) for matrix in matrices
        )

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
        partial = ops.mod(backend.matmul(self._partial_crc, bits), 2)
        partial = ops.swapaxes(ops.reshape(partial, (partial.shape[0], users, blocks, -1)), 1, 2)
        partial = ops.reshape(partial, (self._joined_crc.shape[1], -1))
        # A slot without a signal gives zeros, whose CRC would hold.
        has_signal = ops.mean(ops.reshape(ops.mean(ops.abs(llrs), 0), (users, blocks, -1)), 1) > 1
        holds = ops.reshape(_is_zero(self._joined_crc, partial), (users, -1)) & has_signal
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
        return decoded.holds & _is_zero(self._block_crc, ops.cast(llrs > 0, llrs.dtype))

    def _by_slot(self, x: Tensor) -> Tensor:
        return ops.reshape(x, (*x.shape[:-2], self.code.z * self._count, -1))

    def _by_block(self, x: Tensor) -> Tensor:
        return ops.reshape(x, (*x.shape[:-2], self.code.z, -1))


def _merged(x: Tensor) -> Tensor:
    return ops.reshape(x, (x.shape[0], -1))


def _is_zero(matrix: Tensor, bits: Tensor) -> Tensor:
    return ops.all(ops.mod(backend.matmul(matrix, bits), 2) < 0.5, 0)


@functools.lru_cache(64)
def _segmentation(form: Format) -> tuple[int, int, int, int, list[int]]:
    """As Sionna's ``TBEncoder`` has it, which quantizes the size once more."""
    _check_rate("transport", form.tb_size, form.num_coded_bits)
    found = calculate_tb_size(
        form.num_bits_per_symbol,
        form.coderate,
        form.tb_size,
        form.num_coded_bits,
        num_layers=form.num_layers,
    )
    size, k, count, crc_length, _, lengths = (to_numpy(x).ravel().tolist() for x in found)
    _check_rate("code", k[0], max(lengths))
    return int(size[0]), int(k[0]), int(count[0]), int(crc_length[0]), [*map(int, lengths)]


def _check_rate(kind: str, k: int, n: int) -> None:
    if k > 0.95 * n:
        raise ValueError(
            f"A {kind} block of {k} bits has only {n} coded bits, and 5G forbids a code rate "
            "above 0.95. Lower the MCS, or allocate more."
        )


def _encoder(k: int, n: int) -> LDPC5GEncoder:
    """With the base graph that Sionna chooses, also at the low rates that it refuses."""
    is_first_graph = k > 3840 or (k > 292 and k > 0.25 * n and (k > 3824 or k > 0.67 * n))
    return LDPC5GEncoder(
        k, min(n, (3 if is_first_graph else 5) * k), bg="bg1" if is_first_graph else "bg2"
    )
