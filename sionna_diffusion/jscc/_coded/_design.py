"""How a picture is sent at a given SNR. Both ends derive this, so it is not signalled."""

import math
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._checks import check_number
from sionna_diffusion.jscc._modem import DB_PER_DECADE, MAX_BLOCK_SYMBOLS, Mode

LOWEST_SNR_DB, HIGHEST_SNR_DB = -3, 25
#: Bits a symbol, and the Es/N0 in dB at which 1% of the longest blocks were lost over AWGN.
_THRESHOLDS = {0.7: -0.65, 1.0: 1.33, 1.3: 3.1, 1.35: 3.6, 1.8: 5.5, 2.3: 7.6, 2.8: 9.55}
_THRESHOLDS |= {2.9: 10.2, 3.5: 12.1, 4.5: 15.3, 4.6: 16.05, 6.0: 20.2, 7.2: 24.05}
#: From these rates on, 16-, 64- and 256-QAM.
_NEXT_QAM = 1.35, 2.9, 4.6
#: Those thresholds' distance from infinitely long blocks, which grows for shorter ones.
_LENGTH_LOSS_DB, _SAFETY_DB = 0.65, 0.1
_MIN_BLOCKS = 4


class Digits(NamedTuple):
    """What is left to the digits."""

    #: Between two digits, in the units of the classes' levels.
    step: float
    #: Of the blocks that the picture could send.
    share: float


#: The digits' share falls with the SNR in dB, since analog values carry more and more.
_SHARES = {0: 0.62, 5: 0.42, 10: 0.28}
#: From here on they waste it on weak coefficients, and nearly all is digits.
_DIGITAL_FROM_DB, _DIGITAL = 12.25, Digits(step=0.9, share=0.985)


class Design(NamedTuple):
    """The symbols of a picture are as many code blocks as it needs, and then analog values."""

    no: float
    num_symbols: int
    digits: Digits
    mode: Mode
    #: Of a code block's symbols. It is above 1 where the lowest rate needs that.
    power: float
    max_blocks: int


def check_design_snr(snr_db: float | None, architecture: str) -> float | None:
    """``snr_db``, if such a link can be designed for it."""
    if snr_db is None:
        return None
    if architecture != "adaptive":
        raise ValueError(
            f"design_snr_db needs the link for photographs, but architecture is {architecture!r}. "
            "Use 'photo-awgn', or architecture='adaptive'."
        )
    return check_number("design_snr_db", snr_db, LOWEST_SNR_DB, HIGHEST_SNR_DB)


def design_for(num_symbols: int, snr_db: float) -> Design:
    """Fewer than 1% of the pictures lose a block in white noise at this SNR."""
    count = max(math.ceil(num_symbols / MAX_BLOCK_SYMBOLS), _MIN_BLOCKS)
    length = num_symbols // count
    needed = _LENGTH_LOSS_DB + _SAFETY_DB + DB_PER_DECADE * math.log10(count)
    usable_db = snr_db + _LENGTH_LOSS_DB - needed * math.sqrt(MAX_BLOCK_SYMBOLS / length)
    rates, thresholds = zip(*_THRESHOLDS.items(), strict=True)
    rate = float(np.interp(usable_db, thresholds, rates))
    num_bits = 2 + 2 * sum(rate >= start for start in _NEXT_QAM)
    power = 10 ** (max(thresholds[0] - usable_db, 0) / 10)
    hybrid = Digits(step=2.0, share=float(np.interp(snr_db, [*_SHARES], [*_SHARES.values()])))
    digits = hybrid if snr_db < _DIGITAL_FROM_DB else _DIGITAL
    mode = Mode(num_bits, 8 * int(rate * length / 8), length)
    return Design(10 ** (-snr_db / 10), num_symbols, digits, mode, power, int(count / power))
