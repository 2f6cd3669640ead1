"""Chooses the code rate and the distribution with which a shaped slot carries its payload."""

import bisect
import functools
import math
from typing import Any

import numpy as np
from scipy import optimize, stats

from sionna_diffusion.core._checks import check_number
from sionna_diffusion.core._constellation import Alphabet, standard_points
from sionna_diffusion.evaluation import exact_bit_metric_rate
from sionna_diffusion.fec._segmentation import Format
from sionna_diffusion.nr._shaping import Frame
from sionna_diffusion.shaping import maxwell_boltzmann
from sionna_diffusion.shaping._factorization import num_sign_bits

_CODERATES = np.arange(0.5, 0.9251, 0.005)
#: The LDPC code at rate R works this many times sqrt(R (1 - R)) bit below a bit channel's capacity.
_CODE_GAP = 0.14
#: That promises about this much too much, since the code was not designed for shaped bits.
_OPTIMISM_DB = 0.25


def choose(form: Format, constellation: Any, coderate: float | None) -> dict[str, Any]:
    """A user's ``shaping``. What is None is chosen: the Maxwell-Boltzmann law, or the best rate."""
    order = form.num_bits_per_symbol
    if order < 4:
        raise ValueError(
            "Shaping cannot gain at QPSK, whose points all have the same power. Use an MCS of "
            "16-QAM or more, or shaping=False for that user."
        )
    rates = _CODERATES if coderate is None else [check_number("coderate", coderate, 0.5, 0.925)]
    frames = [frame for rate in rates if (frame := Frame.at_rate(form, rate)).fits]
    if not frames:
        least = next((r for r in _CODERATES if Frame.at_rate(form, r).fits), None)
        advice = "Allocate more." if least is None else f"Use a coderate such as {least:.3f}."
        raise ValueError(f"The code's parity does not fit in the signs of this slot. {advice}")
    if constellation is None:
        points = standard_points("qam", order)
        frame, probabilities = _best(tuple(frames), must_gain=coderate is None)
    else:
        points, probabilities = Alphabet(constellation).to_numpy()
        frame = _lowest_rate(frames, points, probabilities)
    pairs = np.stack([points.real, points.imag], -1).tolist()
    sizes = {"num_blocks": frame.num_blocks, "block_size": frame.block_size}
    return sizes | {"constellation": {"points": pairs, "probabilities": probabilities.tolist()}}


def _lowest_rate(frames: list[Frame], points: np.ndarray, probabilities: np.ndarray) -> Frame:
    form = frames[0].form
    if len(points) != 2**form.num_bits_per_symbol or num_sign_bits(points) != 2:
        raise ValueError(
            f"shaping has {len(points)} points; this MCS needs {2**form.num_bits_per_symbol}, "
            "whose first two bits choose the quadrant, as in QAM."
        )
    for frame in frames:
        if (most := frame.capacity(frame.matcher(points, probabilities))) >= form.tb_size:
            return frame
    raise ValueError(
        f"At code rate {frame.coderate:.3f} this distribution carries {most} bits, and the MCS has "
        f"{form.tb_size}. Raise its entropy or the coderate, or lower the MCS."
    )


@functools.lru_cache(64)
def _best(frames: tuple[Frame, ...], must_gain: bool) -> tuple[Frame, np.ndarray]:
    """Rates are tried from the lowest, until the predicted SNR rises again."""
    form, found = frames[0].form, []
    for frame in frames[::3]:
        if (probabilities := _narrowest(frame)) is not None:
            found.append((_needed_db(probabilities, frame.coderate), frame, probabilities))
            if found[-1][0] > min(choice[0] for choice in found) + 0.05:
                break
    if not found:
        raise ValueError(
            f"Shaping cannot gain here: at code rate {frames[-1].coderate:.3f}, no distribution "
            f"carries the {form.tb_size} bits of this MCS. Lower the MCS, or allocate more."
        )
    snr_db, frame, probabilities = min(found, key=lambda choice: choice[0])
    uniform = np.full(len(probabilities), 1 / len(probabilities))
    coderate = (form.tb_size + 24 * frame.num_blocks) / form.num_coded_bits
    gain_db = _needed_db(uniform, coderate) - snr_db - _OPTIMISM_DB
    if must_gain and gain_db <= 0:
        raise ValueError(
            f"Shaping cannot gain at this MCS and allocation: it is expected to give {gain_db:.2f} "
            "dB. Use shaping=False, or give a coderate to shape all the same."
        )
    return frame, probabilities


def _narrowest(frame: Frame) -> np.ndarray | None:
    """The distribution of least power whose matcher carries the payload, if there is one."""
    order = frame.form.num_bits_per_symbol
    points, entropies = standard_points("qam", order), np.arange(2.01, order, 0.001)

    def carries(entropy: float) -> bool:
        matcher = frame.matcher(points, maxwell_boltzmann(order, entropy=entropy))
        return frame.capacity(matcher) >= frame.form.tb_size

    index = bisect.bisect_left(entropies, True, key=carries)
    return maxwell_boltzmann(order, entropy=entropies[index]) if index < len(entropies) else None


def _needed_db(probabilities: np.ndarray, coderate: float) -> float:
    """The SNR at which the parity covers what the receiver does not know of the bits."""
    order = len(probabilities).bit_length() - 1
    parity = order * (1 - coderate - _CODE_GAP * math.sqrt(coderate * (1 - coderate)))
    needed, points = stats.entropy(probabilities, base=2) - parity, standard_points("qam", order)

    def excess(snr_db: float) -> float:
        return float(exact_bit_metric_rate(points, snr_db, probabilities)) - needed

    least = 10 * math.log10(2**needed - 1)
    return optimize.brentq(excess, least - 1, least + 8, xtol=0.002)
