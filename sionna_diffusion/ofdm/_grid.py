"""A Sionna resource grid as plain data, which can be saved."""

from typing import Any

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from sionna_diffusion.core._tensors import to_numpy, to_tensor

MAX_OVERSAMPLING = 16


def numerology(grid: Any) -> dict[str, Any]:
    """The arguments of a ``ResourceGrid`` other than its pilots. A snapshot stays as it is."""
    if isinstance(grid, dict):
        return grid
    if not isinstance(grid, ResourceGrid):
        raise ValueError(
            f"resource_grid is a {type(grid).__name__}; use a Sionna ResourceGrid, such as a "
            "PUSCHTransmitter's resource_grid."
        )
    sizes = "num_ofdm_symbols", "fft_size", "cyclic_prefix_length", "num_tx", "num_streams_per_tx"
    return {name: int(getattr(grid, name)) for name in sizes} | {
        "subcarrier_spacing": float(grid.subcarrier_spacing),
        "num_guard_carriers": [int(count) for count in grid.num_guard_carriers],
        "dc_null": bool(grid.dc_null),
    }


def used_subcarriers(grid: dict[str, Any]) -> np.ndarray:
    """Those of a `numerology` that are neither guards nor its DC null."""
    (left, right), size = grid["num_guard_carriers"], grid["fft_size"]
    used = np.arange(left, size - right)
    return used[used != size // 2] if grid["dc_null"] else used


def snapshot(grid: Any) -> dict[str, Any]:
    """All of a ``ResourceGrid``, in a form that can be saved."""
    sizes = numerology(grid)
    if sizes is grid:
        return grid
    pilots = to_numpy(grid.pilot_pattern.pilots).ravel()
    return sizes | {
        "pilot_positions": np.flatnonzero(to_numpy(grid.pilot_pattern.mask)).tolist(),
        "pilots": [pilots.real.tolist(), pilots.imag.tolist()],
    }


def pilot_grid(grid: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """A snapshot's pilots, and where it has data, as ``[streams, symbols, used subcarriers]``."""
    streams = grid["num_tx"] * grid["num_streams_per_tx"]
    pilots = np.zeros((streams, grid["num_ofdm_symbols"], len(used_subcarriers(grid))), complex)
    pilots.flat[grid["pilot_positions"]] = np.array([1, 1j]) @ np.array(grid["pilots"])
    is_data = np.ones(pilots.shape, bool)
    is_data.flat[grid["pilot_positions"]] = False
    return pilots, is_data


def rebuild(grid: dict[str, Any], precision: str) -> ResourceGrid:
    """The ``ResourceGrid`` of a snapshot."""
    sizes = dict(grid)
    positions, pilots = sizes.pop("pilot_positions"), sizes.pop("pilots")
    streams = sizes["num_tx"], sizes["num_streams_per_tx"]
    mask = np.zeros((*streams, sizes["num_ofdm_symbols"], len(used_subcarriers(grid))), np.int32)
    mask.flat[positions] = 1
    values = to_tensor("pilots", (np.array([1, 1j]) @ pilots).reshape(*streams, -1), precision)
    pattern = PilotPattern(mask, values, precision=precision)
    return ResourceGrid(**sizes, pilot_pattern=pattern, precision=precision)


def check_axes(name: str, value: Any, expected: dict[str, int | None]) -> None:
    """Refuses a ``value`` whose last axes are not the ``expected`` ones; None is any size."""
    shape = tuple(value.shape)
    sizes = zip(shape[::-1], list(expected.values())[::-1], strict=False)
    if len(shape) < len(expected) or any(None not in pair and pair[0] != pair[1] for pair in sizes):
        axes = ", ".join(axis if n is None else f"{axis}={n}" for axis, n in expected.items())
        raise ValueError(
            f"{name} has shape {shape}, but the resource grid that this layer was built for needs "
            f"[..., {axes}]. For another grid, build or load the layer with that resource_grid."
        )
