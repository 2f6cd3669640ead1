"""``sionna-diffusion plot``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.evaluation import load_sweep, plot_curves, save_figure, snr_table
from sionna_diffusion.evaluation._points import SNR_NAMES
from sionna_diffusion.experiments.common.report import as_text, with_legend, wrapped_panels

_RATES = ("ber", "bler")
MAX_CURVES = 100
_FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def horizontal(names: Sequence[str]) -> str:
    """Which of a grid's names goes along the x axis."""
    return next((name for name in SNR_NAMES if name in names), names[-1])


def curve_keys(table: pd.DataFrame, x: str) -> list[str]:
    """The columns that tell a stored sweep's curves apart."""
    names = dict.fromkeys([*table.attrs["grid"], "method", "user"])
    return [k for k in names if k != x and k in table and table[k].nunique(dropna=False) > 1]


def _labelled(runs: Sequence[Path], x: str | None) -> tuple[pd.DataFrame, str, str]:
    """All runs in one table, its horizontal column, and a column with each curve's label."""
    tables = [load_sweep(run) for run in runs]
    x = x or horizontal(tables[0].attrs["grid"])
    names = [run.resolve().name for run in runs]
    names = names if len(set(names)) == len(names) else [str(run) for run in runs]
    pieces, label = [], "\N{NO-BREAK SPACE}curve"
    for run, name, table in zip(runs, names, tables, strict=True):
        if table.empty:
            raise ValueError(f"The sweep in {run} has no results yet.")
        check_choice(f"--x, for {run},", x, table.attrs["grid"])
        keys = curve_keys(table, x)
        prefix = [name] if len(runs) > 1 or not keys else []
        labels = [
            ", ".join(prefix + [v if isinstance(v, str) else f"{k} = {v}" for k, v in row.items()])
            for row in (table[keys].to_dict("records") if keys else [{}] * len(table))
        ]
        pieces.append(table.assign(**{label: labels}))
    return pd.concat(pieces, ignore_index=True), x, label


def plot(
    runs: Sequence[Path], output: Path | None, y: list[str] | None, x: str | None, target: Any
) -> None:
    """Draws stored sweeps in one figure, with a panel for each result."""
    output = output or runs[0] / ("results.png" if len(runs) == 1 else "comparison.png")
    check_choice("The extension of --output", output.suffix.lower(), _FIGURE_SUFFIXES)
    table, x, label = _labelled(list(dict.fromkeys(runs)), x)
    if (count := table[label].nunique()) > MAX_CURVES:
        raise ValueError(f"These are {count} curves, and a figure holds {MAX_CURVES}.")
    y = y or [name for name in table if f"{name}_low" in table]
    figure, axes = wrapped_panels(len(y), 3, (5.0 if len(y) > 1 else 6.4, 3.8))
    for ax, name in zip(axes, y, strict=True):
        plot_curves(table, name, label, x=x, ax=ax)
    with_legend(figure, columns=3)
    if target is not None:
        _print_crossings(table, label, [name for name in y if name in _RATES], target)
    save_figure(figure, output)
    print(f"Wrote {output}")


def _print_crossings(table: pd.DataFrame, label: str, rates: list[str], target: float) -> None:
    if not rates:
        raise ValueError("--target is an error rate, and no ber or bler is drawn.")
    for rate in rates:
        names = [f"{rate.upper()} {target:g}", "SNR (dB)", "at least", "at most"]
        names += ["gain over the first (dB)", "at least", "at most"]
        summary = snr_table(table, target, label, rate=rate).set_axis(names, axis=1)
        print(as_text(summary), end="\n\n")
