"""IQ samples and amplifier measurements from users' files."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._choice import candidates, find, listing, relabelled, values_of
from sionna_diffusion.readers._formats import opened
from sionna_diffusion.readers._names import IMAGINARY, INPUT, OUTPUT, PHASE, says
from sionna_diffusion.readers._notes import check_input_first, check_no_index
from sionna_diffusion.readers._stored import Arrays, Hints

_VOLTS = re.compile(r"\b(?:[mu\xb5] ?)?V$")


def read_iq(
    path: PathLike,
    name: str | None = None,
    *,
    dtype: Any = None,
    columns: Sequence[str] | None = None,
    skip_rows: int | None = None,
    phase_unit: str | None = None,
    scale: float | None = None,
    start: int = 0,
    count: int | None = None,
) -> np.ndarray:
    """Reads complex samples ``[n]`` from a file.

    The file may hold a complex vector, I and Q, or magnitude and phase. Most files need no option.
    Where a file is ambiguous, the error names the option that settles it.

    Parameters
    ----------
    path : a NumPy, MATLAB, HDF5, CSV, SigMF, ``.iq.tar`` or raw file
    name : str, optional
        The variable, column or channel, if the file has several: ``"x"``, ``"s.field"``,
        ``"c{2}"``, ``"group/x"``. Letter case is ignored, unless two names differ only in case.
    dtype : str or NumPy type, optional
        The type in a raw file, such as ``"complex64"``, ``"int16"`` or SigMF's ``"ci16_be"``.
        Integers are scaled to ±1.
    columns : list of str, optional
        A name for each column of numbers, in place of what the file says: ``["Q", "I"]``,
        ``["magnitude dB", "phase deg"]``. A column called ``"skip"`` is left out.
    skip_rows : int, optional
        The number of lines at the top of a text file to ignore.
    phase_unit : "deg" or "rad", optional
        The unit of a phase, if the file states none.
    scale : float, optional
        Multiplies the values.
    start, count : int, optional
        Give ``count`` samples from the index ``start`` on. Of a raw, SigMF or ``.iq.tar`` file
        only these are loaded, so it may be of any size.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "capture.csv"
    >>> _ = path.write_text("Capture 3\\nI;Q\\n0,5;-1\\n2;0,25\\n")
    >>> sd.readers.read_iq(path)
    array([0.5-1.j  , 2. +0.25j])
    """
    hints = Hints(dtype, columns, skip_rows, phase_unit, scale, start, count)
    with opened(path, hints) as arrays:
        return _columns(arrays, find(arrays, name), hints, name is not None)[0]


def iq_pieces(
    path: PathLike, name: str | None = None, **options: Any
) -> tuple[Callable[[int, int], np.ndarray], int]:
    """``(start, stop) -> samples`` and their number. A recording is loaded only as it is read."""
    if not any(value for key, value in options.items() if key not in ("dtype", "scale")):
        with opened(path, Hints(options.get("dtype"), None, None, None, None)) as arrays:
            stored = arrays[find(arrays, name, "name")]
        if stored.origin == "recording":
            read = functools.partial(read_iq, path, name, **options)
            return lambda start, stop: read(start=start, count=stop - start), stored.size
    samples = read_iq(path, name, **options)
    return lambda start, stop: samples[start:stop], len(samples)


def read_amplifier(
    path: PathLike,
    output_path: PathLike | None = None,
    *,
    names: Sequence[str] | None = None,
    dtype: Any = None,
    columns: Sequence[str] | None = None,
    skip_rows: int | None = None,
    phase_unit: str | None = None,
    scale: float | None = None,
    start: int = 0,
    count: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Reads the measured input and output of an amplifier, as two complex arrays ``[n]``.

    `MemoryPolynomialAmplifier.from_measurements` fits a model to them.

    Parameters
    ----------
    path : a file as for `read_iq`, or the folder of an OpenDPD data set
        Its signals are told apart by their names (in, input, x, tx; out, output, y, rx). In a
        table or a recording without names, the input comes first.
    output_path : file, optional
        Holds the output, if ``path`` holds only the input.
    names : (input, output), optional
    dtype, columns, skip_rows, phase_unit, scale, start, count : as for `read_iq`
    """
    if names is not None and (isinstance(names, str) or len(names) != 2):
        raise ValueError(f"names is {names!r}; use a pair (input, output).")
    hints = Hints(dtype, columns, skip_rows, phase_unit, scale, start, count)
    if output_path is None:
        with opened(path, hints) as arrays:
            signals = _input_and_output(arrays, names, hints)
    else:
        signals = []
        for file, name in zip((path, output_path), names or (None, None), strict=True):
            with opened(file, hints) as arrays:
                signals += _columns(arrays, find(arrays, name, "names"), hints, name is not None)
    x, y = signals
    if len(x) != len(y):
        raise ValueError(f"{path} has {len(x)} input samples, and there are {len(y)} of output.")
    return x, y


