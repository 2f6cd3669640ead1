"""Metrics, their limits, sweeps with confidence intervals, and plots."""

from sionna_diffusion.evaluation._export import export, save_figure
from sionna_diffusion.evaluation._limits import (
    capacity,
    exact_bit_metric_rate,
    exact_mutual_information,
    mmse,
)
from sionna_diffusion.evaluation._metrics import (
    bit_metric_rate,
    cosine_similarity,
    monte_carlo_mutual_information,
    mse,
    nmse,
)
from sionna_diffusion.evaluation._plotting import plot_curves, plot_style
from sionna_diffusion.evaluation._running import (
    compile_function,
    count_multiplications,
    no_gradients,
    reseed,
)
from sionna_diffusion.evaluation._store import load_sweep
from sionna_diffusion.evaluation._sweep import sweep
from sionna_diffusion.evaluation._tables import snr_at_error_rate, snr_gain, snr_table

__all__ = [
    "bit_metric_rate",
    "capacity",
    "compile_function",
    "cosine_similarity",
    "count_multiplications",
    "exact_bit_metric_rate",
    "exact_mutual_information",
    "export",
    "load_sweep",
    "mmse",
    "monte_carlo_mutual_information",
    "mse",
    "nmse",
    "no_gradients",
    "plot_curves",
    "plot_style",
    "reseed",
    "save_figure",
    "snr_at_error_rate",
    "snr_gain",
    "snr_table",
    "sweep",
]
