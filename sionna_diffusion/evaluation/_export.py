"""Tables and figures as files for other programs."""

import re
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy.io
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._files import atomic_path
from sionna_diffusion.core._types import PathLike
from sionna_diffusion.evaluation._plotting import plot_style


def export(table: pd.DataFrame, path: PathLike) -> None:
    """Writes a table to a ``.csv`` or ``.mat`` file, atomically.

    In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe. MATLAB gets
    a column vector for each column, or a cell array for text, under a name that is valid there.
    """
    suffix = check_choice("The file's extension", Path(path).suffix.lower(), (".csv", ".mat"))
    with atomic_path(path) as temporary:
        if suffix == ".csv":
            table.map(_as_text).rename(columns=_as_text).to_csv(temporary, index=False)
        else:
            scipy.io.savemat(temporary, _variables(table), appendmat=False, oned_as="column")


def save_figure(figure: Figure | Axes, path: PathLike) -> None:
    """Writes a figure in the format of the file's extension, in `plot_style` and atomically.

    For axes, such as those that `plot_curves` returns, it writes the whole figure around them.
    """
    if isinstance(figure, Axes):
        figure = cast(Figure, figure.get_figure(root=True))
    formats = [f".{name}" for name in figure.canvas.get_supported_filetypes()]
    check_choice("The file's extension", Path(path).suffix.lower(), formats)
    with plot_style(), atomic_path(path) as temporary:
        figure.savefig(temporary)


def _as_text(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def _variables(table: pd.DataFrame) -> dict[str, np.ndarray]:
    variables: dict[str, np.ndarray] = {}
    for label, column in table.items():
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(label), flags=re.ASCII))[:56]
        name, count = stem, 1
        while name in variables:
            count += 1
            name = f"{stem}_{count}"
        if pd.api.types.is_numeric_dtype(column):
            # Doubles, since MATLAB rounds whatever it computes from integers.
            variables[name] = column.to_numpy(bool if column.dtype == bool else float)
        else:
            variables[name] = np.array(["" if pd.isna(v) else v for v in column], object)
    return variables
