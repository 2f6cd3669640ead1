"""5G's uplink slots: the transmitter, the waveform, the joint receiver and the LDPC decoder."""

from sionna_diffusion.fec._block_decoder import TransportDecoder
from sionna_diffusion.fec._decoder import LayeredDecoder
from sionna_diffusion.nr._findings import Findings
from sionna_diffusion.nr._receiver import JointReceiver
from sionna_diffusion.nr._recorded_slot import RecordedSlot
from sionna_diffusion.nr._recording import decode_recording
from sionna_diffusion.nr._transmitter import UplinkTransmitter
from sionna_diffusion.nr._waveform import Waveform

__all__ = [
    "Findings",
    "JointReceiver",
    "LayeredDecoder",
    "RecordedSlot",
    "TransportDecoder",
    "UplinkTransmitter",
    "Waveform",
    "decode_recording",
]
