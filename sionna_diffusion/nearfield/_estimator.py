"""What all estimator layers do before and after estimating."""

import math
from typing import Any, NamedTuple

import keras

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._layer import Block
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import flatten_batch, from_rows, nonzero, per_example
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._combiner import HybridCombiner, check_rows


class Batch(NamedTuple):
    """The linear model's measurements ``y`` at unit power, and their noise."""

    y: Split
    no: Tensor
    #: The power that was removed, and its root, which is NaN for a channel that is not finite.
    power: Tensor
    scale: Tensor
    #: The measurements as they came, with zeros for such a channel.
    given: Split


class Estimator(Block):
    """A layer ``(y, no) -> (h_hat, err_var)``, whose `_estimate` sees a tidy batch."""

    #: Version 2 has the antennas' positions.
    _FORMAT_VERSION = 2

    def _attach(self, combiner: HybridCombiner, array: Array) -> None:
        self._model, self._num_ant, self._array = combiner._model, combiner.num_ant, array
        self.carrier_frequency, self.positions = array.carrier_frequency, array.positions
        self._projection = Split.constant(self._model.projection, self._rdtype)

    def _config(self, **given: Any) -> dict[str, Any]:
        positions = None if self.positions is None else self.positions.tolist()
        return super()._config(**{"positions": positions} | given)

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        batch = self._prepare(y, no)
        h_hat, err_var = self._estimate(batch)
        err_var = ops.broadcast_to(err_var * batch.scale * batch.scale, ops.shape(h_hat.real))
        return from_rows(h_hat.scaled(batch.scale).joined(), y, 2), from_rows(err_var, y, 2)

    def compute_output_spec(self, y: Tensor, *args: object, **kwargs: object) -> Tensor:
        """A complex estimate and a real variance, with a row for each antenna."""
        shape = (*y.shape[:-2], self._num_ant, y.shape[-1])
        return keras.KerasTensor(shape, self._cdtype), keras.KerasTensor(shape, self._rdtype)

    def _prepare(self, y: Tensor, no: Tensor) -> Batch:
        check_rows("y", y, self._projection.shape[1])
        # A value that is not finite would stop the solves of the whole batch. It spoils its scale.
        rows = Split.of(flatten_batch(y, 2))
        is_finite = ops.all(
            ops.isfinite(rows.real) & ops.isfinite(rows.imag), (1, 2), keepdims=True
        )
        rows = rows.map(lambda x: ops.where(is_finite, x, ops.zeros_like(x)))
        white = self._projection.matmul(rows)
        power = nonzero(ops.stop_gradient(ops.mean(white.abs2(), (1, 2), keepdims=True)))
        scale = ops.where(is_finite, ops.sqrt(power), math.nan * power)
        no = per_example("no", no, y, 2) / power
        return Batch(white.scaled(ops.rsqrt(power)), no, power, scale, rows)

    def _estimate(self, batch: Batch) -> tuple[Split, Tensor]:
        """``[batch, num_ant, K]`` and its mean squared error ``[batch, 1, 1]``."""
        raise NotImplementedError

    def _first_stage(self, batch: Batch) -> tuple[Split, Tensor, Tensor]:
        """Those two, and the error as a refiner's network is told it."""
        h_hat, error = self._estimate(batch)
        return h_hat, error, error
