"""A user's measurements of an amplifier."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

import sionna_diffusion as sd


def read_measurements(data: Path, reading: dict[str, Any]) -> list[np.ndarray]:
    """The data's own recordings for training and testing, or else its last fifth for testing."""
    read = functools.partial(sd.readers.read_amplifier, data, **reading)
    if sd.readers.has_splits(data) and not reading.keys() & {"names", "output_path"}:
        pairs = [(f"{split}_input", f"{split}_output") for split in ("train", "test")]
        return [part for pair in pairs for part in read(names=pair)]
    x, y = read()
    split = 4 * len(x) // 5
    return [x[:split], y[:split], x[split:], y[split:]]
