"""The spherical-wave channel model, and the way between its layout and Sionna's."""

import math
from typing import Any, NamedTuple

from scipy.constants import speed_of_light
from sionna.phy.channel import ChannelModel

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice, check_integer, check_number
from sionna_diffusion.core._isolation import isolated, isolated_class
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import REAL_DTYPES, as_complex, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array, unit_vector


class Paths(NamedTuple):
    """Holds the gain, angle, distance and delay of each path, with paths along the last axis.

    The gain is that at the array's centre. Angles are in degrees, distances in metres, and delays
    in seconds.
    """

    gain: Tensor
    angle_deg: Tensor
    distance: Tensor
    delay: Tensor


class Paths3D(NamedTuple):
    """Holds the fields of `Paths` and each path's elevation, for an array with ``positions``.

    The angle is the azimuth, from x towards y, and the elevation rises towards z.
    """

    gain: Tensor
    angle_deg: Tensor
    distance: Tensor
    delay: Tensor
    elevation_deg: Tensor


@isolated_class
class NearFieldChannel(ChannelModel):
    """Models spherical waves from single-antenna users to an array of any shape.

    It implements equations (1) and (2) of "Near-Field Channel Estimation for XL-MIMO: A Deep
    Generative Model Guided by Side Information", as a Sionna channel model. Each path has a complex
    normal gain, uniform angles and distance, and the delay of that distance. The mean gain is 1,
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
    max_angle_deg, max_elevation_deg : float
        The azimuth from broadside, and the elevation, each to either side. By default the
        elevation reaches 30 degrees, and is 0 on a horizontal line.
    positions : [num_ant, 3], Sionna ``PanelArray`` or Sionna RT ``AntennaArray``, optional
        In metres. As in Sionna, a panel lies in the y-z plane and faces x. The array's centre is
        the mean of the positions. The default is a line along y at half-wavelength spacing.
    beam_squint : bool
        Give each antenna its own delay, as its distance calls for. Steering vectors then change
        across the band. The paper leaves this out.
    amplitude_variation : bool, optional
        Give each antenna its own amplitude, likewise. The default follows ``beam_squint``.
    partial_probability : float
        The chance that a path reaches only part of the array: a quarter to three quarters of
        it, from either end of its longer side. The power that misses the other antennas is lost.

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
        positions: Any = None,
        max_elevation_deg: float | None = None,
        amplitude_variation: bool | None = None,
    ) -> None:
        # `isolated_class` has made ``device`` Sionna's default for this call.
        super().__init__(precision=precision and check_choice("precision", precision, REAL_DTYPES))
        self._array = array = Array(num_ant, carrier_frequency, positions)
        self.num_ant, self.carrier_frequency = array.num_ant, array.carrier_frequency
        self.positions = array.positions
        self.num_paths = check_integer("num_paths", num_paths)
        self.min_distance = check_number("min_distance", min_distance, array.aperture / 2)
        self.max_distance = check_number("max_distance", max_distance, self.min_distance)
        self.num_users = check_integer("num_users", num_users)
        widest, highest = (90, 0) if positions is None else (180, 90)
        self.max_angle_deg = check_number("max_angle_deg", max_angle_deg, 0, widest)
        if max_elevation_deg is None:
            max_elevation_deg = 0 if array.rank == 1 and abs(array.axes[0, 2]) < 1e-3 else 30
        self.max_elevation_deg = check_number("max_elevation_deg", max_elevation_deg, 0, highest)
        self.beam_squint = check_choice("beam_squint", beam_squint, (False, True))
        varies = beam_squint if amplitude_variation is None else amplitude_variation
        self.amplitude_variation = check_choice("amplitude_variation", varies, (False, True))
        self.partial_probability = check_number("partial_probability", partial_probability, 0, 1)
        self._offsets = to_tensor("offsets", array.centred.T[..., None, None], self.precision)
        shares = (array.ranks + 0.5) / self.num_ant
        self._shares = to_tensor("shares", shares, self.precision)

    def __call__(
        self, batch_size: int, num_time_steps: int = 1, sampling_frequency: float | None = None
    ) -> tuple[Tensor, Tensor]:
        paths = self.sample_paths(batch_size)
        visibility = self._sample_visibility(paths.distance) if self.partial_probability else None
        return self.impulse_response(paths, num_time_steps, visibility=visibility)

    def sample_paths(self, batch_size: int) -> Any:
        """Draws `Paths`, or `Paths3D` with ``positions``, as ``[batch_size, users, paths]``."""
        if not ops.is_tensor(batch_size):
            batch_size = check_integer("batch_size", batch_size, low=0)
        like = ops.zeros((batch_size, self.num_users, self.num_paths), REAL_DTYPES[self.precision])
        gain = Split(backend.normal_like(like), backend.normal_like(like))
        angle_deg = self.max_angle_deg * (2 * backend.uniform_like(like) - 1)
        spread = self.max_distance - self.min_distance
        distance = self.min_distance + spread * backend.uniform_like(like)
        gain = gain.scaled(math.sqrt(0.5 / self.num_paths))
        paths = Paths(gain.joined(), angle_deg, distance, distance / speed_of_light)
        if self.positions is None:
            return paths
        return Paths3D(*paths, self.max_elevation_deg * (2 * backend.uniform_like(like) - 1))

    def impulse_response(
        self, paths: Paths | Paths3D, num_time_steps: int = 1, *, visibility: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """Turns ``paths`` ``[batch_size, users, paths]`` into Sionna's ``(a, tau)``.

        It is differentiable. ``visibility`` ``[batch_size, users, paths, num_ant]`` scales each
        path at each antenna: 1 where it arrives and 0 where it is blocked. By default all arrive
        everywhere.
        """
        names = Paths._fields if len(paths) == len(Paths._fields) else Paths3D._fields
        fields = [to_tensor(*item, self.precision) for item in zip(names, paths, strict=True)]
        shapes = [tuple(field.shape) for field in fields]
        if len(shapes[0]) != 3 or len(set(shapes)) > 1:
            raise ValueError(
                f"paths has the shapes {shapes}; use [batch_size, users, paths] for all."
            )
        gain, angle_deg, distance, delay, *rest = (field[:, None] for field in fields)
        direction = unit_vector(angle_deg, rest[0] if rest else ops.zeros_like(angle_deg), ops)
        place = [*direction, 1 / distance], ops.unstack(self._offsets)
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
        if self.amplitude_variation:
            a = a.scaled(self._array.amplitudes(*place))
        if self.beam_squint:
            delay = (delay - phases / (2 * math.pi * self.carrier_frequency))[:, None, :, :, None]
        a = a[:, None, :, :, None, :, None]
        return a.scaled(ops.ones((num_time_steps,), phases.dtype)).joined(), delay

    def _sample_visibility(self, like: Tensor) -> Tensor:
        chance, share, side = (backend.uniform_like(like)[..., None] for _ in range(3))
        is_reached = ops.where(side < 0.5, self._shares, 1 - self._shares) < 0.25 + share / 2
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
