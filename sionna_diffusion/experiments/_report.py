"""What an experiment produces, and how it is shown and saved."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.core._files import atomic_path
from sionna_diffusion.evaluation import export, plot_style

OURS = "DiffusionDemapper"
SIONNA = "Sionna's demapper"
FITTED = "Sionna's, gain and variance fitted"
IDEAL = "Ideal hardware"
_SIDES = ("", "_low", "_high")


@dataclasses.dataclass
class Report:
    """A summary to print, and tables and figures by the names of their files."""

    summary: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure] = dataclasses.field(default_factory=dict)

    def save(self, folder: Path) -> list[Path]:
        """Writes a CSV for each table and a PNG for each figure."""
        paths = []
        for name, table in self.tables.items():
            paths.append(folder / f"{name}.csv")
            export(table, paths[-1])
        for name, figure in self.figures.items():
            paths.append(folder / f"{name}.png")
            with plot_style(), atomic_path(paths[-1]) as temporary:
                figure.savefig(temporary)
        return paths


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.6, 3.8), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure with ``[rows, columns]`` axes, each of ``size`` inches."""
    with plot_style():
        figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5))
        return figure, figure.subplots(rows, columns, squeeze=False, **options)


def share_legend(figure: Figure, columns: int = 4) -> None:
    """Replaces the panels' legends by one below them."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    with plot_style():
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def as_text(table: pd.DataFrame, form: str = "{:.2f}", **options: Any) -> str:
    """The table as it is printed."""
    return table.to_string(index=False, float_format=form.format, na_rep="-", **options)


def with_nmse_db(table: pd.DataFrame) -> pd.DataFrame:
    """Adds ``nmse`` and its bounds in dB. With few examples the lower can be below 0: no bound."""
    linear = {side: table[f"nmse{side}"] for side in _SIDES}
    return table.assign(**{f"nmse_db{s}": 10 * np.log10(v.where(v > 0)) for s, v in linear.items()})


def side_by_side(table: pd.DataFrame, index: Any, columns: str, values: str, form: str) -> str:
    """``values`` as text, with a column for each curve."""
    wide = table.pivot_table(values, index, columns, sort=False, dropna=False).dropna(how="all")
    return wide.rename_axis(columns=None).to_string(float_format=form.format, na_rep="-")


def stack_curves(table: pd.DataFrame, value: str) -> pd.DataFrame:
    """A sweep whose metrics are competing curves, with a row for each curve and point."""
    curves = [name for name in table.columns if f"{name}_low" in table]
    grid = table.drop(columns=[curve + side for curve in curves for side in _SIDES])
    pieces = [
        grid.assign(curve=curve, **{value + side: table[curve + side] for side in _SIDES})
        for curve in curves
    ]
    return pd.concat(pieces, ignore_index=True)
