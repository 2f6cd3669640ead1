"""A resource grid and a channel model as a channel of symbols."""

import functools
import math
import types
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import SystemLevelChannel
from sionna.phy.ofdm import LSChannelEstimator, ResourceGridMapper

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._layer import Block
from sionna_diffusion.core._random import preserved_generators
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import nonzero, per_example, safe_sqrt, to_indices
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._estimation._estimator import DiffusionChannelEstimator
from sionna_diffusion.ofdm._grid import pilot_grid, rebuild, snapshot, used_subcarriers
from sionna_diffusion.ofdm._hardware import OFDMHardware, Stage

#: Of all antennas in the slots that are simulated at a time, which bounds the memory.
_ELEMENTS_AT_A_TIME, _SLOTS_AT_A_TIME = 2**20, 128


@functools.lru_cache(8)
def _interleaver(length: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which symbol each of ``size`` elements has, each symbol's element, and QPSK for the rest."""
    rng = np.random.RandomState(0)  # NumPy keeps its numbers the same in all versions.
    order = rng.permutation(size)
    return order, np.argsort(order)[:length], 1j ** (rng.randint(4, size=size - length) + 0.5)


class GridChannel(Block):
    """Sends any symbols over an OFDM resource grid and a Sionna channel model.

    It takes the place of Sionna's ``AWGN``. Each example's symbols are scattered over the data
    elements of as many slots as they need, and QPSK fills the rest, as other traffic would. Each
    slot has a draw of the channel model of its own. The receiver estimates the channel, and joins
    its antennas by maximum-ratio combining. It is differentiable if the hardware is.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``, with one stream
    channel_model : Sionna channel model
        From one antenna to one receiver with any antennas. A system-level model needs its topology.
    hardware, receiver_hardware : the layers of an `OFDMHardware`, for each end
        The transmitter radiates the same power with them as without.
    estimator : "ls", "learned", "perfect", or a layer ``(y, no) -> (h_hat, err_var)``
        Sionna's least squares with linear interpolation, the shipped `DiffusionChannelEstimator`,
        or the true channel, which does not include the hardware.
    normalize_channel : bool
        Give each slot a mean gain of 1 at each antenna, so that the SNR there is ``1 / no``.

    Attributes
    ----------
    data_share : float
        Of the elements that carry data or pilots. Multiply a bandwidth ratio by it to count pilots.

    Input
    -----
    x : [batch, ...] or [n], complex
    no : float, or aligned with the leading axes of ``x``
        Symbols with another ``no`` have other slots.

    Output
    ------
    y, h_hat : like ``x``, complex
        ``y`` is about ``h_hat * x`` in noise of variance ``no + err_var``.
    err_var : like ``x``, real

    Examples
    --------
    >>> from sionna.phy.channel.tr38901 import TDL
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    >>> channel = sd.GridChannel(ResourceGrid(14, 72, 30e3, **pilots), TDL("A", 100e-9, 3.5e9))
    >>> y, h_hat, err_var = channel(np.ones((2, 1000), complex), 1e-4)
    >>> bool(sd.evaluation.nmse(y, h_hat) < 1e-3), round(channel.data_share, 3)
    (True, 0.857)
    """

    def __init__(
        self,
        resource_grid: Any,
        channel_model: Any,
        hardware: Stage | Sequence[Stage] = (),
        *,
        receiver_hardware: Stage | Sequence[Stage] = (),
        estimator: Any = "ls",
        normalize_channel: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not callable(channel_model) or isinstance(channel_model, type):
            raise ValueError(f"channel_model is {channel_model!r:.60}; use a Sionna channel model.")
        sizes = snapshot(resource_grid)
        grid = rebuild(sizes, self.precision) if sizes is resource_grid else resource_grid
        is_data = _checked_data(sizes)
        self.normalize_channel = check_choice("normalize_channel", normalize_channel, (False, True))
        on_grid = functools.partial(OFDMHardware, sizes, precision=self.precision)
        self._hardware = on_grid(hardware, keep_power=True)
        self._receiver_hardware = on_grid(receiver_hardware)
        own = {"precision": grid.precision}
        # Out of Keras's sight, which would adopt a Sionna block on PyTorch.
        self._held = types.SimpleNamespace(
            given={"channel_model": channel_model, "estimator": estimator},
            grid=grid,
            mapper=ResourceGridMapper(grid, **own),
            generate=GenerateOFDMChannel(channel_model, grid, normalize_channel, **own),
            apply=ApplyOFDMChannel(**own),
            estimate=_checked_estimator(estimator, grid, is_data),
        )
        self._chunk_size = self._checked_chunk_size(channel_model)
        self.data_share, self._num_data = float(is_data.mean()), int(is_data.sum())
        symbols, carriers = np.nonzero(is_data)
        self._in_used = to_indices(np.flatnonzero(is_data))
        self._in_grid = to_indices(symbols * grid.fft_size + used_subcarriers(sizes)[carriers])

    def call(self, x: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._send(x, no)

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, ...]:
        """Each is shaped like ``x``."""
        dtypes = self._cdtype, self._cdtype, self._rdtype
        return tuple(keras.KerasTensor(x.shape, dtype) for dtype in dtypes)

    def get_config(self) -> dict[str, Any]:
        """Refuses, since Sionna's channel models have no config."""
        raise ValueError(
            "A GridChannel cannot be saved, since its channel model cannot. Save "
            "link.with_channel(None), and give the loaded link its channel the same way."
        )

    def _references(self) -> dict[str, Any]:
        ends = {"hardware": self._hardware, "receiver_hardware": self._receiver_hardware}
        return self._held.given | {name: list(end.layers) for name, end in ends.items()}

    def _config_of_copy(self) -> dict[str, Any]:
        grid = snapshot(self._held.grid)
        return self._config(resource_grid=grid, **dict.fromkeys(self._references()))

    def _checked_chunk_size(self, model: Any) -> int:
        with preserved_generators():
            batch, num_rx, *_, num_tx, num_tx_ant, _, _ = shape = self._held.generate(1).shape
        if (num_rx, num_tx, num_tx_ant) != (1, 1, 1):
            raise ValueError(
                f"channel_model has {num_tx} transmitters with {num_tx_ant} antennas each and "
                f"{num_rx} receivers, but the grid has one stream. Use one transmit antenna and "
                "one receiver; with a base station's array, that takes direction='uplink'."
            )
        if isinstance(model, SystemLevelChannel):  # Its topology sets the size of each draw.
            return batch
        return min(math.ceil(_ELEMENTS_AT_A_TIME / math.prod(shape[1:])), _SLOTS_AT_A_TIME)

    @backend.untraced
    def _send(self, x: Tensor, no: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        varying = [axis for axis, size in enumerate(no.shape) if size != 1]
        rank = max(len(x.shape) - max(varying, default=0) - 1, 1)
        length = math.prod(x.shape[-rank:]) if len(x.shape) else 0
        if not length:
            raise ValueError(f"x has shape {tuple(x.shape)}; give each example some symbols.")
        num_slots = math.ceil(length / self._num_data)
        order, places, filler = _interleaver(length, num_slots * self._num_data)
        no = ops.reshape(
            ops.tile(ops.reshape(per_example("no", no, x, rank), (-1, 1)), (1, num_slots)), (-1,)
        )
        rows, fill = (
            Split.of(x).map(ops.reshape, (-1, length)),
            Split.constant(filler, self._rdtype),
        )
        zeros = ops.zeros_like(rows.real[:, :1])
        rows = Split.concatenate([rows, fill + Split(zeros, zeros)], 1)
        slots = rows.map(backend.take, to_indices(order), 1).map(ops.reshape, (-1, self._num_data))
        found = backend.map_chunks(
            self._slots, [slots.pairs(), no], self._chunk_size, is_random=True
        )
        found = backend.take(ops.reshape(found, (-1, len(order), 4)), to_indices(places), 1)
        real, imag, gain, err_var = ops.unstack(ops.reshape(found, (*ops.shape(x), 4)), axis=-1)
        return Split(real, imag).joined(), Split(gain, 0 * gain).joined(), err_var

    def _slots(self, pairs: Tensor, no: Tensor) -> Tensor:
        """For each data element the two parts of ``y``, its gain, and that gain's error."""
        held, count = self._held, ops.shape(pairs)[0]
        sent = self._hardware(held.mapper(Split.from_pairs(pairs[:, None, None]).joined()))
        h = held.generate(count)
        while isinstance(count, int) and h.shape[0] < count:
            h = ops.concatenate([h, held.generate(count)])
        h = h[:count]
        y = self._receiver_hardware(held.apply(sent, h, no))

        def at_data(name: str, value: Tensor, indices: Tensor) -> Split:
            parts, size = Split.of(self._convert(name, value)), math.prod(value.shape[-2:])
            return parts.map(ops.reshape, (-1, y.shape[2], size)).map(backend.take, indices, 2)

        if held.estimate is None:
            h_hat = at_data("h", h, self._in_grid)
            err_var = 0 * h_hat.real
        else:
            # Only hardware makes the pilots depend on the data.
            has_hardware = self._hardware.layers or self._receiver_hardware.layers
            estimate, err_var = held.estimate(y if has_hardware else ops.stop_gradient(y), no)
            h_hat = at_data("h", estimate, self._in_used)
            err_var = ops.broadcast_to(err_var, ops.shape(estimate))
            err_var = at_data("error", err_var, self._in_used).real
        powers = h_hat.abs2()
        total = ops.sum(powers, 1)
        combined = (
            at_data("y", y, self._in_grid).dot(h_hat, 1)[:, 0].scaled(ops.rsqrt(nonzero(total)))
        )
        err_var = ops.sum(powers * err_var, 1) / nonzero(total)
        return ops.stack([combined.real, combined.imag, safe_sqrt(total), err_var], -1)


def _checked_data(grid: dict[str, Any]) -> np.ndarray:
    """Where a snapshot has data, ``[symbols, used subcarriers]``."""
    is_data = pilot_grid(grid)[1]
    if len(is_data) != 1:
        raise ValueError(f"resource_grid has {len(is_data)} streams; use a grid with one.")
    if not is_data.any():
        raise ValueError("resource_grid has no data elements, since pilots and guards fill it.")
    return is_data[0]


def _checked_estimator(estimator: Any, grid: Any, is_data: np.ndarray) -> Any:
    """A function ``(y, no)``, or None for the true channel."""
    if callable(estimator) and not isinstance(estimator, type):
        return estimator
    if check_choice("estimator", estimator, ("ls", "learned", "perfect")) == "perfect":
        return None
    if is_data.all():
        raise ValueError("resource_grid has no pilots; give it some, or use estimator='perfect'.")
    if estimator == "ls":
        return LSChannelEstimator(grid, "lin", precision=grid.precision)
    options = {"resource_grid": grid, "array": None, "precision": grid.precision}
    return DiffusionChannelEstimator.from_pretrained("umi-4x4", **options)
