"""What the experiments share. Like them, it is written on the public API alone."""

# ruff: noqa: F401
from .arrays import Tensor, as_array, as_tensor, bits_of, draw_seed, qam_points
from .command import main
from .measurements import read_measurements
from .report import Report, as_curves, as_text, panels, side_by_side, with_legend, with_nmse_db
from .size import Size
from .training import StepLog
