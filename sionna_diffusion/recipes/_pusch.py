"""The detectors for the demo's amplifier: ours and its rival, which learn from the same slots."""

from pathlib import Path
from typing import Any

from sionna_diffusion.baselines import FittedDetector
from sionna_diffusion.hardware import RappAmplifier
from sionna_diffusion.ofdm import DiffusionDetector, PUSCHLink

DATA = (
    "Simulated PUSCHLink with its defaults: 64-QAM on 12 resource blocks, a Rapp amplifier of "
    "smoothness 2 at 3 dB back-off, CDL-C with 100 ns, four receive antennas"
)


def train_detector(checkpoint: Path, **changes: Any) -> DiffusionDetector:
    """``pusch-64qam``. It is too quick to need the checkpoint."""
    return _fitted(DiffusionDetector, changes)


def train_rival(checkpoint: Path, **changes: Any) -> FittedDetector:
    """``pusch-64qam-rival``."""
    return _fitted(FittedDetector, changes)


def _fitted(kind: type, changes: dict[str, Any]) -> Any:
    link = PUSCHLink(RappAmplifier(3.0))
    detector = kind(link.resource_grid, link.stream_management, "qam", link.num_bits_per_symbol)
    detector.fit_link(link, **changes)
    return detector
