"""Small OFDM links, whose channel is drawn in NumPy."""

import numpy as np
from sionna.phy import config
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, LSChannelEstimator, ResourceGrid, ResourceGridMapper

import sionna_diffusion as sd
from tests.helpers import as_array, as_tensor, labels, qam_points


def resource_grid(num_tx=1, num_streams=1, **changes):
    """Unequal guards and a DC null around 32 subcarriers, with pilots in the second symbol."""
    options = {"num_guard_carriers": (2, 3), "dc_null": True, "cyclic_prefix_length": 4}
    options |= {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
    return ResourceGrid(5, 38, 30e3, num_tx, num_streams, **options | changes)


def draw(*shape):
    return config.np_rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


class SmallLink:
    """Flat Rayleigh fading to four antennas of each receiver, with least-squares estimation.

    Without ``estimates``, each element fades by itself, and the true channel is returned.
    """

    def __init__(
        self, hardware=(), receiver=(), grid=None, association=None, spread=False, estimates=True
    ):
        self.grid = grid = resource_grid() if grid is None else grid
        association = np.ones((1, grid.num_tx), int) if association is None else association
        self.streams = StreamManagement(association, grid.num_streams_per_tx)
        self.arguments = grid, self.streams, "qam", 4
        self.hardware = sd.OFDMHardware(grid, hardware, keep_power=True)
        self.receiver = sd.OFDMHardware(grid, receiver)
        self.spread = sd.DFTPrecoder(grid) if spread else lambda x: x
        self.mapper = ResourceGridMapper(grid)
        self.estimator = LSChannelEstimator(grid, "nn") if estimates else None

    def __call__(self, x, no):
        sent = as_array(self.hardware(self.mapper(self.spread(x))))
        elements = (1, 1) if self.estimator else sent.shape[3:]
        h = draw(len(sent), self.streams.num_rx, 4, *sent.shape[1:3], *elements)
        y = (h * sent[:, None, None]).sum((3, 4))
        y = self.receiver(y + np.sqrt(as_array(no)) * draw(*y.shape))
        if self.estimator:
            return y, *self.estimator(y, no)
        return y, as_tensor(h[..., np.array(self.grid.effective_subcarrier_ind)]), as_tensor(0.0)

    def sionna(self):
        return LinearDetector("lmmse", "bit", "app", *self.arguments)

    def slots(self, count, no):
        """Random bits, and a detector's inputs for them."""
        shape = count, self.grid.num_tx, self.grid.num_streams_per_tx
        indices = config.np_rng.integers(16, size=(*shape, int(self.grid.num_data_symbols)))
        no = as_tensor(no)
        return labels(4)[indices].reshape(*shape, -1), (
            *self(as_tensor(qam_points(4)[indices]), no),
            no,
        )


def rate(bits, llrs):
    return float(sd.evaluation.bit_metric_rate(bits, as_array(llrs), 4))
