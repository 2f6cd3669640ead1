"""Arrays, the paper's channels and pilots, CDL and traced channels, and a multi-user uplink."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.constants import speed_of_light
from sionna.phy import channel
from sionna.phy.channel.tr38901 import CDL, AntennaArray, PanelArray
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, ResourceGrid, ResourceGridMapper

import sionna_diffusion as sd
from sionna_diffusion import nearfield
from sionna_diffusion.experiments.common import Tensor, as_array, as_tensor, draw_seed

CARRIER_FREQUENCY = 28e9
NUM_ANT, NUM_RF_CHAINS, NUM_PILOTS = 256, 16, 32
NUM_SUBCARRIERS = 256
SUBCARRIER_SPACING = 100e6 / NUM_SUBCARRIERS
NUM_PATHS = 6
NEAR, FAR = (15.0, 25.0), (350.0, 400.0)
#: A panel of as many antennas is far smaller than the line, and so is its near field.
NEAR_A_PANEL = 0.5, 2.0
LINE, PANELS = "line", {"16 by 16": (16, 16), "8 by 32": (8, 32), "4 by 64": (4, 64)}
GAPS, RING = "four panels with gaps", "ring of 128"
SCENES = {"Street": "simple_street_canyon", "Street with cars": "simple_street_canyon_with_cars"}
_DELAY_SPREAD = 30e-9
#: In metres. The street runs along the first axis.
_BASE_POSITION, _USER_CORNERS = [-40.0, 0.0, 8.0], ([-30, -7, 1.5], [20, 7, 1.5])
_NUM_USERS, _NUM_SYMBOLS, _NUM_BITS_PER_SYMBOL = 4, 4, 6


def positions(array: str) -> Any:
    """Of the antennas of the array with this name, or None for the paper's line."""
    if array == LINE:
        return None
    if array == RING:
        turns, spacing = 2 * np.pi * np.arange(128) / 128, speed_of_light / CARRIER_FREQUENCY / 2
        return spacing / turns[1] * np.stack([0 * turns, np.cos(turns), np.sin(turns)], 1)
    antenna = "single", "V", "omni", CARRIER_FREQUENCY
    if array == GAPS:  # Two by two panels, whose centres are 5.65 wavelengths apart.
        return as_array(PanelArray(8, 8, *antenna, 2, 2, 5.65, 5.65).ant_pos)
    return as_array(AntennaArray(*PANELS[array], *antenna).ant_pos)


def channel_model(
    distances: tuple[float, float] = NEAR, num_ant: int = NUM_ANT, **options: Any
) -> Any:
    """The paper's channel, unless ``options`` of `NearFieldChannel` add to it."""
    return sd.NearFieldChannel(num_ant, CARRIER_FREQUENCY, NUM_PATHS, *distances, **options)


def cdl_model(name: str) -> CDL:
    """Channels that are not a few specular paths, at the same array."""
    user, base = (
        AntennaArray(1, n, "single", "V", "omni", CARRIER_FREQUENCY) for n in (1, NUM_ANT)
    )
    return CDL(name, _DELAY_SPREAD, CARRIER_FREQUENCY, user, base, "uplink")


def combiner(num_pilots: int = NUM_PILOTS, num_ant: int = NUM_ANT) -> sd.HybridCombiner:
    """The paper's random combiner. The shipped refiner was trained with other seeds."""
    return sd.HybridCombiner(num_ant, NUM_RF_CHAINS, num_pilots, seed=0)


def generator(model: Any) -> Callable[[int], np.ndarray]:
    """Draws channels ``[count, num_ant, K]`` of unit power from a one-user channel model."""
    grid = ResourceGrid(1, NUM_SUBCARRIERS, SUBCARRIER_SPACING)
    generate = channel.GenerateOFDMChannel(model, grid, normalize_channel=True)

    def draw(count: int) -> np.ndarray:
        sizes = np.diff([*range(0, count, 16), count]).tolist()
        return np.concatenate([_of_one_user(generate(n)) for n in sizes])

    return draw


def draw_with_paths(model: Any, count: int) -> tuple[np.ndarray, Any]:
    """Such channels of the paper's model, and their paths."""
    paths = model.sample_paths(count)
    frequencies = channel.subcarrier_frequencies(NUM_SUBCARRIERS, SUBCARRIER_SPACING)
    h = channel.cir_to_ofdm_channel(frequencies, *model.impulse_response(paths), normalize=True)
    return _of_one_user(h), type(paths)(*(as_array(field)[:, 0] for field in paths))


def draw_places(count: int) -> np.ndarray:
    """Of users in the street."""
    return np.random.default_rng(draw_seed()).uniform(*_USER_CORNERS, (count, 3))


