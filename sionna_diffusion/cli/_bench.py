"""``sionna-diffusion bench``."""

from pathlib import Path

from sionna_diffusion.benchmarks._groups import as_text, measure
from sionna_diffusion.experiments.common import Report, command


def bench(output: Path, groups: list[str], compiled: bool) -> None:
    """Runs the benchmarks."""
    command.prepare_folder(output)
    command.set_seed(0)
    table = measure(groups, compiled=compiled)
    Report(as_text(table), {"bench": table}).publish(output)
