"""5G's uplink slots: the joint receiver, and the LDPC decoder."""

from sionna_diffusion.fec._block_decoder import TransportDecoder
from sionna_diffusion.fec._decoder import LayeredDecoder
from sionna_diffusion.nr._findings import Findings
from sionna_diffusion.nr._receiver import JointReceiver

__all__ = ["Findings", "JointReceiver", "LayeredDecoder", "TransportDecoder"]
