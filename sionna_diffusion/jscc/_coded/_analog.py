"""The remainders that are sent as analog values, with powers by water-filling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sionna_diffusion.jscc._coded._slices import REMAINDERS

#: A gain and a water level are sent as whole numbers, in these steps.
CODE_BITS, _CODES_AN_OCTAVE = 12, 128


class Powers(NamedTuple):
    """A remainder of variance ``v`` has the power ``gain^2 (sqrt(v) - water)``. Both are codes."""

    gain: int
    water: int

    def amplitudes(self) -> np.ndarray:
        """What a remainder of each rank is multiplied by."""
        gain, water = (2 ** ((code - 2 ** (CODE_BITS - 1)) / _CODES_AN_OCTAVE) for code in self)
        variances = np.maximum(REMAINDERS, REMAINDERS[1])
        return gain * np.sqrt(np.maximum(np.sqrt(variances) - water, 1e-9) / variances)


def _code(value: float) -> int:
    code = np.ceil(_CODES_AN_OCTAVE * np.log2(max(value, 1e-30))) + 2 ** (CODE_BITS - 1)
    return int(np.clip(code, 0, 2**CODE_BITS - 1))


def largest(ranks: np.ndarray, count: int) -> np.ndarray:
    """The flat places of a slice's ``count`` remainders with the largest variances."""
    return np.argsort(~ranks.ravel(), kind="stable")[:count]


def allocate(
    remainders: Sequence[np.ndarray],
    ranks: Sequence[np.ndarray],
    size: int,
    energy: float,
    noise: float,
) -> tuple[np.ndarray, list[int], Powers]:
    """At most ``size`` real values of this ``energy``, how many each slice has, and their law."""
    found = np.stack([np.bincount(r.ravel(), minlength=len(REMAINDERS)) for r in ranks], 1)[:0:-1]
    found = np.diff(np.minimum(np.cumsum(found), size), prepend=0).reshape(found.shape)
    deviations, counts = np.sqrt(REMAINDERS[:0:-1]), found.sum(1)
    waters = noise * np.cumsum(counts * deviations) / (energy + noise * np.cumsum(counts) + 1e-12)
    is_sent = np.logical_and.accumulate(deviations > 1.02 * waters)
    counts = (is_sent @ found).tolist()
    powers = Powers(_code(1), _code(waters[is_sent].max(initial=0)))
    chosen = [
        (r.ravel()[i], x.ravel()[i])
        for x, r, i in zip(remainders, ranks, map(largest, ranks, counts), strict=True)
    ]
    rank, values = map(np.concatenate, zip(*chosen, strict=True))
    unit = np.square(powers.amplitudes()[rank] * values).sum()
    powers = powers._replace(gain=_code(np.sqrt(energy / (unit + 1e-30))))
    return powers.amplitudes()[rank] * values, counts, powers


def estimate(
    y: np.ndarray, ranks: np.ndarray, powers: Powers, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The MMSE estimates of remainders of these ``ranks`` from ``y``, and their variances."""
    amplitudes = powers.amplitudes()
    variances = REMAINDERS * noise / (amplitudes**2 * REMAINDERS + noise)
    return (variances * amplitudes / noise)[ranks] * y, variances[ranks]
