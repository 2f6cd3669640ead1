"""Error-rate curves of coded links, their figure and their summary."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.evaluation import plot_curves, snr_at_error_rate, snr_gain, sweep
from sionna_diffusion.experiments._report import panels, share_legend

TARGET_BLER = 1e-2


def error_rate_curves(
    links: Mapping[str, Callable[..., Any]],
    ebno_dbs: np.ndarray,
    full: bool,
    batch_size: int = 50,
    max_examples: int = 2000,
    graph_mode: str | None = backend.QUICK_MODE,
    is_slow: bool = backend.QUICK_MODE is None,
) -> pd.DataFrame:
    """Each link up the SNRs until it is well past the target; ``full`` runs ten times as long.

    A quick run of a slow link takes fewer blocks, and every other SNR unless the curve is steep.
    Uncompiled, as on PyTorch, Sionna's LDPC decoder makes every link slow.
    """
    compiled = {curve: backend.compile_function(link, graph_mode) for curve, link in links.items()}
    ebno_dbs, seed = np.round(ebno_dbs, 6), draw_seed()

    def measure(curves: Any, snrs: Any, num_examples: int, num_errors: int) -> pd.DataFrame:
        return sweep(
            lambda curve: compiled[curve],
            {"curve": curves, "ebno_db": snrs},
            batch_size,
            num_examples // batch_size,
            seed,
            target_block_errors=num_errors,
            target_bler=TARGET_BLER / (3 if full else 1),
        ).query("status != 'skipped'")

    if full:
        return measure(list(links), ebno_dbs, 10 * max_examples, 200)
    if not is_slow:
        return measure(list(links), ebno_dbs, max_examples, 50)
    budget, tables = (min(max_examples, 1000), 20), []
    for curve in links:
        coarse = measure(curve, ebno_dbs[::2], *budget)
        tables.append(coarse)
        if len(steep := _steep_gaps(coarse, ebno_dbs[1::2])):
            fine = measure(curve, steep, *budget)
            tables[-1] = pd.concat([coarse, fine]).sort_values("ebno_db")
    return pd.concat(tables, ignore_index=True)


def _steep_gaps(curve: pd.DataFrame, between: np.ndarray) -> np.ndarray:
    """Those of the SNRs ``between`` a curve's points across which its BLER falls eightfold."""
    bler = curve["bler"].fillna(0).to_numpy(float)
    return between[: len(bler) - 1][bler[:-1] > 8 * bler[1:]]


def error_rate_figure(table: pd.DataFrame, title: str, limits: tuple[str, ...] = ()) -> Figure:
    """BER and BLER side by side."""
    figure, axes = panels(1, 2)
    for ax, rate in zip(axes[0], ("ber", "bler"), strict=True):
        plot_curves(table, rate, "curve", limits=limits, ax=ax)
    axes[0, 1].axhline(TARGET_BLER, color="grey", linewidth=0.8)
    figure.suptitle(title)
    share_legend(figure)
    return figure


def error_rate_summary(table: pd.DataFrame, ours: str, baseline: str) -> str:
    """Where each curve reaches the target, and the gain of ``ours`` over ``baseline``."""
    lines = [f"Eb/N0 for BLER {TARGET_BLER:g} (between the 95% bounds of BLER):"]
    width = table["curve"].str.len().max()
    for curve, rows in table.groupby("curve", sort=False):
        at, low, high = (
            snr_at_error_rate(rows, TARGET_BLER, rate) for rate in ("bler", "bler_low", "bler_high")
        )
        if math.isfinite(at):
            text = _with_range(at, low, high)
        elif rows["bler_high"].iloc[-1] < TARGET_BLER:
            text = f"below {rows['ebno_db'].iloc[-1]:.2f} dB"
        else:
            text = f"not reached by {rows['ebno_db'].iloc[-1]:.2f} dB"
        lines.append(f"  {curve:<{width}}  {text}")
    gain = snr_gain(table[table["curve"] == ours], table[table["curve"] == baseline], TARGET_BLER)
    if math.isfinite(gain.db):
        lines.append(f'Gain of "{ours}" over "{baseline}": {_with_range(*gain)}')
    return "\n".join(lines)


def _with_range(value: float, low: float, high: float) -> str:
    bounds = (
        f"{low:.2f} to {high:.2f}" if math.isfinite(low + high) else "too few errors for a range"
    )
    return f"{value:.2f} dB ({bounds})"