def traced_channels(scene_name: str, array: str, places: np.ndarray) -> tuple[np.ndarray, Any]:
    """Such channels in a scene of Sionna RT to an array across the street, and its array."""
    try:
        from sionna import rt
    except ImportError as error:
        raise ImportError(
            "Tracing needs Sionna RT, and a GPU or LLVM 19. Install sionna-rt, and without a GPU "
            f"set DRJIT_LIBLLVM_PATH to LLVM's library. The import said: {error}"
        ) from error
    scene = rt.load_scene(getattr(rt.scene, SCENES[scene_name]))
    scene.frequency = CARRIER_FREQUENCY
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")
        for rows, columns in ((1, 1), PANELS.get(array, (1, NUM_ANT)))
    )
    user = rt.Transmitter("user", [0, 0, 0])
    scene.add(user)
    scene.add(rt.Receiver("base", _BASE_POSITION))
    frequencies = as_array(channel.subcarrier_frequencies(NUM_SUBCARRIERS, SUBCARRIER_SPACING))
    solver, channels = rt.PathSolver(), []
    for position in places:
        user.position = position.tolist()
        paths = solver(scene, max_depth=3, samples_per_src=100_000, synthetic_array=False)
        h = paths.cfr(frequencies, normalize_delays=False, out_type="numpy")[0, :, 0, 0, 0]
        if h.any():  # No path leaves a place inside a car.
            channels.append(h / np.sqrt(np.mean(np.abs(h) ** 2)))
    return np.stack(channels), scene.rx_array


def _of_one_user(h: Tensor) -> np.ndarray:
    return as_array(nearfield.from_sionna(h))[:, 0, 0, 0, 0]


class MultiUserUplink:
    """Users send pilots in turn, then uncoded 64-QAM at once, to the same few RF chains.

    ``estimator(y, no)`` is None for perfect knowledge. ``snr_db`` is each user's at one antenna.
    """

    def __init__(self, combiner: sd.HybridCombiner, estimator: Any, num_subcarriers: int) -> None:
        self._combiner, self._estimator = combiner, estimator
        model = sd.NearFieldChannel(
            combiner.num_ant, CARRIER_FREQUENCY, NUM_PATHS, *NEAR, num_users=_NUM_USERS
        )
        pilot_grid = ResourceGrid(1, num_subcarriers, SUBCARRIER_SPACING)
        self._generate = channel.GenerateOFDMChannel(model, pilot_grid, normalize_channel=True)
        grid = ResourceGrid(_NUM_SYMBOLS, num_subcarriers, SUBCARRIER_SPACING, _NUM_USERS)
        self._shape = [_NUM_USERS, 1, _NUM_SYMBOLS * num_subcarriers * _NUM_BITS_PER_SYMBOL]
        self._source, self._mapper = BinarySource(), Mapper("qam", _NUM_BITS_PER_SYMBOL)
        self._grid_mapper, self._channel = ResourceGridMapper(grid), channel.ApplyOFDMChannel()
        self._equalizer = LMMSEEqualizer(grid, StreamManagement(np.ones((1, _NUM_USERS), int), 1))
        self._demapper = Demapper("maxlog", "qam", _NUM_BITS_PER_SYMBOL, hard_out=True)

    def __call__(self, batch_size: int, snr_db: float) -> tuple[Tensor, Tensor]:
        no = as_tensor(10 ** (-snr_db / 10))
        h = nearfield.from_sionna(self._generate(batch_size))
        h_hat, err_var = h, np.zeros(h.shape)
        if self._estimator is not None:
            h_hat, err_var = self._estimator(self._combiner(h, no), no)
        h, h_hat, err_var = (as_array(tensor) for tensor in (h, h_hat, err_var))

        beams = self._beams(h_hat)
        # At worst all of the error lies within the beams.
        err_var = err_var[..., : beams.shape[-2], :] * (h.shape[-2] / beams.shape[-2])
        h, h_hat, err_var = (
            nearfield.to_sionna(as_tensor(np.repeat(array, _NUM_SYMBOLS, axis=4)))
            for array in (beams @ h, beams @ h_hat, err_var)
        )
        bits = self._source([batch_size, *self._shape])
        y = self._channel(self._grid_mapper(self._mapper(bits)), h, no)
        return bits, self._demapper(*self._equalizer(y, h_hat, err_var, no))

    def _beams(self, h_hat: np.ndarray) -> np.ndarray:
        """Phase shifters along the strongest directions, followed by digital whitening."""
        covariance = np.sum(h_hat @ h_hat.conj().swapaxes(-1, -2), axis=2, keepdims=True)
        strongest = np.linalg.eigh(covariance)[1][..., -self._combiner.num_rf_chains :]
        return np.linalg.qr(np.exp(1j * np.angle(strongest)))[0].conj().swapaxes(-1, -2)
