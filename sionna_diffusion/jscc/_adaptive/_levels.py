"""How a coefficient is sent, which depends on its level: its variance, in steps of 1 dB.

A picture is scaled until a real value on the channel is worth the same everywhere, so one rule
serves every picture and bandwidth ratio. It minimises the squared error plus a price for power and
a price for each real value. A weak coefficient is left out, and a moderate one is sent as it is,
with a power that grows as its deviation. A strong one is split into a whole number of steps, the
digit, and a remainder. That takes two real values, and far less power for the same accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

NUM_LEVELS = 128
#: The variance of level 0, which is not sent.
_LOWEST_DB = -16.0
VARIANCES = 10 ** ((_LOWEST_DB + np.arange(NUM_LEVELS)) / 10)
#: Of a real value, at the SNR of 10 dB that the rule is made for. It is the price of power too.
_NOISE = 0.05
#: The price of a real value is the square of this, the least power that is worth sending.
_LEAST_POWER = 0.125
#: The distance between two digits on the channel. It grows where a wrong digit costs more.
_SPACING, _SPACING_GROWTH = 1.6, 0.27
#: Wrong digits add about a tenth to the error.
_DIGIT_ERRORS = 1.1


class Rule(NamedTuple):
    """Each field has an entry for each level. A coefficient ``c`` becomes ``z = gain * c``."""

    #: The real values that it takes: 0, 1, or 2 for a remainder and a digit.
    width: np.ndarray
    gain: np.ndarray
    #: The variance of ``z``.
    power: np.ndarray
    #: The digit is ``round(z / step)``, and is sent times ``spacing``.
    step: np.ndarray
    spacing: np.ndarray
    #: The expected error and prices are ``cost_slope * c**2 + cost_offset``.
    cost_slope: np.ndarray
    cost_offset: np.ndarray


def level_of(variance: np.ndarray) -> np.ndarray:
    """The nearest level."""
    decibels = 10 * np.log10(np.maximum(variance, 1e-9))
    return np.clip(np.rint(decibels - _LOWEST_DB), 0, NUM_LEVELS - 1)


def _rule() -> Rule:
    variance = VARIANCES
    deviation, price = np.sqrt(variance), _LEAST_POWER**2

    power = deviation - _NOISE
    gain, shrinkage = np.sqrt(power / variance), power / deviation
    slope = (1 - shrinkage) ** 2 + _NOISE * gain**2
    offset = _NOISE * (shrinkage / gain) ** 2 + price

    spacing = _SPACING * np.maximum(deviation / 4, 1) ** _SPACING_GROWTH
    split_gain = np.cbrt(2 * math.sqrt(3) / (spacing * deviation))
    # At this step the digit and the remainder have the same power, and their sum is least.
    step = np.sqrt(math.sqrt(12) * split_gain * deviation * spacing)
    split_power = (2 * step**2 + spacing**2) / 12
    split_slope = _NOISE * split_power / (2 * variance)
    split_offset = _NOISE * (_DIGIT_ERRORS / split_gain**2 + split_power / 2) + 2 * price

    pays = split_slope * variance + split_offset < slope * variance + offset
    width = np.minimum(np.arange(NUM_LEVELS), 1) + (pays & (deviation > 1))
    gain = np.choose(width, [1, gain, split_gain])
    costs = np.choose(width, [1, slope, split_slope]), np.choose(width, [0, offset, split_offset])
    return Rule(width, gain, gain**2 * variance, step, spacing, *costs)


RULE = _rule()
