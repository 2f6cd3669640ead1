"""How a transport block becomes code blocks, and where their bits are sent (TS 38.212, 6.2)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr.utils import calculate_tb_size

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import Tensor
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


class Segmentation(NamedTuple):
    """Each code block has the message of ``encoder``, and sends at most ``length`` bits."""

    tb_size: int
    crc_length: int
    num_blocks: int
    encoder: Any
    length: int
    #: For each coded bit: its block, its place in that block's circular buffer, which may be in
    #: a later lap, and whether it is scrambled.
    blocks: np.ndarray
    offsets: np.ndarray
    is_scrambled: np.ndarray

    @property
    def payload(self) -> int:
        """The bits of a code block without its own CRC."""
        return int(self.encoder.k) - 24 * (self.num_blocks > 1)

    @property
    def padded_size(self) -> int:
        """Sionna quantizes the size once more, and then pads or cuts the transport block."""
        return self.num_blocks * self.payload - self.crc_length

    def signs(self, scrambling: Sequence[int]) -> np.ndarray:
        """``[users, coded bits]``: -1 where scrambling flips a bit."""
        signs = [gold_signs(c_init, len(self.blocks)) for c_init in scrambling]
        return np.where(self.is_scrambled, signs, 1)


@functools.lru_cache(64)
def segmentation_of(form: Format) -> Segmentation:
    """The standard's, as Sionna's ``TBEncoder`` has it."""
    _check_rate("transport", form.tb_size, form.num_coded_bits)
    found = calculate_tb_size(
        form.num_bits_per_symbol,
        form.coderate,
        form.tb_size,
        form.num_coded_bits,
        num_layers=form.num_layers,
    )
    _, (k,), (count,), (crc_length,), _, lengths = (
        to_numpy(x).astype(int).ravel().tolist() for x in found
    )
    _check_rate("code", k, max(lengths))
    interleaved = [np.arange(n).reshape(form.num_bits_per_symbol, -1).T.ravel() for n in lengths]
    blocks = np.repeat(np.arange(len(lengths)), lengths)
    code = _encoder(k, max(lengths)), max(lengths)
    places = blocks, np.concatenate(interleaved), np.ones(len(blocks), bool)
    return Segmentation(form.tb_size, crc_length, count, *code, *places)


class CRCs:
    """Remainders by ascending power, of bits ``[bits, users * code blocks * slots]``."""

    def __init__(self, parts: Segmentation, num_users: int, precision: str) -> None:
        self._shape, k, payload = (num_users, parts.num_blocks), int(parts.encoder.k), parts.payload
        table = remainders(CRC24A if parts.crc_length == 24 else CRC16, payload + parts.crc_length)
        shifts = [np.eye(parts.crc_length, dtype=int)]
        for _ in range(parts.num_blocks - 1):
            shifts.insert(0, table[:, payload:] @ shifts[0] % 2)
        block_table = remainders(CRC24B, k) if parts.num_blocks > 1 else table[:, :k]
        matrices = (
            block_table[:, ::-1],
            table[:, payload - 1 :: -1],
            np.stack(shifts, 2).reshape(parts.crc_length, -1),
        )
        self._block, self._partial, self._joined = (
            to_tensor("crc", matrix, precision) for matrix in matrices
        )

    def of_code_blocks(self, messages: Tensor) -> Tensor:
        """A single code block has the CRC of its transport block."""
        return backend.matmul(self._block, messages) % 2

    def of_transport_blocks(self, payloads: Tensor) -> Tensor:
        """``[crc_length, users * slots]``."""
        partial = backend.matmul(self._partial, payloads) % 2
        partial = ops.swapaxes(ops.reshape(partial, (partial.shape[0], *self._shape, -1)), 1, 2)
        partial = ops.reshape(partial, (self._joined.shape[1], -1))
        return backend.matmul(self._joined, partial) % 2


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