def _columns(
    arrays: Arrays, key: str, hints: Hints, is_named: bool, count: int = 1
) -> list[np.ndarray]:
    """``count`` complex signals from as many complex columns, or twice as many real ones."""
    stored = arrays[key]
    if stored.origin == "stack" and not hints.columns:
        own = [name for name in arrays if re.sub(r"[{(]\d+[)}]", "", name) == key != name]
        raise ValueError(
            f"{key!r} is a cell or struct array; choose from {listing(own)} with "
            f"{'name' if count == 1 else 'names'}=, or say what each is with columns="
        )
    is_cut = stored.origin == "recording" and not hints.columns
    if is_cut:  # Only the part that is wanted is loaded.
        arrays = {key: stored._replace(read=lambda: stored.read(hints.part(stored.size)))}
    values = values_of(arrays, key, hints, is_named)
    table = np.atleast_1d(np.squeeze(values))
    table = table[:, None] if table.ndim == 1 else table
    # Two real columns are more likely I and Q than two real signals.
    widths = (count,) if np.iscomplexobj(table) else (2, 1) if count == 1 else (2 * count,)
    if table.ndim == 2 and table.shape[1] not in widths:
        table = table.T
    if table.ndim != 2 or table.shape[1] not in widths:
        advice = 'name each with columns=, such as "x" or "y", and call those to leave out "skip"'
        if count == 2 and table.size <= max(table.shape) * (1 if np.iscomplexobj(table) else 2):
            advice = "if it is only the input, give the output's file with output_path="
        raise ValueError(
            f"its array of shape {values.shape} is not {count} complex column(s), nor "
            f"{2 * count} of I and Q; {advice}"
        )
    check_no_index(table)
    table = table if is_cut else table[hints.part(len(table))]
    if table.shape[1] == 2 * count:
        table = table[:, 0::2] + 1j * table[:, 1::2]
    return [np.ascontiguousarray(column, np.complex128) for column in table.T]


def _input_and_output(
    arrays: Arrays, names: Sequence[str] | None, hints: Hints
) -> list[np.ndarray]:
    signals = candidates(arrays)
    if hints.columns and len(signals) == 1 and arrays[signals[0]].origin != "table":
        arrays = relabelled(signals[0], arrays[signals[0]], hints)
        signals = candidates(arrays)
    if names is not None:
        keys = [find(arrays, name, "names") for name in names]
        if keys[0] == keys[1]:
            raise ValueError(f"{names[0]!r} and {names[1]!r} are the same array")
        return [_columns(arrays, key, hints, True)[0] for key in keys]
    if len(signals) == 1:
        both = _columns(arrays, signals[0], hints, False, 2)
        check_input_first(signals[0], arrays[signals[0]])
        return both
    if signals == ["channel 0", "channel 1"]:
        check_input_first("", arrays[signals[0]])
        keys = signals
    else:
        keys = _by_role(signals)
    units = [_VOLTS.findall((arrays[key].unit or key).rstrip(")]")) for key in keys]
    if all(units) and units[0] != units[1]:
        raise ValueError(f"{keys} differ in their units; to read them as they are, give names=")
    x, y = (_columns(arrays, key, hints, False)[0] for key in keys)
    rest = [name for name in signals if name not in keys and says(name, PHASE | IMAGINARY)]
    if rest and not y.imag.any():
        raise ValueError(
            f"{keys} are real, and {rest[0]!r} may belong to them; say what the columns are with "
            "columns=, or give names= to leave it out"
        )
    return [x, y]


def _by_role(signals: list[str]) -> list[str]:
    inputs, outputs = ([name for name in signals if says(name, role)] for role in (INPUT, OUTPUT))
    if len(inputs) == len(outputs) == 1 and inputs != outputs:
        return inputs + outputs
    is_split = {"train_input", "train_output"} <= set(signals)
    example = ', such as names=["train_input", "train_output"]' * is_split
    raise ValueError(
        f"it has {listing(signals)}; say which are input and output with names={example}"
    )
