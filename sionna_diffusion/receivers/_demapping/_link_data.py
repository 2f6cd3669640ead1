"""Training data for a demapper, from a link that can be run or from recordings."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_data, check_integer, check_variance
from sionna_diffusion.core._constellation import nearest_points
from sionna_diffusion.core._fading import check_gains, named_outputs
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import aligned_shape, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.receivers._demapping._sionna_inputs import line_up

_MIN_CALLS = 32


class LinkData(NamedTuple):
    """Flat arrays with an entry for each symbol: what was sent, and the demapper's inputs."""

    indices: np.ndarray
    y: np.ndarray
    no: np.ndarray
    h: np.ndarray
    err_var: np.ndarray


def observe(indices: np.ndarray, y: Any, no: Any, h: Any = None, err_var: Any = None) -> LinkData:
    """What arrived for ``indices``, checked and flattened."""
    y = check_data("y", y)
    if y.shape != indices.shape:
        raise ValueError(
            f"y has shape {y.shape} and x has shape {indices.shape}; there must be one received "
            "value for each sent symbol."
        )

    def spread(name: str, array: np.ndarray) -> np.ndarray:
        if name != "h":
            check_variance(name, array)
        array = array.reshape(aligned_shape(name, array.shape, y.shape))
        return np.broadcast_to(array, y.shape).astype("complex64" if name == "h" else "float32")

    given = {"no": no, "h": 1.0 if h is None else h, "err_var": 0.0 if err_var is None else err_var}
    no, h, err_var = line_up(y, *map(check_data, given, given.values()))
    arrays = indices, y.astype("complex64"), spread("no", no), spread("h", h)
    return LinkData(*(array.ravel() for array in (*arrays, spread("err_var", err_var))))


class LinkSampler:
    """A user's ``link(x, no)``, with the shape and precision of the ``x`` that it takes."""

    def __init__(
        self, function: Callable[[Tensor, Tensor], Any], shape: Sequence[int], precision: str
    ) -> None:
        if not callable(function):
            kind = type(function).__name__
            raise ValueError(f"link is a {kind}; use a function link(x, no) -> y.")
        self._function, self._precision = function, precision
        self.shape = tuple(check_integer("Each entry of shape", n) for n in np.atleast_1d(shape))

    def sample(
        self,
        points: np.ndarray,
        probabilities: np.ndarray,
        snr_db: tuple[float, float],
        num_symbols: int,
    ) -> LinkData:
        """Sends about ``num_symbols`` random symbols, each call of the link at another SNR."""
        num_calls = check_integer("num_symbols", num_symbols) // math.prod(self.shape)
        rng, power = np.random.default_rng(draw_seed()), probabilities @ np.abs(points) ** 2
        data = join(
            self._send(points, rng.choice(len(points), self.shape, p=probabilities), no)
            for no in power * 10 ** (-np.linspace(*snr_db, max(num_calls, _MIN_CALLS)) / 10)
        )
        _check_signal(points, data)
        return data

    def send_all(self, points: np.ndarray, indices: np.ndarray, no: float) -> LinkData:
        """Sends ``points[indices]``; the last call is filled up with the first symbols."""
        num_calls = -(-len(indices) // math.prod(self.shape))
        calls = np.resize(indices, (num_calls, *self.shape))
        data = join(self._send(points, call, no) for call in calls)
        return LinkData(*(column[: len(indices)] for column in data))

    def _send(self, points: np.ndarray, indices: np.ndarray, no: float) -> LinkData:
        x = to_tensor("x", points[indices], self._precision)
        with backend.no_gradients():
            result = self._function(x, to_tensor("no", no, self._precision))
        return observe(indices.astype(np.int32), **{"no": no} | named_outputs(result))


def join(pieces: Iterable[LinkData]) -> LinkData:
    """The pieces, one after another."""
    return LinkData(*map(np.concatenate, zip(*pieces, strict=True)))


def from_recordings(
    points: np.ndarray, x: np.ndarray, y: Any, no: Any, h: Any, err_var: Any
) -> LinkData:
    """Recorded pairs, whose ``x`` must be points of the constellation."""
    indices, distances = nearest_points(points, x)
    if not _are_points(points, distances):
        raise ValueError(
            f"x holds {x.flat[np.argmax(distances)]:.4g}, which is no point of the constellation. "
            + _advice_on_sent(points, x, check_data("y", y))
        )
    data = observe(indices, y, no, h, err_var)
    _check_signal(points, data)
    return data


def _are_points(points: np.ndarray, distances: np.ndarray) -> bool:
    return bool(np.max(distances) <= 0.01 * np.abs(points).max())


def _advice_on_sent(points: np.ndarray, x: np.ndarray, y: np.ndarray) -> str:
    """What to do about an ``x`` that is off the constellation."""
    scale = np.abs(x).max() / np.abs(points).max()
    if scale > 0 and _are_points(points, nearest_points(points, x / scale)[1]):
        return f"It is the constellation times {scale:.6g}; divide x by that."
    if _are_points(points, nearest_points(points, y)[1]):
        return "But y lies on it. Give the sent symbols first, and the received ones second."
    return "Give the symbols as Sionna's Mapper makes them, before any distortion."


def _check_signal(points: np.ndarray, data: LinkData) -> None:
    if not data.y.any():
        raise ValueError("y is zero throughout; the link passes no signal.")
    check_gains(points[data.indices], data.y, data.h)
