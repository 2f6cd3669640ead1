"""A coded MIMO OFDM link, with a demapper behind Sionna's equalizer."""

import numpy as np
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator, ResourceGrid, ResourceGridMapper
from sionna.phy.utils import ebnodb2no

import sionna_diffusion as sd


class OFDMUplink:
    """Two streams of 16-QAM to four antennas over CDL-C, with LS estimation."""

    def __init__(self):
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self._grid = grid = ResourceGrid(14, 48, 30e3, 1, 2, cyclic_prefix_length=4, **pilots)
        user, base = (AntennaArray(1, n, "dual", "cross", "38.901", 2.6e9) for n in (1, 2))
        model = CDL("C", 100e-9, 2.6e9, user, base, "uplink", min_speed=3.0, max_speed=3.0)
        self._grid_mapper = ResourceGridMapper(grid)
        self._channel = OFDMChannel(model, grid, normalize_channel=True)
        self._estimator = LSChannelEstimator(grid, interpolation_type="nn")
        self._equalizer = LMMSEEqualizer(grid, StreamManagement(np.array([[1]]), 2))
        self.shape = (1, 2, int(grid.num_data_symbols))
        self._source, self._mapper = BinarySource(), Mapper("qam", 4)
        self._encoder = LDPC5GEncoder(2 * self.shape[-1], 4 * self.shape[-1])
        self._decoder = sd.nr.LayeredDecoder(self._encoder)

    def equalized(self, x, no):
        """The way from the mapper to the demapper, as ``fit_link`` takes it."""
        y = self._channel(self._grid_mapper(x), no)
        x_hat, no_eff = self._equalizer(y, *self._estimator(y, no), no)
        return {"y": x_hat, "no": no_eff}

    def run(self, demapper, batch_size, ebno_db):
        """With its first argument bound, a ``sim_ber`` model."""
        no = ebnodb2no(ebno_db, 4, 0.5, self._grid)
        bits = self._source([batch_size, 1, 2, self._encoder.k])
        received = self.equalized(self._mapper(self._encoder(bits)), no)
        return bits, self._decoder(demapper(received["y"], received["no"]))
