"""``sionna-diffusion sweep``."""

import sys
from pathlib import Path

from sionna_diffusion.cli._plot import MAX_CURVES, horizontal, plot
from sionna_diffusion.cli._sweep_file import read_sweep_file
from sionna_diffusion.evaluation import export, load_sweep, sweep
from sionna_diffusion.experiments.common import as_text, command


def run_file(file: Path, output: Path | None, workers: int | None, scheduler: str | None) -> None:
    """Runs or resumes a sweep, prints its table, and writes it as CSV, .mat and PNG."""
    arguments = read_sweep_file(file)
    folder = arguments["path"] = output or arguments.get("path", Path("results", file.stem))
    command.note_if_named_like_a_file(folder)
    if workers is not None or scheduler is not None:
        arguments |= {"workers": workers, "scheduler": scheduler}
    try:
        table = sweep(**arguments)
    except KeyboardInterrupt:
        print(f"The results so far are in {folder}; run this again to resume.", file=sys.stderr)
        raise
    print(as_text(table, "{:.4g}", max_rows=200))
    stored = load_sweep(folder)
    export(stored, folder / "results.mat")
    print(f"\nWrote {folder / 'results.csv'}\nWrote {folder / 'results.mat'}")
    others = [name for name in stored.attrs["grid"] if name != horizontal(stored.attrs["grid"])]
    if not others or len(stored[others].drop_duplicates()) <= MAX_CURVES:
        plot([folder], None, None, None, None)
