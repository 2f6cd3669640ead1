"""An amplifier with memory, fitted to measurements."""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from sionna_diffusion.core._alignment import describe_lag
from sionna_diffusion.core._backend import ops, settings
from sionna_diffusion.core._checks import check_data, check_integer, check_number, check_positive
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._tensors import abs2, from_pairs, safe_sqrt, to_pairs
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.core._warnings import warn
from sionna_diffusion.hardware._recordings import Rows, check_recordings, find_lags, overlaps

_MAX_COEFFICIENTS = 2048
_ROWS_AT_A_TIME = 8192
#: Shares of the output power: a model that leaves more is a poor one, and less is rounding.
_MOST_LEFT, _ROUNDING = 0.25, 1e-10


@register
class MemoryPolynomialAmplifier(Block):
    """An amplifier whose output depends on neighbouring samples.

    ``y[n] = sum over k, m of coefficients[k, m] * u[n + lookahead - m] * |u[n + lookahead - m]|^k``
    along the last axis, with ``u = x / max_amplitude`` and zeros beyond both ends. A polynomial
    says nothing outside the range it was fitted on, so ``|u|`` is limited to 1.

    Parameters
    ----------
    coefficients : [order, num_taps], complex
    lookahead : int
        Number of taps that act on future samples.
    max_amplitude : float, optional
        The input amplitude at which the model saturates. None means ``u = x`` with no limit.

    Input
    -----
    x : [..., n], complex
        It must have the sample rate and the power of the measurements that the model was fitted to.

    Output
    ------
    y : [..., n], complex

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(0, 0.5, (5000, 2)) @ [1, 1j]
    >>> y = sd.RappAmplifier(backoff_db=3.0)(x)
    >>> amplifier = sd.MemoryPolynomialAmplifier.from_measurements(x, y)
    >>> bool(sd.evaluation.nmse(y, amplifier(x)) < 1e-4)
    True
    """

    def __init__(
        self,
        coefficients: Any,
        lookahead: int = 0,
        max_amplitude: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.coefficients = check_data("coefficients", coefficients).astype(np.complex128)
        if self.coefficients.ndim != 2:
            raise ValueError(
                f"coefficients has shape {self.coefficients.shape}; use [order, num_taps]."
            )
        order, num_taps = self.coefficients.shape
        self.lookahead = check_integer("lookahead", lookahead, 0, num_taps - 1)
        self.max_amplitude = (
            None if max_amplitude is None else check_positive("max_amplitude", max_amplitude)
        )
        # The complex filters as one real convolution: [tap, power and part, part].
        taps = self.coefficients.T[::-1]
        kernel = np.array([[taps.real, taps.imag], [-taps.imag, taps.real]]).transpose(2, 3, 0, 1)
        self._kernel = ops.convert_to_tensor(kernel.reshape(num_taps, 2 * order, 2), self._rdtype)
        self._order = order

    @classmethod
    def from_measurements(
        cls,
        x: Tensor,
        y: Tensor,
        order: int = 7,
        memory: int = 12,
        *,
        lookahead: int | None = None,
        linear_memory: int | None = None,
        ridge: float = 1e-6,
        normalize: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Fits an amplifier to its measured input and output, by regularised least squares.

        Parameters
        ----------
        x, y : [..., n], complex
            Input and output. Each row is one recording. A delay between them that the taps do not
            reach is removed, with a warning. So are the recorder's DC offsets, without one.
        order : int
            Highest power of the input, odd and even powers alike.
        memory : int
            Taps of the nonlinear terms: delays of 0 to ``memory - 1`` samples.
        lookahead : int, optional
            Further taps ahead of time, which absorb a fractional misalignment. The default is
            3, or fewer for a short memory.
        linear_memory : int, optional
            Taps of the linear term. Reflections outlast the nonlinear memory, so by default it
            reaches three times as far back.
        ridge : float
            Penalty on the coefficients, relative to the input power. It bounds the gain at
            frequencies that the measurement did not excite.
        normalize : bool
            Rescale the model so that unit input power drives it as hard as the measurement did,
            and gives unit output power. Otherwise it works in the measurement's units.
        """
        order = check_integer("order", order, 1, 15)
        memory = check_integer("memory", memory, 1, _MAX_COEFFICIENTS)
        lookahead = min(3, memory - 1) if lookahead is None else lookahead
        lookahead = check_integer("lookahead", lookahead, 0, _MAX_COEFFICIENTS)
        linear_memory = 3 * memory - 2 if linear_memory is None else linear_memory
        linear_memory = check_integer("linear_memory", linear_memory, memory, 3 * _MAX_COEFFICIENTS)
        is_fitted = np.ones((order, lookahead + linear_memory), bool)
        is_fitted[1:, lookahead + memory :] = False
        count = int(is_fitted.sum())
        if count > _MAX_COEFFICIENTS:
            raise ValueError(
                f"order and memory give {count} coefficients; the limit is {_MAX_COEFFICIENTS}."
            )
        x, y = check_recordings(x, y, count, is_fitted.shape[1])

        ridge = check_number("ridge", ridge, low=0)
        x, coefficients, offset = _fit(x, y, is_fitted, lookahead, ridge)
        peak = float(np.abs(x).max())
        if normalize:
            into, out = (math.sqrt(np.mean(np.abs(signal) ** 2)) for signal in (x, y - offset))
            peak, coefficients = peak / into, coefficients / out
        return cls(coefficients, lookahead, peak, **kwargs)

    def call(self, x: Tensor) -> Tensor:
        shape = ops.shape(x)
        pairs = ops.reshape(to_pairs(x), (-1, shape[-1] if shape else 1, 2))
        amplitude = ops.expand_dims(safe_sqrt(abs2(from_pairs(pairs))), -1)
        if self.max_amplitude is not None:
            is_inside = amplitude < self.max_amplitude
            reference = ops.where(
                is_inside, ops.ones_like(amplitude) * self.max_amplitude, amplitude
            )
            pairs, amplitude = pairs / reference, amplitude / reference
        terms = [pairs]
        for _ in range(self._order - 1):
            terms.append(terms[-1] * amplitude)
        (num_taps, width, _), num_rows = self._kernel.shape, ops.shape(pairs)[0]
        past, future = (
            ops.zeros((num_rows, count, width), self._rdtype)
            for count in (num_taps - 1 - self.lookahead, self.lookahead)
        )
        padded = ops.concatenate([past, ops.concatenate(terms, axis=-1), future], axis=1)
        convolve = functools.partial(ops.conv, data_format="channels_last")
        y = settings.unrounded(convolve, padded, self._kernel, is_convolution=True)
        return ops.reshape(from_pairs(y), shape)

    def get_config(self) -> dict[str, Any]:
        """The constructor's arguments, with each coefficient as a pair of reals."""
        pairs = np.stack([self.coefficients.real, self.coefficients.imag], -1)
        return self._config(coefficients=pairs.tolist())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The layer that ``get_config`` described."""
        coefficients = np.array(config["coefficients"]) @ [1, 1j]
        return super().from_config(config | {"coefficients": coefficients})


class _Fit(NamedTuple):
    coefficients: np.ndarray
    #: The constant in the output, and the share of the other power that the model will leave.
    offset: complex
    left: float


def _fit(
    x: np.ndarray, y: np.ndarray, is_fitted: np.ndarray, lookahead: int, ridge: float
) -> tuple[np.ndarray, np.ndarray, complex]:
    """The input as the amplifier got it, the coefficients for that over its peak, and y's offset.

    The recordings are aligned, and the input's mean is removed, only if that fits far better.
    """

    def fitted(inputs: np.ndarray, lags: np.ndarray) -> _Fit:
        rows = overlaps(inputs / np.abs(inputs).max(), y, lags)
        return _least_squares(rows, is_fitted, lookahead, ridge)

    found, memory = find_lags(x, y), int(is_fitted[-1].sum()) - lookahead
    lags = 0 * found
    fit = fitted(x, lags)
    is_far = np.any((found < -lookahead) | (found >= memory))
    if is_far and (aligned := fitted(x, found)).left < fit.left / 2:
        fit, lags = aligned, found
        warn(
            f"x and y are not aligned: {describe_lag(int(max(lags, key=abs)), 'sample')}. "
            "They were aligned for the fit, so the model does not have that delay."
        )
    centred = x - x.mean()
    has_mean = abs(x.mean()) ** 2 > 9 * x.var() / x.size > 0
    if has_mean and (other := fitted(centred, lags)).left < fit.left / 2:
        fit, x = other, centred
    if fit.left > _MOST_LEFT:
        raise ValueError(
            f"The model explains only {1 - fit.left:.0%} of the power of y. x and y must be "
            "aligned in time, at one sample rate, with no frequency offset and the signal above "
            "the noise."
        )
    return x, fit.coefficients, fit.offset


def _least_squares(rows: Rows, is_fitted: np.ndarray, lookahead: int, ridge: float) -> _Fit:
    """Coefficients shaped like ``is_fitted``. Only samples whose taps were all recorded count."""
    order, num_taps = is_fitted.shape
    count, energy, num_samples = int(is_fitted.sum()) + 1, 0.0, 0
    gram, correlation = np.zeros((count, count), complex), np.zeros(count, complex)
    for inputs, outputs in rows:
        for start in range(0, len(inputs) - num_taps + 1, _ROWS_AT_A_TIME):
            piece = inputs[start : start + _ROWS_AT_A_TIME + num_taps - 1, None]
            terms = piece * np.abs(piece) ** np.arange(order)
            windows = np.lib.stride_tricks.sliding_window_view(terms, num_taps, axis=0)
            basis = np.c_[windows[..., ::-1][:, is_fitted], np.ones(len(windows))]
            first = start + num_taps - 1 - lookahead
            wanted = outputs[first : first + len(basis)]
            gram += basis.conj().T @ basis
            correlation += basis.conj().T @ wanted
            energy, num_samples = energy + np.vdot(wanted, wanted).real, num_samples + len(basis)
    penalty = ridge * gram[0, 0].real * np.diag(np.arange(count) < count - 1)
    solution = np.linalg.lstsq(gram + penalty, correlation, rcond=None)[0]
    coefficients = np.zeros(is_fitted.shape, complex)
    coefficients[is_fitted] = solution[:-1]
    varying = energy - abs(correlation[-1]) ** 2 / max(num_samples, 1)
    if num_samples < count - 1 or varying <= 0:
        return _Fit(coefficients, solution[-1], 1.0)
    left = (energy - np.vdot(solution, 2 * correlation - gram @ solution).real) / varying
    # Each coefficient explains one sample by chance.
    left *= num_samples / max(num_samples - count, 1)
    return _Fit(coefficients, solution[-1], float(np.clip(left, _ROUNDING, 1)))
