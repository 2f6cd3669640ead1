"""What an experiment produces, and how it is shown and saved."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import export, plot_style, save_figure

_SIDES = ("", "_low", "_high")


@dataclasses.dataclass
class Report:
    """A summary to print, and tables and figures by the names of their files."""

    summary: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure] = dataclasses.field(default_factory=dict)

    def publish(self, folder: Path) -> None:
        """Prints the summary, and writes a CSV for each table and a PNG for each figure."""
        print(f"\n{self.summary}\n")
        for name, table in self.tables.items():
            export(table, folder / f"{name}.csv")
            print(f"Wrote {folder / name}.csv")
        for name, figure in self.figures.items():
            save_figure(figure, folder / f"{name}.png")
            print(f"Wrote {folder / name}.png")


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.6, 3.8), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure with ``[rows, columns]`` axes, each of ``size`` inches."""
    with plot_style():
        figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5))
        return figure, figure.subplots(rows, columns, squeeze=False, **options)


def wrapped_panels(
    count: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure with ``[count]`` axes, in rows of at most ``columns``."""
    figure, axes = panels(-(-count // columns), min(count, columns), size, **options)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat[:count]


def with_legend(figure: Figure, title: str = "", columns: int = 4) -> Figure:
    """The figure with a title, and with one legend below its panels in place of theirs."""
    if title:
        figure.suptitle(title, wrap=True)
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    with plot_style():
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure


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


def as_curves(table: pd.DataFrame) -> pd.DataFrame:
    """A sweep of several methods, which the column ``curve`` names, one after the other."""
    order = pd.factorize(table["method"])[0].argsort(kind="stable")
    return table.iloc[order].rename(columns={"method": "curve"}).reset_index(drop=True)
