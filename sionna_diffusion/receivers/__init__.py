"""Receivers. The inputs of each begin with ``(y, no, h=None, err_var=None)``."""

from sionna_diffusion.receivers._cddm._equalizer import CDDMEqualizer
from sionna_diffusion.receivers._demapping._demapper import DiffusionDemapper
from sionna_diffusion.receivers._receiver import DiffusionReceiver

__all__ = ["CDDMEqualizer", "DiffusionDemapper", "DiffusionReceiver"]
