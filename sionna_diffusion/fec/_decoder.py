"""The layered decoder as a layer."""

from typing import Any, NamedTuple

import keras
import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import as_rows, from_rows, pad_last, to_indices, to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.fec._ldpc import Code, Messages, base_graph, usable


class _State(NamedTuple):
    llrs: Tensor
    messages: Messages


@register
class LayeredDecoder(Block):
    """Replaces Sionna's ``LDPC5GDecoder``, with a layered schedule and an early stop.

    It runs the sum-product algorithm on one row of the base graph after the other, which needs
    about half as many iterations as Sionna's flooding. Each block stops once its checks hold.

    Parameters
    ----------
    encoder : Sionna ``LDPC5GEncoder``
    hard_out : bool
        Return bits rather than posterior LLRs. Those are as large as they were when the block
        stopped, and at most 55.
    return_infobits : bool
        Return the ``k`` bits of the message rather than the ``n`` bits that were sent.
    num_iter : int
        The most iterations in a call.
    return_state : bool
        Also return the state, from which a later call resumes.

    Input
    -----
    llr_ch : [..., n], real
        They are clipped to 20, and NaN counts as 0.
    state : optional keyword
        What an earlier call returned for the same blocks. ``llr_ch`` may have changed since.

    Output
    ------
    bits or LLRs : [..., k] or [..., n]
    state : only with ``return_state``

    Examples
    --------
    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> encoder = LDPC5GEncoder(100, 200)
    >>> bits = keras.ops.ones((2, 100))
    >>> decoded = sd.nr.LayeredDecoder(encoder)(4 * encoder(bits) - 2)
    >>> bool(keras.ops.all(decoded == bits))
    True
    """

    def __init__(
        self,
        encoder: Any,
        *,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        return_state: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        encoder = LDPC5GEncoder(**encoder) if isinstance(encoder, dict) else encoder
        if not isinstance(encoder, LDPC5GEncoder):
            raise ValueError(f"encoder is a {type(encoder).__name__}; use a Sionna LDPC5GEncoder.")
        self.hard_out = check_choice("hard_out", hard_out, (False, True))
        self.return_infobits = check_choice("return_infobits", return_infobits, (False, True))
        self.num_iter = check_integer("num_iter", num_iter, 0)
        self.return_state = check_choice("return_state", return_state, (False, True))
        self.k, self.n, order = int(encoder.k), int(encoder.n), encoder.num_bits_per_symbol
        self._arguments = {"k": self.k, "n": self.n, "bg": base_graph(encoder)}
        self._arguments["num_bits_per_symbol"] = order and int(order)
        self._code = code = Code(encoder, self.n, self.precision)
        sent = code.sent_nodes if order is None else code.sent_nodes[to_numpy(encoder.out_int)]
        sources = np.full(code.num_nodes, self.n)
        sources[sent] = np.arange(self.n)
        self._sources = to_indices(sources)
        self._outputs = to_indices(code.message_nodes if return_infobits else sent)

    def call(self, llr_ch: Tensor, *, state: Any = None) -> Any:
        return self._run(llr_ch, state)

    # When to stop depends on the values, which PyTorch's graphs cannot hold.
    @backend.untraced
    def _run(self, llr_ch: Tensor, state: Any) -> Any:
        rows = as_rows("llr_ch", llr_ch, self.n)
        if backend.is_complex(rows):
            raise ValueError("llr_ch is complex; give the real LLRs of a demapper.")
        if state is None and not self.return_state:
            return from_rows(self._decode_in_chunks(rows), llr_ch)
        output, state = self._resume(rows, state)
        return (
            (from_rows(output, llr_ch), state) if self.return_state else from_rows(output, llr_ch)
        )

    def compute_output_spec(self, llr_ch: Tensor, **kwargs: Any) -> Tensor:
        """Real, with a message or a codeword along the last axis."""
        return keras.KerasTensor((*llr_ch.shape[:-1], self._outputs.shape[0]), self._rdtype)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with those of the encoder."""
        return self._config(encoder=dict(self._arguments))

    def _decode_in_chunks(self, rows: Tensor) -> Tensor:
        def decode(chunk: Tensor) -> Tensor:
            return self._output(self._code.decode(self._on_nodes(chunk), self.num_iter).llrs)

        return backend.map_chunks(decode, [rows], self._code.chunk_size())

    def _resume(self, rows: Tensor, state: Any) -> tuple[Tensor, _State]:
        llrs, code = self._on_nodes(rows), self._code
        if state is None:
            messages = code.start(llrs)
        elif isinstance(state, _State) and tuple(state.llrs.shape) == tuple(llrs.shape):
            messages = code.shifted(state.messages, llrs - state.llrs)
        else:
            raise ValueError("state must be what this decoder returned for as many blocks.")
        messages, decoded = code.resume(messages, self.num_iter, ops.zeros_like(llrs[0], "bool"))
        return self._output(decoded.llrs), _State(llrs, messages)

    def _on_nodes(self, rows: Tensor) -> Tensor:
        return backend.take(ops.transpose(pad_last(usable(rows), 0, 1)), self._sources)

    def _output(self, llrs: Tensor) -> Tensor:
        llrs = ops.transpose(backend.take(llrs, self._outputs))
        return ops.cast(llrs > 0, self._rdtype) if self.hard_out else llrs
