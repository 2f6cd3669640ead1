"""What all estimator layers do before and after estimating."""

import math

import keras

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._layer import Block
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import flatten_batch, from_rows, nonzero, per_example
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._combiner import HybridCombiner, check_rows


class Estimator(Block):
    """A layer ``(y, no) -> (h_hat, err_var)``, whose `_estimate` sees a tidy batch."""

    def _attach(self, combiner: HybridCombiner) -> None:
        self._model, self._num_ant = combiner._model, combiner.num_ant
        self._projection = Split.constant(self._model.projection, self._rdtype)

    def call(self, y: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        white, no, scale = self._prepare(y, no)
        h_hat, err_var = self._estimate(white, no)
        err_var = ops.broadcast_to(err_var * scale * scale, ops.shape(h_hat.real))
        return from_rows(h_hat.scaled(scale).joined(), y, 2), from_rows(err_var, y, 2)

    def compute_output_spec(self, y: Tensor, *args: object, **kwargs: object) -> Tensor:
        """A complex estimate and a real variance, with a row for each antenna."""
        shape = (*y.shape[:-2], self._num_ant, y.shape[-1])
        return keras.KerasTensor(shape, self._cdtype), keras.KerasTensor(shape, self._rdtype)

    def _prepare(self, y: Tensor, no: Tensor) -> tuple[Split, Tensor, Tensor]:
        """The linear model's measurements at unit power, their noise, and the scale removed."""
        check_rows("y", y, self._projection.shape[1])
        # A value that is not finite would stop the solves of the whole batch. It spoils its scale.
        rows = Split.of(flatten_batch(y, 2))
        is_finite = ops.all(
            ops.isfinite(rows.real) & ops.isfinite(rows.imag), (1, 2), keepdims=True
        )
        white = self._projection.matmul(
            rows.map(lambda x: ops.where(is_finite, x, ops.zeros_like(x)))
        )
        power = nonzero(ops.stop_gradient(ops.mean(white.abs2(), (1, 2), keepdims=True)))
        scale = ops.where(is_finite, ops.sqrt(power), math.nan * power)
        return white.scaled(ops.rsqrt(power)), per_example("no", no, y, 2) / power, scale

    def _estimate(self, y: Split, no: Tensor) -> tuple[Split, Tensor]:
        """``[batch, num_ant, K]`` and its mean squared error ``[batch, 1, 1]``."""
        raise NotImplementedError

    def _first_stage(self, y: Split, no: Tensor) -> tuple[Split, Tensor, Tensor]:
        """Those two, and the error as a refiner's network is told it."""
        h_hat, error = self._estimate(y, no)
        return h_hat, error, error
