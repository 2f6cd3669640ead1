"""The flags of ``run`` that stand for the options of the readers."""

import contextlib
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

#: By the name of the readers' option, how argparse takes it.
FLAGS: dict[str, dict[str, Any]] = {
    "output_path": {"type": Path, "help": "a second file, which holds the output signal"},
    "names": {"nargs": 2, "metavar": ("INPUT", "OUTPUT"), "help": "the two signals in the file"},
    "dtype": {"metavar": "TYPE", "help": "of a raw file's samples, such as complex64 or int16"},
    "columns": {"nargs": "+", "metavar": "NAME", "help": "a name for each column of a table"},
    "skip_rows": {"type": int, "metavar": "N", "help": "lines to ignore at the top of a table"},
    "phase_unit": {"choices": ("deg", "rad"), "help": "of a phase, if the file states none"},
    "scale": {"type": float, "metavar": "FACTOR", "help": "by which all values are multiplied"},
    "start": {"type": int, "metavar": "N", "help": "the first sample to read"},
    "count": {"type": int, "metavar": "N", "help": "the number of samples to read"},
}
_ADVICE = re.compile(rf"""\b({"|".join(FLAGS)})=(\[[^\]]*\]|"[^"]*"|[-+.\de]*\d)?""")


def flag_of(option: str) -> str:
    """The option's name on the command line."""
    return "--data-output" if option == "output_path" else f"--{option.replace('_', '-')}"


def taken_by(experiment: Callable[..., Any]) -> set[str]:
    """The options that an experiment names, or all if it has ``**reading``."""
    parameters = inspect.signature(experiment).parameters
    return set(FLAGS) if "reading" in parameters else FLAGS.keys() & parameters.keys()


@contextlib.contextmanager
def advising_flags(taken: set[str]) -> Iterator[None]:
    """Turns a reader's advice, such as ``dtype="int16"``, into what works on the command line."""

    def as_flag(advice: re.Match[str]) -> str:
        values = (advice[2] or "").strip("[]").replace('", "', '" "')
        return f"{flag_of(advice[1])} {values}".strip() if advice[1] in taken else advice[0]

    try:
        yield
    except ValueError as error:
        advised = {advice[1] for advice in _ADVICE.finditer(str(error))}
        if not advised or not str(error).startswith("Cannot read"):
            raise
        message = _ADVICE.sub(as_flag, str(error))
        if advised - taken:
            message += (
                " This experiment has no flag for that: read the file so with sd.readers in "
                "Python, and save the signals with numpy.savez as input and output."
            )
        raise ValueError(message) from error
