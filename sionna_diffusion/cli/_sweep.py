"""``sionna-diffusion sweep``."""

import sys
from pathlib import Path

from sionna_diffusion.cli._plot import MAX_CURVES, curve_keys, horizontal, plot
from sionna_diffusion.cli._sweep_file import read_sweep_file
from sionna_diffusion.evaluation import export, load_sweep, sweep
from sionna_diffusion.experiments.common import as_text, command


def run_file(
    file: Path, output: Path | None, workers: int | None, scheduler: str | None, restart: bool
) -> None:
    """Runs or resumes a sweep, prints its table, and writes it as CSV, .mat and PNG."""
    arguments = read_sweep_file(file)
    folder = arguments["path"] = output or arguments["path"]
    command.note_if_named_like_a_file(folder)
    if workers is not None or scheduler is not None:
        arguments |= {"workers": workers, "scheduler": scheduler}
    try:
        table = sweep(**arguments, restart=restart)
    except KeyboardInterrupt:
        advice = "run this again without --restart" if restart else "run this again"
        print(f"The results so far are in {folder}; {advice} to resume.", file=sys.stderr)
        raise
    print(as_text(table.filter(regex="^(?!bl?er_correlation_)"), "{:.4g}", max_rows=200))
    stored = load_sweep(folder)
    export(stored, folder / "results.mat")
    print(f"\nWrote {folder / 'results.csv'}\nWrote {folder / 'results.mat'}")
    keys = curve_keys(stored, horizontal(stored.attrs["grid"]))
    if not keys or len(stored[keys].drop_duplicates()) <= MAX_CURVES:
        rate = next((name for name in ("bler", "ber") if f"search_{name}" in arguments), None)
        plot([folder], None, [rate] if rate else None, None, arguments.get(f"search_{rate}"))
