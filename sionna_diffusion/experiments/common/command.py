"""Runs experiments from a command line: that of a folder, and ``sionna-diffusion run``."""

import argparse
import functools
import inspect
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sionna.phy import config

from .data_flags import FLAGS, advising_flags, flag_of, taken_by
from .report import Report
from .size import Size

#: By name: ``experiment(size)``, or ``experiment(size, data=None)`` if it reads a user's data.
Experiments = Mapping[str, Callable[..., Report]]

FILE_SUFFIX = re.compile(r"\.(png|jpe?g|pdf|svg|eps|csv|txt|json|mat|np[yz]|keras)", re.IGNORECASE)


def main(experiments: Experiments, package: str | None) -> int:
    """The command ``python -m package``, which runs one of ``experiments``."""
    parser, first = argparse.ArgumentParser(prog=f"python -m {package}"), next(iter(experiments))
    names = f"{', '.join(experiments)} (default: {first})"
    parser.add_argument("experiment", nargs="?", default=first, metavar="EXPERIMENT", help=names)
    add_run_flags(parser, experiments)
    add_data_flags(parser)
    return execute(parser)


def add_output_flag(parser: argparse.ArgumentParser, what: str = "folder to write to") -> None:
    """Adds ``--output``."""
    parser.add_argument("--output", type=Path, default="results", help=f"{what} (default: results)")


def add_seed_flag(parser: argparse.ArgumentParser) -> None:
    """Adds ``--seed``."""
    parser.add_argument("--seed", type=int, default=0, help="random seed (default: 0)")


def add_run_flags(parser: argparse.ArgumentParser, experiments: Experiments) -> None:
    """Adds what every experiment takes, and makes `run` the parser's command."""
    add_output_flag(parser)
    add_seed_flag(parser)
    sizes = parser.add_mutually_exclusive_group()
    add = functools.partial(sizes.add_argument, dest="size", action="store_const")
    add("--full", const=Size.FULL, help="train and simulate at full length")
    add("--tiny", const=Size.TINY, help="only check that it runs; the results mean nothing")
    text = "use the paper's own networks and lengths of training, which need a GPU"
    parser.add_argument("--paper-size", action="store_true", help=text)
    parser.set_defaults(command=functools.partial(run, experiments), size=Size.QUICK)


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Adds ``--data``, and how to read it."""
    parser.add_argument("--data", type=Path, help="your own data, if the experiment reads some")
    reading = parser.add_argument_group("how to read --data, where the file does not say it")
    for option, form in FLAGS.items():
        reading.add_argument(flag_of(option), dest=option, default=argparse.SUPPRESS, **form)


def execute(parser: argparse.ArgumentParser, argv: Sequence[str] | None = None) -> int:
    """Calls the parser's ``command``, and returns the exit status. A mistake gets one line."""
    arguments = vars(parser.parse_args(argv))
    try:
        arguments.pop("command")(**arguments)
    except Exception as error:
        notes = [note for note in getattr(error, "__notes__", ()) if "\n" not in note]
        is_expected = isinstance(error, ValueError | OSError | ImportError)
        if not (is_expected or notes):
            raise
        kind = "" if is_expected else f"{type(error).__name__}: "
        print(f"{parser.prog}: {kind}{error}", *notes, sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"{parser.prog}: interrupted", file=sys.stderr)
        return 130
    return 0


def run(
    experiments: Experiments,
    experiment: str,
    size: Size,
    seed: int,
    output: Path,
    paper_size: bool = False,
    **reading: Any,
) -> None:
    """Prints an experiment's summary and writes its files. ``reading`` may hold ``data`` too."""
    if experiment not in experiments:
        names = ", ".join(map(repr, experiments))
        raise ValueError(f"The experiment is {experiment!r}; use one of {names}.")
    function, data = experiments[experiment], reading.pop("data", None)
    if data is not None and "data" not in inspect.signature(function).parameters:
        raise ValueError(f"The experiment {experiment} reads no data; leave --data out.")
    for option in reading:
        if option not in taken_by(function):
            raise ValueError(f"The experiment {experiment} takes no {flag_of(option)}.")
        if data is None:
            raise ValueError(f"{flag_of(option)} says how to read --data; give that too.")
    if paper_size:
        if "paper_size" not in inspect.signature(function).parameters:
            raise ValueError(f"The experiment {experiment} has no larger size; use --full alone.")
        function = functools.partial(function, paper_size=True)
        size = size if size is Size.TINY else Size.FULL
    set_seed(seed)
    prepare_folder(output)
    with advising_flags(taken_by(function)):
        report = function(size) if data is None else function(size, data, **reading)
    report.publish(output)


def set_seed(seed: int) -> None:
    """Seeds Sionna with ``--seed``."""
    if not 0 <= seed < 2**32:
        raise ValueError(f"--seed is {seed}; use an integer from 0 to {2**32 - 1}.")
    config.seed = seed


def note_if_named_like_a_file(folder: Path) -> None:
    """Tells a user who may expect one file, before a long run."""
    if FILE_SUFFIX.fullmatch(folder.suffix) and not folder.exists():
        print(f"{folder} will be a folder: this command writes several files.", file=sys.stderr)


def prepare_folder(folder: Path) -> None:
    """Makes the folder, and fails now rather than after a long run if it cannot be written."""
    note_if_named_like_a_file(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write to the folder {folder}: {error.strerror}.") from error
