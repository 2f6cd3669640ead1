"""Benchmarks of `sweep`: its cost, and its scaling over workers."""

import functools
import importlib.util
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from sionna.phy.channel import AWGN
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.utils import ebnodb2no, sim_ber

from sionna_diffusion.benchmarks._timing import Meter, Row, speed_row, value_row
from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.evaluation import sweep
from sionna_diffusion.evaluation._cluster import connected

_EBNO_DB = [0.0, 1.0, 2.0, 3.0]
#: So that a batch takes about as long uncompiled as under XLA.
_BATCH_SIZE = 50 if backend.QUICK_MODE else 10


def _link() -> Any:
    source, mapper, awgn = BinarySource(), Mapper("qam", 4), AWGN()
    encoder = LDPC5GEncoder(250, 500, num_bits_per_symbol=4)
    demapper, decoder = Demapper("app", "qam", 4), LDPC5GDecoder(encoder, num_iter=20)

    def link(batch_size: int, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        bits, no = source([batch_size, 250]), ebnodb2no(ebno_db, 4, 0.5)
        return bits, decoder(demapper(awgn(mapper(encoder(bits)), no), no))

    return link


def _stored_sweep(make_link: Any, num_batches: int, **options: Any) -> int:
    grid = {"ebno_db": _EBNO_DB}
    with tempfile.TemporaryDirectory() as path:
        return len(
            sweep(make_link, grid, _BATCH_SIZE, num_batches, 0, path, verbose=False, **options)
        )


def _cost(meter: Meter) -> Row:
    link, count = backend.compile_function(_link(), meter.quick_mode), meter.size(4, tiny=1)

    def bare() -> Any:
        snrs = np.array(_EBNO_DB)
        return sim_ber(link, snrs, _BATCH_SIZE, count, early_stop=False, verbose=False)

    ours, reference = meter.seconds([lambda: _stored_sweep(lambda: link, count), bare], 3, 1)
    return value_row(
        "sweep / sim_ber", ours / reference, "times as long", meter.modes[meter.quick_mode]
    )


def _batches_per_second(meter: Meter) -> np.ndarray:
    """Of two workers and of one. A long sweep less a short one leaves the start-up out."""
    run = functools.partial(_stored_sweep, _link, graph_mode=meter.quick_mode)
    with connected(2, None, threads=1) as two, connected(1, None, threads=1) as one:
        calls = [functools.partial(run, n, scheduler=c) for c in (two, one) for n in (1, 7)]
        short, long = meter.seconds(calls, rounds=2, warm_up=1).reshape(2, 2).T
    return 6 * len(_EBNO_DB) / (long - short)


def rows(meter: Meter) -> Iterator[Row]:
    """A 5G LDPC link of 500 bits at four SNRs, stored in a folder."""
    yield _cost(meter)
    mode = meter.modes[meter.quick_mode]
    if importlib.util.find_spec("distributed") and not meter.tiny:
        rates = _batches_per_second(meter)
        yield speed_row("two one-core workers / one", mode, rates, "batches")
