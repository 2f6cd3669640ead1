"""Readers of measurements, as instruments, SDRs, MATLAB and Python save them."""

from sionna_diffusion.readers._channels import read_channels
from sionna_diffusion.readers._signals import read_amplifier, read_iq
from sionna_diffusion.readers._splits import has_splits

__all__ = ["has_splits", "read_amplifier", "read_channels", "read_iq"]
