"""What a link hands a receiver, and undoing its flat gain, which loses nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_variance
from sionna_diffusion.core._tensors import abs2, align, as_complex, parts, to_tensor
from sionna_diffusion.core._types import Tensor

#: Noise variances are kept within this factor of the signal power, where gradients are finite.
SNR_LIMIT = 1e12
_OBSERVED = ("y", "h", "err_var")


def named_outputs(result: Any) -> dict[str, Any]:
    """What a link returned, under the names of a receiver's inputs."""
    if isinstance(result, Mapping):
        if "y" not in result or not set(result) <= {"no", *_OBSERVED}:
            raise ValueError(
                f"The link returned the keys {list(result)}; use 'y', and any of 'no', 'h' and "
                "'err_var'."
            )
        return dict(result)
    values = result if isinstance(result, tuple | list) else (result,)
    if not 1 <= len(values) <= len(_OBSERVED):
        raise ValueError(
            f"The link returned {len(values)} values; return y, (y, h) or (y, h, err_var)."
        )
    return dict(zip(_OBSERVED, values, strict=False))


def check_gains(x: np.ndarray, y: np.ndarray, h: np.ndarray) -> None:
    """Catches an equalizer's ``(x_hat, no_eff)`` taken for ``(y, h)``, a silent mistake."""
    if not y.any():
        return
    powers = np.abs(y).astype(float) ** 2
    weights = 1 / (1 + powers / np.median(powers[powers > 0]))

    def fitted(signal: np.ndarray) -> tuple[float, float]:
        """The gain from ``signal`` to ``y``, and the energy that it explains."""
        match, energy = abs(np.vdot(signal, weights * y)), np.vdot(signal, weights * signal).real
        return (match / energy, match**2 / energy) if energy else (0.0, 0.0)

    (gain, plain), (excess, faded) = fitted(x), fitted(h * x)
    # Behind a delay, y follows neither but by chance. An h that never changes shows by its size.
    is_clear = plain > 10 * np.mean(weights * powers)
    is_variance = not np.imag(h).any() and np.real(h).min() >= 0 and 0.7 < gain < 1.3 < excess / 2
    if is_clear and (plain > faded / 0.8 or is_variance):
        raise ValueError(
            "y follows x better than h * x, so h is not the gain in y. For a link that ends in "
            "an equalizer, return {'y': x_hat, 'no': no_eff}."
        )


def zero_force(
    y: Tensor, no: Tensor, h: Tensor, err_var: Tensor, power: Tensor
) -> tuple[Tensor, Tensor]:
    """``y / h`` and its noise variance, which broadcasts with it.

    An error of variance ``err_var`` in ``h`` counts as noise of ``err_var * power``, where
    ``power`` is that of the sent symbols. A symbol with no gain becomes an erasure.
    """
    no = align("no", no, y)
    if err_var is not None:
        no = no + align("err_var", err_var, y) * power
    if h is not None:
        h = align("h", h, y)
        gain = abs2(h)
        is_erased = ops.logical_or(gain * power * SNR_LIMIT <= no, gain < 1e-24)
        inverse = ops.cast(~is_erased, gain.dtype) / ops.where(is_erased, ops.ones_like(gain), gain)
        real, imag = parts(h)
        y = as_complex(y) * backend.make_complex(real * inverse, -imag * inverse)
        no = ops.where(is_erased, power * SNR_LIMIT, no * inverse)
    return as_complex(y), ops.maximum(no, power / SNR_LIMIT)


def zero_forced(
    precision: str, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None
) -> tuple[Tensor, Tensor]:
    """``y / h`` and each symbol's noise variance, from a user's inputs, at unit signal power."""
    y, no = to_tensor("y", y, precision), to_tensor("no", no, precision)
    h = None if h is None else to_tensor("h", h, precision)
    err_var = None if err_var is None else to_tensor("err_var", err_var, precision)
    for name, value in {"no": no, "err_var": err_var}.items():
        if value is not None and (known := backend.known_value(value)) is not None:
            check_variance(name, known)
    z, variance = zero_force(y, no, h, err_var, to_tensor("power", 1.0, precision))
    return z, ops.broadcast_to(variance, ops.shape(z))


def per_symbol(value: Tensor, y: Tensor) -> Tensor:
    """``value``, which broadcasts with ``y``, as a column with a row for each symbol."""
    return ops.reshape(ops.broadcast_to(value, ops.shape(y)), (-1, 1))


def in_rows(
    y: Tensor, no: Tensor, h: Tensor, err_var: Tensor, row: tuple[int, ...] = ()
) -> list[Tensor]:
    """The four as ``[count, *row]``, or as scalars, so that one graph serves any shape of ``y``."""

    def flattened(name: str, value: Tensor) -> Tensor:
        if value is None or not len(value.shape):
            return value
        value = align(name, value, y)
        if all(size == 1 for size in value.shape):
            return ops.reshape(value, ())
        return ops.reshape(ops.broadcast_to(value, ops.shape(y)), (-1, *row))

    return [ops.reshape(y, (-1, *row)), *map(flattened, ("no", "h", "err_var"), (no, h, err_var))]


def error_feature(error: Tensor) -> Tensor:
    """An MMSE error as a network's input: 0 at an SNR of 10 dB, and levelling off above 25 dB."""
    return ops.log(10 * error + 0.03) / 2
