"""Error-rate curves of coded links, their figure and their summary."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import (
    compile_function,
    plot_curves,
    snr_at_error_rate,
    snr_gain,
    sweep,
)

from .arrays import draw_seed
from .report import panels, with_legend
from .size import Size

TARGET_BLER = 1e-2


def curves(
    links: Mapping[str, Callable[..., Any]],
    ebno_dbs: np.ndarray,
    size: Size,
    num_blocks: int,
    compiles: bool = True,
) -> pd.DataFrame:
    """Each link up the SNRs until it is well past the target, on at most ``num_blocks`` a point."""
    graph_mode, full = size.graph_mode if compiles else None, size is Size.FULL
    compiled = {curve: compile_function(link, graph_mode) for curve, link in links.items()}
    if size is Size.TINY:  # One point on each side of the waterfall.
        ebno_dbs = np.array([ebno_dbs[0] - 5, ebno_dbs[-1]])
    grid, batch_size = {"curve": list(links), "ebno_db": ebno_dbs}, min(num_blocks, 50)
    batches = batch_size, num_blocks // batch_size
    targets: dict[str, Any] = {"target_block_errors": 200 if full else 50}
    targets["target_bler"] = TARGET_BLER / (3 if full else 1)
    table = sweep(lambda curve: compiled[curve], grid, *batches, draw_seed(), **targets)
    return table.query("status != 'skipped'")


def figure(table: pd.DataFrame, title: str, limits: tuple[str, ...] = ()) -> Figure:
    """BER and BLER side by side."""
    both, axes = panels(1, 2)
    for ax, rate in zip(axes[0], ("ber", "bler"), strict=True):
        plot_curves(table, rate, "curve", limits=limits, ax=ax)
    axes[0, 1].axhline(TARGET_BLER, color="grey", linewidth=0.8)
    return with_legend(both, title)


def summary(table: pd.DataFrame, ours: str, *baselines: str, target: float = TARGET_BLER) -> str:
    """Where each curve reaches the ``target`` BLER, and the gain of ``ours`` over each baseline."""
    column, axis = ("ebno_db", "Eb/N0") if "ebno_db" in table else ("snr_db", "SNR")
    lines = [f"{axis} for BLER {target:g} (between the 95% bounds of BLER):"]
    width = table["curve"].str.len().max()
    for curve, rows in table.groupby("curve", sort=False):
        at, low, high = (
            snr_at_error_rate(rows, target, rate) for rate in ("bler", "bler_low", "bler_high")
        )
        if math.isfinite(at) or math.isfinite(low + high):
            text = _with_range(at, low, high)
        elif rows["bler_high"].iloc[-1] < target:
            text = f"below {rows[column].iloc[-1]:.2f} dB"
        else:
            text = f"not reached by {rows[column].iloc[-1]:.2f} dB"
        lines.append(f"  {curve:<{width}}  {text}")
    for baseline in baselines:
        gain = snr_gain(table[table["curve"] == ours], table[table["curve"] == baseline], target)
        if math.isfinite(gain.db) or math.isfinite(gain.low + gain.high):
            lines.append(f'Gain of "{ours}" over "{baseline}": {_with_range(*gain)}')
    return "\n".join(lines)


def _with_range(value: float, low: float, high: float) -> str:
    is_known = math.isfinite(low + high)
    bounds = f"{low:.2f} to {high:.2f}" if is_known else "too few errors for a range"
    return f"{value:.2f} dB ({bounds})" if math.isfinite(value) else f"{bounds} dB"
