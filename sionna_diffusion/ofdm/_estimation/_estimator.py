"""The channel estimator for Sionna's resource grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
from sionna.phy.ofdm import LSChannelEstimator

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import (
    check_choice,
    check_integer,
    check_integers,
    check_number,
    check_snr_range,
)
from sionna_diffusion.core._layer import register
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import (
    flatten_batch,
    nonzero,
    per_example,
    to_indices,
    to_tensor,
)
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._samplers import SAMPLERS, check_sampler
from sionna_diffusion.diffusion._training import check_training
from sionna_diffusion.ofdm._estimation._beams import array_of, check_array
from sionna_diffusion.ofdm._estimation._fit import Setup, fit_network
from sionna_diffusion.ofdm._estimation._mismatch import Mismatch
from sionna_diffusion.ofdm._estimation._network import NUM_POOLS, PriorNetwork
from sionna_diffusion.ofdm._estimation._plan import Plan
from sionna_diffusion.ofdm._estimation._posterior import draw_deviation
from sionna_diffusion.ofdm._estimation._residual import Residual
from sionna_diffusion.ofdm._estimation._rounds import in_chunks
from sionna_diffusion.ofdm._estimation._soft import SoftPlan
from sionna_diffusion.ofdm._grid import check_axes, pilot_grid, rebuild, snapshot
from sionna_diffusion.ofdm._live_pilots import LivePilots

#: The highest and lowest noise level of a sampler, where a lone path's estimate has noise 1.
_LEVELS = (100.0, 0.03)
_NUM_SAMPLER_STEPS = 40
_CHECKED_SLOTS = 4


@register
class DiffusionChannelEstimator(LearnedBlock):
    """Replaces Sionna's ``LSChannelEstimator``, and infers each link's statistics from its pilots.

    From a first estimate, a small network predicts the channel's variance for each beam, delay and
    pattern of change over time. The exact estimate of a Gaussian channel with those variances is
    then computed, and the two steps repeat. The default returns this posterior mean, and runs no
    reverse diffusion. Until it is trained, it equals ``LSChannelEstimator(resource_grid,
    interpolation_type, interpolator)``.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``
        With any pilots. Streams may share them, as 5G's CDM groups do. The layer follows later
        changes of ``pilot_pattern.pilots``.
    interpolation_type : "nn", "lin" or "lin_time_avg"
    interpolator : Sionna ``BaseChannelInterpolator``, optional
        This and ``interpolation_type`` are used only until the layer is trained. An interpolator is
        not saved.
    array : Sionna ``AntennaArray`` or ``PanelArray``, or (rows, columns[, polarizations])
        The receiver's antennas, at most 256. By default, any number of them in a line.
    sampler : "mean", "ddpm" or "ddim"
        The last two draw from the posterior, with up to twice the squared error of the mean.
    num_steps : int, optional
        Steps of ``"ddpm"`` and ``"ddim"``, each an exact solve; by default 40.
    max_doppler : float
        The Doppler shift in Hz that is assumed where the pilots lie in one OFDM symbol, or in
        adjacent ones, and the slot shows no faster change.
    num_rounds, num_blocks, num_channels : int
        How often the two steps repeat, the number of network blocks in each round, and the
        network's width, which is a multiple of 4.

    Input
    -----
    y : [..., num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex, at any scale
    no : float, or aligned with the axes of ``y`` up to ``num_rx_ant``
    x : [..., num_tx, num_streams_per_tx, num_ofdm_symbols, fft_size], optional keyword
        The sent grid, as from ``ResourceGridMapper``. Its pilots replace the resource grid's, whose
        places, powers and cover codes they must have, as those of another 5G slot do.
    x_var : real, broadcastable to ``x``, optional keyword
        With it, the data of ``x`` serve as pilots too. They are means with this variance, such as
        a decoder's extrinsic soft symbols. It is ignored at the pilots.

    Output
    ------
    h_hat : [..., num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols, \
num_effective_subcarriers], complex
    err_var : the same shape, real
        It includes any power beyond ``no`` in the slot that the channel does not explain.

    Examples
    --------
    >>> from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper
    >>> pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    >>> grid = ResourceGrid(14, 48, 15e3, **pilots)
    >>> estimator = sd.DiffusionChannelEstimator.from_pretrained("umi-4x4", resource_grid=grid)
    >>> x = ResourceGridMapper(grid)(keras.ops.ones((1, 1, 1, 576), "complex64"))
    >>> h_hat, err_var = estimator(keras.ops.tile(x, (1, 1, 16, 1, 1)), 0.1)
    >>> bool(sd.evaluation.nmse(np.ones(h_hat.shape), h_hat) < 1e-3)
    True
    """

    _UNTRAINED = "it gives the LS estimate until you call fit_channels, or use from_pretrained."

    def __init__(
        self,
        resource_grid: Any,
        interpolation_type: str = "nn",
        interpolator: Any = None,
        *,
        array: Any = None,
        sampler: str = "mean",
        num_steps: int | None = None,
        max_doppler: float = 10.0,
        num_rounds: int = 2,
        num_blocks: int = 2,
        num_channels: int = 24,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        kinds = "nn", "lin", "lin_time_avg"
        self.interpolation_type = check_choice("interpolation_type", interpolation_type, kinds)
        self.array = check_array(array)
        self.sampler, self.num_steps = check_sampler(sampler, num_steps)
        self.max_doppler = check_number("max_doppler", max_doppler, 0)
        self.num_rounds = check_integer("num_rounds", num_rounds, 1, 8)
        self.num_blocks = check_integer("num_blocks", num_blocks, 1, 8)
        self.num_channels = check_integer("num_channels", num_channels, NUM_POOLS, 256)
        if self.num_channels % NUM_POOLS:
            raise ValueError(f"num_channels is {num_channels}; use a multiple of {NUM_POOLS}.")
        self._live = LivePilots(resource_grid, self.precision)
        self._plan = Plan(self._live.first, self.max_doppler, self.precision)
        self._untrained = _LeastSquares(self._plan, interpolation_type, interpolator)
        sizes = self.num_channels, self.num_blocks, self.num_rounds
        self._network = PriorNetwork(Weights(self), *sizes)
        levels = np.geomspace(*_LEVELS, self.num_steps or _NUM_SAMPLER_STEPS)
        self._sigmas = to_tensor("sigmas", np.append(levels, 0), self.precision)
        self._mean = backend.as_graph(self._at_unit_noise, 3)
        pilots = self._plan.pilots
        self._soft = SoftPlan(pilots.num_symbols, pilots.used, self.precision)
        self._residual, self._mismatch = Residual(pilots, self.precision), Mismatch(pilots)
        self._places = to_indices(np.concatenate([pilots.places, self._residual.places]))
        self._used = to_indices(pilots.used)
        self._is_data = to_tensor("is_data", pilot_grid(pilots.grid)[1], self.precision)

    def with_sampler(self, sampler: str, num_steps: int | None = None) -> Self:
        """Returns a copy with the same weights and another sampler."""
        grid = self._live.source
        return self._copy(resource_grid=grid, sampler=sampler, num_steps=num_steps, name=None)

    def with_resource_grid(self, resource_grid: Any) -> Self:
        """Returns a copy with the same weights for another grid, or for other pilots."""
        return self._copy(resource_grid=resource_grid, name=None)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with a snapshot of the grid."""
        return self._config(resource_grid=self._live.snapshot(), interpolator=None)

    def compute_output_spec(self, y: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """The estimate and its error, for each pair of antenna and stream."""
        shape = (*y.shape[:-2], *self._link_shape())
        return keras.KerasTensor(shape, self._cdtype), keras.KerasTensor(shape, self._rdtype)

    def fit_channels(
        self,
        channels: Any,
        snr_db: Any = (-10.0, 30.0),
        *,
        setups: Sequence[tuple[Any, Any, Any]] = (),
        num_examples: int = 1024,
        num_steps: int = 1000,
        batch_size: int | Sequence[int] | None = None,
        learning_rate: float = 1e-2,
        **options: Any,
    ) -> History:
        """Trains from scratch on these channels, by simulating pilots on them.

        Parameters
        ----------
        channels : Sionna ``ChannelModel``, array, or callable ``(count) -> array``
            Arrays are ``[..., num_rx_ant, num_ofdm_symbols, num_subcarriers]``, with or without
            the nulled subcarriers, or have Sionna's seven axes. Each link is scaled to unit power.
            A system-level model keeps its topology; to vary it, set a new one in a callable.
        snr_db : (float, float)
            Range of a link's mean power over ``no``.
        setups : sequence of ``(resource_grid, array, channels)``
            Other grids and arrays to learn as well. Each step takes a batch from every one.
        num_examples : int
            Links to draw from each model or callable before training; at most 16 GiB of them.
        batch_size : int, or one for this layer's grid and one for each setup
            Slots in a step. By default, as many as hold about eight links.
        num_steps, learning_rate, options
            As for `DiffusionReceiver.fit_source`. The history is returned as there.
        """
        snr_range, count = check_snr_range(snr_db), check_integer("num_examples", num_examples)
        check_training(num_steps, learning_rate, options)
        twin = self._untrained_twin()
        if not all(isinstance(setup, tuple | list) and len(setup) == 3 for setup in setups):
            raise ValueError("setups must hold triples of (resource_grid, array, channels).")
        sources = [(twin._plan, self.array, channels)] + [
            (Plan(snapshot(grid), self.max_doppler, "single"), check_array(array), source)
            for grid, array, source in setups
        ]
        if batch_size is None:
            batch_size = [math.ceil(8 / len(plan.pilots.streams)) for plan, _, _ in sources]
        elif np.ndim(batch_size) == 0:
            batch_size = [check_integer("batch_size", batch_size)] * len(sources)
        sizes = check_integers("batch_size", batch_size, count=len(sources))
        cached = [Setup(*source, count, options.get("verbose", True)) for source in sources]
        options |= {"num_steps": num_steps, "learning_rate": learning_rate}
        history = fit_network(twin, twin._network, cached, sizes, snr_range, **options)
        self.set_weights(twin.get_weights())
        self._record_training(1.0, snr_range)
        return history

    def call(
        self, y: Tensor, no: Tensor, *, x: Tensor = None, x_var: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        pilots = self._plan.pilots
        sizes = {"num_ofdm_symbols": pilots.num_symbols, "fft_size": pilots.size}
        check_axes("y", y, {"num_rx": None, "num_rx_ant": None} | sizes)
        num_ant = y.shape[-3]
        array_of(self.array, num_ant, "y")
        no = ops.reshape(per_example("no", no, y, 2), (-1, num_ant, 1))
        rows, (x, x_var) = Split.of(flatten_batch(y, 3)), self._sent(y, x, x_var)
        if x is None and (turns := self._live.turns()) is not None:
            rows = rows * turns.conj()

        def trained() -> tuple[Tensor, Tensor]:
            flat = rows.map(ops.reshape, (-1, num_ant, pilots.num_symbols * pilots.size))
            if x_var is None:
                flat = flat.map(backend.take, self._places, -1)
                self._check_pilots(flat, x)
            if self.sampler == "mean":
                return self._estimate(flat, no, x, x_var)
            return backend.call_with_loops(self._estimate, flat, no, x, x_var)

        def untrained() -> tuple[Tensor, Tensor]:
            self._warn_if_untrained()
            outputs = self._untrained(rows.joined(), no)
            return tuple(ops.reshape(z, (-1, num_ant, *self._is_data.shape)) for z in outputs)

        is_trained = self.trained_snr_db is not None
        outputs = backend.once_set(is_trained, self._training_record[0], trained, untrained)
        shape = (*ops.shape(y)[:-2], *self._link_shape())
        return ops.reshape(outputs[0], shape), ops.reshape(outputs[1], shape)

    def _sent(self, y: Tensor, x: Tensor, x_var: Tensor) -> tuple[Split | None, Tensor]:
        """``x`` and ``x_var`` for each receiver, as ``[batch, streams, symbols, subcarriers]``."""
        if x is None and x_var is None:
            return None, None
        if (
            x is None
            or self.trained_snr_db is None
            or (x_var is not None and self.sampler != "mean")
        ):
            raise ValueError(
                "x needs a trained estimator, and x_var needs x and sampler='mean'. Load one with "
                "from_pretrained, and give the sent grid as x."
            )
        pilots, x = self._plan.pilots, to_tensor("x", x, self.precision)
        names = "num_tx", "num_streams_per_tx", "num_ofdm_symbols", "fft_size"
        check_axes("x", x, {name: pilots.grid[name] for name in names})

        def rows(grid: Tensor) -> Tensor:
            grid = backend.take(ops.broadcast_to(grid, ops.shape(x)), self._used, -1)
            shape = (*ops.shape(y)[:-3], *grid.shape[-4:])
            grid = ops.broadcast_to(ops.expand_dims(grid, -5), shape)
            return ops.reshape(grid, (-1, *self._is_data.shape))

        if x_var is not None:
            x_var = rows(self._convert("err_var", x_var)) * self._is_data
        return Split.of(x).map(rows), x_var

    def _references(self) -> dict[str, Any]:
        return {"resource_grid": self._live.source}

    def _check_pilots(self, y: Split, sent: Split | None) -> None:
        if backend.is_eager():
            pilots, first = self._plan.pilots, np.s_[:_CHECKED_SLOTS]
            values = (
                pilots.values[None] if sent is None else self._plan.at_pilots(sent[first]).numpy()
            )
            self._mismatch(
                np.nan_to_num(y[first].numpy(), posinf=0, neginf=0).astype(complex), values
            )

    def _link_shape(self) -> tuple[int, ...]:
        pilots = self._plan.pilots
        return (*pilots.stream_shape, pilots.num_symbols, len(pilots.used))

    def _estimate(
        self, y: Split, no: Tensor, x: Split | None, x_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From ``[batch, num_rx_ant, count]``: the pilot elements, or with ``x_var`` all."""
        # A value that is not finite would stop the factorizations of the whole batch.
        is_finite = ops.isfinite(y.real) & ops.isfinite(y.imag)
        y = y.map(lambda z: ops.where(is_finite, z, ops.zeros_like(z)))
        needed = is_finite[..., : len(self._plan.pilots.places) if x_var is None else None]
        is_lost = ~ops.all(needed, (1, 2))
        size = ops.abs(y.real) + ops.abs(y.imag) + ops.sqrt(ops.stop_gradient(no))
        size = backend.peak(backend.peak(size, 2), 1)
        scale = nonzero(size)
        y, no = y.scaled(1 / scale), no / scale / scale
        signal = (
            ops.mean(y[..., : len(self._plan.pilots.places)].abs2() - no, (1, 2), keepdims=True)
            / self._plan.pilots.power
        )
        self._warn_outside_training(no / (ops.relu(signal) + 1e-20))
        deviation = ops.sqrt(no + 1e-12)
        y = y.scaled(1 / deviation)
        estimate = self._mean if self.sampler == "mean" else self._at_unit_noise
        h, error = estimate(y, x, x_var)
        deviation = deviation * ops.cast(ops.where(is_lost, math.nan, 1.0), no.dtype)[:, None, None]
        h = h.scaled((deviation * scale)[..., None, None])
        return h.joined(), error * ops.square((deviation * size)[..., None, None])

    def _at_unit_noise(self, y: Split, x: Split | None, x_var: Tensor) -> tuple[Split, Tensor]:
        array, drawn = array_of(self.array, y.shape[1], "y"), None
        if self.sampler != "mean":
            drawn = functools.partial(draw_deviation, SAMPLERS[self.sampler], self._sigmas)
        first, last = (functools.partial(in_chunks, self._network, array, d) for d in (None, drawn))
        sent = None if x is None else self._plan.at_pilots(x)
        if x is None or x_var is None:
            count = len(self._plan.pilots.places)
            h, error = self._plan(y[..., :count], first, last, sent)
            return h, self._residual(y[..., count:], h, error)
        y = y.map(ops.reshape, (-1, y.shape[1], x.shape[2], self._plan.pilots.size))
        y = y.map(backend.take, self._used, -1)
        h, _ = self._plan(self._plan.at_pilots(y), first, last, sent)
        return self._soft.with_symbols(y, x, x_var, h, last)


class _LeastSquares:
    """Sionna's estimator, built at its first use, since a wide grid takes it seconds."""

    def __init__(self, plan: Plan, interpolation_type: str, interpolator: Any) -> None:
        self._plan, self._options = plan, (interpolation_type, interpolator)
        self._estimator: Any = None

    @backend.untraced
    def _build(self) -> None:
        with backend.outside_graphs():
            grid = rebuild(self._plan.pilots.grid, self._plan.precision)
            self._estimator = LSChannelEstimator(
                grid, *self._options, precision=self._plan.precision
            )

    def __call__(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        if self._estimator is None:
            self._build()
        h_hat, err_var = self._estimator(y[:, None], no[:, None, :, 0])
        return h_hat, ops.broadcast_to(err_var, ops.shape(h_hat))
