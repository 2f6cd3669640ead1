"""The back-off and the SNR that a link needs, and the rate of trained points."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import pandas as pd
from sionna.phy import config

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Size, as_array, as_tensor

from . import methods
from .system import Handset

TARGET_BLER = 0.1
#: The saturation power over the noise, at which the trained links carry about the MCS's payload.
_PEAK_SNR_DB, _NUM_ROWS = 25.0, 16


def budgets(
    link: sd.ofdm.PUSCHLink,
    limit: str,
    handset: Handset,
    names: Sequence[str],
    size: Size,
    seed: int,
) -> pd.DataFrame:
    """A row for each receiver. The SNR counts all radiated power, so the two parts add up."""
    transmitter, signal = handset.at_limit(link, limit)
    rows = []
    for name in names:
        receiver = methods.receiver(name, link, transmitter)

        def simulate(batch_size: int, snr_db: float, receiver: Any = receiver) -> tuple[Any, Any]:
            (x, bits), no = transmitter(batch_size), as_tensor(10 ** (-snr_db / 10))
            return bits, receiver(link.propagate(x, no), no)

        batch_size, most, width = size.pick(
            tiny=(2, 1, 4.0), quick=(16, 3, 0.8), full=(32, 32, 0.2)
        )
        start = 14.0 + 1.5 * (name != methods.JOINT) - handset.shaping
        search: dict[str, Any] = {"search_bler": TARGET_BLER, "search_width_db": width}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The search for")  # The table shows that.
            grid = {"snr_db": [start, start + 0.5]}
            table = sd.evaluation.sweep(
                simulate, grid, batch_size, most, seed, verbose=False, **search
            )
        row = {"limit": limit, "transmitter": str(handset), "receiver": name} | signal._asdict()
        for side in ("", "_low", "_high"):
            snr_db = sd.evaluation.snr_at_error_rate(table, TARGET_BLER, f"bler{side}")
            row |= {f"snr_db{side}": snr_db, f"budget_db{side}": snr_db + signal.output_backoff_db}
        rows.append(row)
    return pd.DataFrame(rows)


def _noise(num_rows: int, peak_snr_db: float = _PEAK_SNR_DB) -> np.ndarray:
    deviation = math.sqrt(10 ** (-peak_snr_db / 10) / 2)
    return config.np_rng.normal(0, deviation, (num_rows, 144, 2)).astype(np.float32)


def trained(transform_precoding: bool, moves_points: bool, size: Size) -> methods.AmplifiedLink:
    """The link after its training."""
    link, num_steps = (
        methods.AmplifiedLink(transform_precoding, moves_points),
        size.pick(tiny=2, quick=300, full=3000),
    )
    rate = keras.optimizers.schedules.CosineDecay(1e-3, num_steps)
    link.compile(keras.optimizers.Adam(rate), jit_compile=False)
    link.fit(_noise(num_steps * _NUM_ROWS), batch_size=_NUM_ROWS, shuffle=False, verbose=0)
    return link


def gain(
    fixed: methods.AmplifiedLink, moved: methods.AmplifiedLink, size: Size, seed: int
) -> dict[str, float]:
    """On the same new symbols and noise. In dB, it is what the fixed points lack."""

    def rates(link: methods.AmplifiedLink, peak_snr_db: float = _PEAK_SNR_DB) -> np.ndarray:
        sd.evaluation.reseed(seed)
        with sd.evaluation.no_gradients():
            batches = range(size.pick(tiny=2, quick=20, full=200))
            return np.array(
                [as_array(link(as_tensor(_noise(64, peak_snr_db)))).mean() for _ in batches]
            )

    before, after = rates(fixed), rates(moved)
    gains = (after - before) / np.mean((rates(fixed, _PEAK_SNR_DB + 0.2) - before) / 0.2)
    margin = 1.96 * gains.std(ddof=1) / math.sqrt(len(gains))
    row = {"rate": before.mean(), "trained_rate": after.mean(), "gain_db": gains.mean()}
    row |= {"gain_db_low": gains.mean() - margin, "gain_db_high": gains.mean() + margin}
    return row | {"input_backoff_db": 100 * float(as_array(moved.backoff))}
