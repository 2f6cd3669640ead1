"""5G's Gold sequence (TS 38.211, 5.2.1) and CRCs (TS 38.212, 5.1)."""

import numpy as np
from scipy.signal import max_len_seq

_OFFSET = 1600
#: The exponents of each generator polynomial.
CRC16, CRC24B = (16, 12, 5, 0), (24, 23, 6, 5, 1, 0)
CRC24A = (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0)


def gold_signs(c_init: int, length: int) -> np.ndarray:
    """``1 - 2 c(n)``. Sionna's generator would take seconds for a wide slot."""

    def register(state: int, taps: list[int]) -> np.ndarray:
        bits = (state >> np.arange(31)) & 1
        return max_len_seq(31, bits, _OFFSET + length, taps)[0][_OFFSET:] if state else 0 * bits[0]

    return 1 - 2 * (register(1, [3]) ^ register(c_init, [3, 2, 1])).astype(np.int8)


def remainders(generator: tuple[int, ...], count: int) -> np.ndarray:
    """``[degree, count]``: the coefficients of ``x^i`` modulo the generator, for each ``i``."""
    polynomial, values = sum(1 << exponent for exponent in generator), [1]
    for _ in range(count - 1):
        value = values[-1] << 1
        values.append(value ^ polynomial if value >> generator[0] else value)
    return (np.array(values) >> np.arange(generator[0])[:, None]) & 1
