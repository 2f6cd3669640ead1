"""The back-off and the SNR that a link needs, and the rate of trained points."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import pandas as pd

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
        row = {"limit": limit, "transmitter": str(handset), "receiver": name} | vars(signal)
        for side in ("", "_low", "_high"):
            snr_db = sd.evaluation.snr_at_error_rate(table, TARGET_BLER, f"bler{side}")
            row |= {f"snr_db{side}": snr_db, f"budget_db{side}": snr_db + signal.output_backoff_db}
        rows.append(row)
    return pd.DataFrame(rows)


def _trained(link: methods.AmplifiedLink, num_steps: int) -> methods.AmplifiedLink:
    rate = keras.optimizers.schedules.CosineDecay(1e-3, num_steps)
    link.compile(keras.optimizers.Adam(rate), jit_compile=False)
    snrs = np.full((num_steps * _NUM_ROWS, 1), _PEAK_SNR_DB, np.float32)
    link.fit(snrs, batch_size=_NUM_ROWS, verbose=0)
    return link


def _rates(link: methods.AmplifiedLink, size: Size, seed: int, extra_db: float = 0) -> np.ndarray:
    """Of each batch. A seed gives every link the same symbols and noise."""
    sd.evaluation.reseed(seed)
    snrs = as_tensor(np.full((64, 1), _PEAK_SNR_DB + extra_db))
    with sd.evaluation.no_gradients():
        return np.array(
            [as_array(link(snrs)).mean() for _ in range(size.pick(tiny=2, quick=10, full=200))]
        )


def fixed_and_trained(transform_precoding: bool, size: Size, seed: int) -> tuple[Any, Any]:
    """Maxwell-Boltzmann shaping at its best entropy and back-off, and then with trained points."""
    make = functools.partial(methods.AmplifiedLink, transform_precoding)
    entropies = size.pick(tiny=[7.5], quick=[7.3, 7.8], full=[7.1, 7.3, 7.5, 7.7, 7.85, 8.0])
    few, many = size.pick(tiny=(1, 2), quick=(60, 300), full=(200, 3000))
    links = (_trained(make(entropy, False), few) for entropy in entropies)
    fixed = max(links, key=lambda link: _rates(link, size, seed).mean())
    return fixed, _trained(make(fixed.entropy, True), many)


def gain(fixed: Any, moved: Any, size: Size, seed: int) -> dict[str, float]:
    """In dB, it is how much more power the fixed points need for the same rate."""
    before, after = _rates(fixed, size, seed), _rates(moved, size, seed)
    gains = (after - before) / np.mean((_rates(fixed, size, seed, 0.2) - before) / 0.2)
    margin = 1.96 * gains.std(ddof=1) / math.sqrt(len(gains))
    row = {"entropy": fixed.entropy, "rate": before.mean(), "trained_rate": after.mean()}
    sides = {"": 0, "_low": -margin, "_high": margin}
    return row | {f"gain_db{side}": gains.mean() + step for side, step in sides.items()}
