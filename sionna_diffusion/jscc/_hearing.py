"""What a channel does to spread symbols, which a transmitter finds out by trying it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._random import preserved_generators, seed_sionna
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._despreading import Despreader
from sionna_diffusion.jscc._spreading import Spreading

#: Pictures, and the most tiles in each. A larger one varies no more than that.
_TRIALS, _TILES = 8, 384
_DEVIATIONS, _STEPS_A_DB = 2.5, 20


class Hearing(NamedTuple):
    """Symbols arrive times ``gain``, with a ``distortion`` that their ``no`` leaves out."""

    #: With that distortion. Nearly all pictures have at least this.
    snr_db: float
    gain: float = 1.0
    distortion: float = 0.0


def hear(
    equalized: Callable[[Tensor], tuple[Tensor, Tensor]], length: int, dtype: str, num_tiles: int
) -> Hearing:
    """Of a channel from one picture's packets to their MMSE estimates and errors.

    The draws are the same each time, so that the copies of a link agree.
    """
    shape, spreading = (_TRIALS, min(num_tiles, _TILES), length), Spreading(dtype)
    x = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
    packets = spreading.spread(Split.constant(x, dtype)).joined()
    with preserved_generators(), backend.no_gradients():
        seed_sionna(0)
        trials = [equalized(row[None]) for row in packets]
    pairs, error = (ops.reshape(ops.stack(t), (*shape, -1)) for t in zip(*trials, strict=True))
    state = Despreader(spreading, Split.from_pairs(pairs), error[..., 0])
    y = state.y.numpy()
    gain = max(np.vdot(x, y).real.item() / np.vdot(x, x).real.item(), 1e-3)
    noise = np.mean(np.abs(y - gain * x) ** 2, (1, 2))
    logs = np.log(gain**2 / (noise + 1e-12))
    # The code's own margin allows for the luck of the noise.
    deviation = np.sqrt(max(logs.var(ddof=1) - 1 / x[0].size, 0))
    snr_db = 10 / np.log(10) * (logs.mean() - _DEVIATIONS * deviation)
    distortion = max(float(noise.mean() - to_numpy(state.no).mean()), 0)
    return Hearing(round(_STEPS_A_DB * snr_db) / _STEPS_A_DB, gain, distortion)
