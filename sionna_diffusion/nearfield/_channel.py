"""The spherical-wave channel model, and the way between its layout and Sionna's."""

import math
from typing import NamedTuple

from scipy.constants import speed_of_light
from sionna.phy.channel import ChannelModel

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number
from sionna_diffusion.core._isolation import isolated, isolated_class
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, as_complex, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array


class Paths(NamedTuple):
    """Holds the gain, angle, distance and delay of each path, with paths along the last axis.

    The gain is that at the array's centre. Angles are in degrees, distances in metres, and delays
    in seconds.
    """

    gain: Tensor
    angle_deg: Tensor
    distance: Tensor
    delay: Tensor


@isolated_class
class NearFieldChannel(ChannelModel):
    """Models spherical waves from single-antenna users to a half-wavelength linear array.

    It implements equations (1) and (2) of "Near-Field Channel Estimation for XL-MIMO: A Deep
    Generative Model Guided by Side Information", as a Sionna channel model. Each path has a complex
    normal gain, a uniform angle and distance, and the delay of that distance. The mean gain is 1,
    and the channel is constant in time. The paper scales each draw to gain 1, as Sionna's
    ``normalize_channel=True`` does.

    Parameters
    ----------
    num_ant : int
    carrier_frequency : float
    num_paths : int
    min_distance, max_distance : float
        From the array's centre; at least half its aperture.
    num_users : int
    max_angle_deg : float
        From broadside, to either side.
    beam_squint : bool
        Give each antenna its own delay and amplitude, as its distance calls for. Steering vectors
        then change across the band. The paper leaves this out.
    partial_probability : float
        The chance that a path reaches only part of the array: a quarter to three quarters of
        it, from either end. The power that misses the other antennas is lost.

    Input
    -----
    batch_size, num_time_steps : int
    sampling_frequency : float
        Not used.

    Output
    ------
    a : [batch_size, 1, num_ant, num_users, 1, num_paths, num_time_steps], complex
    tau : [batch_size, 1, num_users, num_paths]
        With ``beam_squint`` it is [batch_size, 1, num_ant, num_users, 1, num_paths].

    Examples
    --------
    >>> from sionna.phy.channel import GenerateOFDMChannel
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> model = sd.NearFieldChannel(256, 28e9, 6, 15, 25, num_users=2)
    >>> h_freq = GenerateOFDMChannel(model, ResourceGrid(1, 64, 390e3))(3)
    >>> tuple(sd.nearfield.from_sionna(h_freq).shape)
    (3, 1, 2, 1, 1, 256, 64)
    """

    def __init__(
        self,
        num_ant: int,
        carrier_frequency: float,
        num_paths: int,
        min_distance: float,
        max_distance: float,
        *,
        num_users: int = 1,
        max_angle_deg: float = 60.0,
        precision: str | None = None,
        device: str | None = None,
        beam_squint: bool = False,
        partial_probability: float = 0.0,
    ) -> None:
        # `isolated_class` has made ``device`` Sionna's default for this call.
        super().__init__(precision=precision and check_choice("precision", precision, REAL_DTYPES))
        self._array = Array(num_ant, carrier_frequency)
        self.num_ant, self.carrier_frequency = self._array.num_ant, self._array.carrier_frequency
        self.num_paths = check_integer("num_paths", num_paths)
        self.min_distance = check_number("min_distance", min_distance, self._array.aperture / 2)
        self.max_distance = check_number("max_distance", max_distance, self.min_distance)
        self.num_users = check_integer("num_users", num_users)
        self.max_angle_deg = check_number("max_angle_deg", max_angle_deg, 0, 90)
        self.beam_squint = check_choice("beam_squint", beam_squint, (False, True))
        self.partial_probability = check_number("partial_probability", partial_probability, 0, 1)
        self._offsets = to_tensor("offsets", self._array.offsets[:, None, None], self.precision)

    def __call__(
        self, batch_size: int, num_time_steps: int = 1, sampling_frequency: float | None = None
    ) -> tuple[Tensor, Tensor]:
        paths = self.sample_paths(batch_size)
        visibility = self._sample_visibility(paths.distance) if self.partial_probability else None
        return self.impulse_response(paths, num_time_steps, visibility=visibility)

    def sample_paths(self, batch_size: int) -> Paths:
        """Draws random `Paths`, each field of shape ``[batch_size, num_users, num_paths]``."""
        if not ops.is_tensor(batch_size):
            batch_size = check_integer("batch_size", batch_size, low=0)
        like = ops.zeros((batch_size, self.num_users, self.num_paths), REAL_DTYPES[self.precision])
        gain = Split(backend.normal_like(like), backend.normal_like(like))
        angle_deg = self.max_angle_deg * (2 * backend.uniform_like(like) - 1)
        spread = self.max_distance - self.min_distance
        distance = self.min_distance + spread * backend.uniform_like(like)
        gain = gain.scaled(math.sqrt(0.5 / self.num_paths))
        return Paths(gain.joined(), angle_deg, distance, distance / speed_of_light)

    def impulse_response(
        self, paths: Paths, num_time_steps: int = 1, *, visibility: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """Turns ``paths`` ``[batch_size, users, paths]`` into Sionna's ``(a, tau)``.

        It is differentiable. ``visibility`` ``[batch_size, users, paths, num_ant]`` scales each
        path at each antenna: 1 where it arrives and 0 where it is blocked. By default all arrive
        everywhere.
        """
        fields = [
            to_tensor(*item, self.precision) for item in zip(Paths._fields, paths, strict=True)
        ]
        shapes = [tuple(field.shape) for field in fields]
        if len(shapes[0]) != 3 or len(set(shapes)) > 1:
            raise ValueError(
                f"paths has the shapes {shapes}; use [batch_size, users, paths] for all."
            )
        gain, angle_deg, distance, delay = (field[:, None] for field in fields)
        place = ops.sin(angle_deg * (math.pi / 180)), 1 / distance, self._offsets
        phases = self._array.phases(*place)
        a = Split.of(as_complex(gain)) * Split.from_angle(phases)
        if visibility is not None:
            visibility = to_tensor("visibility", visibility, self.precision)
            if tuple(visibility.shape)[1:] != (*shapes[0][1:], self.num_ant):
                raise ValueError(
                    f"visibility has shape {tuple(visibility.shape)}; use "
                    f"{(*shapes[0], self.num_ant)}, that of the paths and then the antennas."
                )
            a = a.scaled(ops.transpose(visibility, (0, 3, 1, 2)))
        if self.beam_squint:
            a = a.scaled(self._array.amplitudes(*place))
            delay = (delay - phases / (2 * math.pi * self.carrier_frequency))[:, None, :, :, None]
        a = a[:, None, :, :, None, :, None]
        return a.scaled(ops.ones((num_time_steps,), phases.dtype)).joined(), delay

    def _sample_visibility(self, like: Tensor) -> Tensor:
        chance, share, side = (backend.uniform_like(like)[..., None] for _ in range(3))
        places = self._offsets[:, 0, 0] / self._array.aperture
        is_reached = 0.5 + ops.where(side < 0.5, places, -places) < 0.25 + share / 2
        return ops.cast(ops.logical_or(chance >= self.partial_probability, is_reached), like.dtype)


def _move_axis(name: str, h: Tensor, source: int, destination: int) -> Tensor:
    h = ops.convert_to_tensor(h)
    if len(h.shape) != 7:
        raise ValueError(f"{name} has shape {tuple(h.shape)}; Sionna's channels have 7 axes.")
    axes = list(range(7))
    axes.insert(destination, axes.pop(source))
    return ops.transpose(h, axes)


@isolated
def from_sionna(h_freq: Tensor) -> Tensor:
    """Reorders Sionna's frequency response so that it ends in ``[num_ant, num_subcarriers]``.

    ``[batch, rx, rx_ant, tx, tx_ant, symbols, subcarriers]`` becomes
    ``[batch, rx, tx, tx_ant, symbols, rx_ant, subcarriers]``, a batch of channels to estimate.
    """
    return _move_axis("h_freq", h_freq, 2, 5)


@isolated
def to_sionna(h: Tensor) -> Tensor:
    """Undoes `from_sionna`, so that Sionna's blocks can take an estimate or its ``err_var``."""
    return _move_axis("h", h, 5, 2)
