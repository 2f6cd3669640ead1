"""What `decode_recording` gives for each slot."""

import dataclasses

import numpy as np
from matplotlib.figure import Figure

from sionna_diffusion.evaluation import plot_style


@dataclasses.dataclass(frozen=True, eq=False)
class RecordedSlot:
    """A slot that `decode_recording` has found.

    Attributes
    ----------
    crc_ok : bool
    bits : [tb_size], uint8
    slot_number : int or None
        With transform precoding, a slot's pilots do not show its number.
    first_sample : int
        Where the slot starts in the recording, on its strongest path.
    frequency_offset : float
        In Hz.
    evm_db : float
        The error of `symbols` over their power. If the CRC fails, it is measured against the
        nearest points, which makes it too low.
    symbols : [num_layers, num_data_symbols], complex
        After zero forcing. The transmitter's distortion is still in them.
    channel : [num_antennas, num_layers, num_ofdm_symbols, num_subcarriers], complex
    """

    crc_ok: bool
    bits: np.ndarray = dataclasses.field(repr=False)
    slot_number: int | None
    first_sample: int
    frequency_offset: float
    evm_db: float
    symbols: np.ndarray = dataclasses.field(repr=False)
    channel: np.ndarray = dataclasses.field(repr=False)

    def plot(self) -> Figure:
        """Returns a figure of the constellation, and of the channel's gain and phase."""
        h = self.channel[:, :, self.channel.shape[2] // 2].reshape(-1, self.channel.shape[3]).T
        with plot_style():
            figure = Figure(figsize=(9, 4.2))
            axes = figure.subplot_mosaic("cg;cp")
            axes["c"].plot(self.symbols.real.T, self.symbols.imag.T, ".", markersize=2)
            axes["c"].set(xlabel="I", ylabel="Q", aspect="equal", title=f"EVM {self.evm_db:.1f} dB")
            axes["g"].plot(20 * np.log10(np.abs(h) + 1e-30))
            axes["g"].set(ylabel="Gain (dB)", title="The channel in the middle of the slot")
            axes["p"].plot(np.degrees(np.unwrap(np.angle(h), axis=0)))
            axes["p"].set(xlabel="Subcarrier", ylabel="Phase (degrees)")
            outcome = "holds" if self.crc_ok else "fails"
            figure.suptitle(f"The slot at sample {self.first_sample:,}, whose CRC {outcome}")
        return figure
