"""What runs before the refiner: one of our estimators, or a user's own."""

from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._learned import LearnedBlock
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import align, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.nearfield._array import Array
from sionna_diffusion.nearfield._combiner import check_combiner
from sionna_diffusion.nearfield._estimator import Batch, Estimator


def is_same_array(first: Array, second: Array) -> bool:
    """Whether their antennas lie alike, in wavelengths."""
    places = [array.centred / array.wavelength for array in (first, second)]
    return first.num_ant == second.num_ant and np.allclose(places[0], places[1], atol=1e-3)


class FirstStage:
    """Ours knows its ``combiner`` and its ``array``, and a user's own is told them."""

    def __init__(
        self, estimator: Any, combiner: Any, carrier_frequency: float | None, positions: Any
    ) -> None:
        self._estimator = estimator
        self.is_ours = isinstance(estimator, Estimator) and not isinstance(estimator, LearnedBlock)
        if self.is_ours:
            self.combiner, self.array = estimator.combiner, estimator._array
            frequency = carrier_frequency or estimator.carrier_frequency
            places = estimator.positions if positions is None else positions
            if not is_same_array(Array(self.array.num_ant, frequency, places), self.array):
                raise ValueError("positions are not the estimator's; give it the same positions.")
            if combiner is not None and not np.array_equal(
                check_combiner(combiner).matrix, self.combiner.matrix
            ):
                raise ValueError("combiner is not the estimator's; leave it out.")
            return
        if not callable(estimator) or combiner is None:
            raise ValueError(
                f"estimator is a {type(estimator).__name__}; use a PolarSOMP or an "
                "OffGridEstimator, or give your own (y, no) -> h_hat together with combiner."
            )
        if positions is not None and carrier_frequency is None:
            raise ValueError("positions are in metres, so give carrier_frequency too.")
        self.combiner = check_combiner(combiner)
        self.array = Array(combiner.num_ant, carrier_frequency or speed_of_light, positions)

    def __call__(self, batch: Batch, precision: str) -> tuple[Split, Tensor, Tensor]:
        """As `Estimator._first_stage`. An error that a user's stage does not report is 0."""
        dtype = batch.no.dtype
        if self.is_ours:
            own = self._estimator._rdtype
            batch = batch._replace(y=batch.y.map(ops.cast, own), no=ops.cast(batch.no, own))
            estimate, error, told = self._estimator._first_stage(batch)
            return estimate.map(ops.cast, dtype), ops.cast(error, dtype), ops.cast(told, dtype)
        # At the scale of the call, for which a learned covariance or a threshold may be made.
        result = self._estimator(batch.given.joined(), (batch.no * batch.power)[:, 0, 0])
        h_hat, err_var = result if isinstance(result, tuple | list) else (result, 0.0)
        h_hat = to_tensor("What estimator returned", h_hat, precision)
        shape = (batch.y.shape[0], self.array.num_ant, batch.y.shape[2])
        if tuple(h_hat.shape)[1:] != shape[1:] or h_hat.shape[0] not in (None, shape[0]):
            raise ValueError(f"estimator returned shape {tuple(h_hat.shape)}; it must be {shape}.")
        estimate = Split.of(h_hat).scaled(ops.rsqrt(batch.power))
        err_var = align("err_var", to_tensor("err_var", err_var, precision), h_hat)
        error = ops.mean(err_var + ops.zeros_like(estimate.real), (1, 2), keepdims=True)
        return estimate, error / batch.power, error / batch.power
