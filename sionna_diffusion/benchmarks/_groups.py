"""The benchmarks, by group."""

from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from sionna_diffusion.benchmarks import (
    _cddm,
    _estimator,
    _images,
    _near_field,
    _passband,
    _readers,
    _small,
    _sweep,
    _symbols,
    _uplink,
)
from sionna_diffusion.benchmarks._timing import Meter, Row
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._progress import progress_bar

GROUPS: dict[str, Callable[[Meter], Iterator[Row]]] = {
    "small": _small.rows,
    "receiver": _symbols.receiver_rows,
    "decoder": _uplink.decoder_rows,
    "transmitter": _uplink.transmitter_rows,
    "joint": _uplink.receiver_rows,
    "estimator": _estimator.rows,
    "shaping": _symbols.shaping_rows,
    "near-field": _near_field.rows,
    "passband": _passband.rows,
    "images": _images.rows,
    "cddm": _cddm.rows,
    "sweep": _sweep.rows,
    "readers": _readers.rows,
}


def measure(groups: Sequence[str], tiny: bool = False, compiled: bool = False) -> pd.DataFrame:
    """The table of the groups named, or of all. `Meter` describes the options."""
    chosen = [GROUPS[check_choice("The group", name, GROUPS)] for name in groups or GROUPS]
    rows = (row for group in chosen for row in group(Meter(tiny, compiled)))
    return pd.DataFrame(list(progress_bar(rows, desc="Benchmarks", unit="row")))


def as_text(table: pd.DataFrame) -> str:
    """That table as it is printed."""
    forms = dict.fromkeys(["per_s", "reference_per_s"], "{:,.1f}".format)
    forms |= {"result": "{:.2f}".format}
    return table.to_string(index=False, na_rep="", formatters=forms)
