"""Training data for a detector: slots of known symbols, sent through a user's link."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._checks import check_data, check_integer, check_variance
from sionna_diffusion.core._constellation import Alphabet
from sionna_diffusion.core._path_loss import behind_path_loss
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.ofdm._detection._cells import Cells

Link = Callable[[Tensor, Tensor], Any]

_MIN_CALLS = 32
_MAX_BYTES = 8e9


@dataclasses.dataclass
class SentSlots:
    """One call of the link: the index of each sent point, and a detector's inputs."""

    indices: np.ndarray
    y: np.ndarray
    h_hat: np.ndarray
    err_var: np.ndarray
    no: float

    def inputs(self) -> list[Tensor]:
        """``y``, ``h_hat``, ``err_var`` and ``no`` as tensors."""
        return [
            to_tensor("input", v, "single") for v in (self.y, self.h_hat, self.err_var, self.no)
        ]


def send_slots(
    link: Link,
    cells: Cells,
    alphabet: Alphabet,
    snr_db: tuple[float, float],
    num_symbols: int,
    batch_size: int | None,
) -> list[SentSlots]:
    """Sends about ``num_symbols`` random symbols, each call of the link at another SNR."""
    if not callable(link):
        raise ValueError(
            f"link is a {type(link).__name__}; use a function link(x, no) -> (y, h_hat, err_var)."
        )
    layout = cells.layout
    num_slots = check_integer("num_symbols", num_symbols) / (layout.num_streams * layout.num_data)
    if batch_size is None:
        batch_size = int(np.clip(round(num_slots / _MIN_CALLS), 1, 256))
    num_calls = max(round(num_slots / check_integer("batch_size", batch_size)), _MIN_CALLS)
    points, probabilities = alphabet.to_numpy()
    rng, calls = np.random.default_rng(draw_seed()), []
    shape = batch_size, layout.grid["num_tx"], layout.grid["num_streams_per_tx"], layout.num_data
    for no in 10 ** (-np.linspace(*snr_db, num_calls) / 10):
        indices = rng.choice(len(points), shape, p=probabilities)
        with backend.no_gradients():
            result = link(to_tensor("x", points[indices], layout.precision), layout.constant(no))
        y, h_hat, err_var = _checked(result, cells, batch_size)
        if (size := num_calls * (y.nbytes + h_hat.nbytes + err_var.nbytes)) > _MAX_BYTES:
            raise ValueError(
                f"The link's outputs would take {size / 1e9:.0f} GB, and the limit is "
                f"{_MAX_BYTES / 1e9:.0f} GB. Lower num_symbols and batch_size, or train with "
                "fewer antennas."
            )
        _check_noise(y, no)
        calls.append(
            SentSlots(indices.reshape(batch_size, layout.num_streams, -1), y, h_hat, err_var, no)
        )
    return calls


def snr_at_receiver(calls: list[SentSlots], snr_db: tuple[float, float]) -> tuple[float, float]:
    """The range of ``snr_db``, behind the link's path loss if it has one."""
    # The quietest calls have the best estimates.
    quiet = calls[-len(calls) // 4 :]
    amplitudes = np.array([np.sqrt(np.mean(np.abs(call.h_hat) ** 2)) for call in quiet])
    return behind_path_loss(snr_db, amplitudes, np.array([call.err_var.mean() for call in quiet]))


def _check_noise(y: np.ndarray, no: float) -> None:
    """A link that scales its noise with a path loss would have the detector told a wrong one."""
    power = float(np.mean(np.abs(y) ** 2))
    if power < no / 10:
        raise ValueError(
            f"The link's y has a power of {power:.3g}, far less than its noise of no={no:.3g}. If "
            "the link has a path loss, divide y and h_hat by that amplitude and err_var by its "
            "square. The fitted detector then works at any scale."
        )


def _checked(result: Any, cells: Cells, batch_size: int) -> list[np.ndarray]:
    if not isinstance(result, tuple | list) or len(result) != 3:
        is_sequence = isinstance(result, tuple | list)
        found = f"{len(result)} values" if is_sequence else f"one {type(result).__name__}"
        raise ValueError(f"The link returned {found}; it must return (y, h_hat, err_var).")
    names = "The link's y", "The link's h_hat", "The link's err_var"
    y, h_hat, err_var = map(check_data, names, result)
    cells.check(y, h_hat, check_variance(names[2], err_var))
    if y.shape[:-4] != (batch_size,):
        raise ValueError(
            f"The link got a batch of {batch_size} slots and returned y of shape {y.shape}. Take "
            "the batch size from x, or give yours as batch_size."
        )
    for name, value in zip(names, (y, h_hat), strict=False):
        if not value.any():
            raise ValueError(f"{name} is zero throughout; the link passes no signal.")
    return [y.astype(np.complex64), h_hat.astype(np.complex64), err_var.astype(np.float32)]
