"""A first look at a demapper's training data: whether y follows x, and at which scale and SNR."""

import math

import numpy as np
from scipy import fft

from sionna_diffusion.core._alignment import correlate, describe_lag
from sionna_diffusion.core._fading import SNR_LIMIT
from sionna_diffusion.core._path_loss import path_gain
from sionna_diffusion.core._warnings import warn
from sionna_diffusion.receivers._demapping._link_data import LinkData
from sionna_diffusion.receivers._demapping._windows import MAX_MEMORY, MIN_SYMBOLS_PER_TAP

#: A link that changes the power by less than this factor has compression, and no path loss.
LEAST_PATH_LOSS = 10.0
_MAX_SYMBOLS = 2**17
#: The share of noise and distortion from which echoes are worth a filter.
_LEAST_ECHO = 0.02
_USUAL_MEMORY = 15


def survey(
    data: LinkData, points: np.ndarray, power: float, row_length: int, memory: int
) -> tuple[float, tuple[float, float]]:
    """The symbols' ``power`` in the units of ``no``, and the range of the SNR at the receiver."""
    power *= _gain_over_noise_unit(data, points, row_length, memory)
    no, h, err_var = (a.reshape(-1, row_length) for a in (data.no, data.h, data.err_var))
    gain = path_gain(no[:, :1], h, err_var)
    no = no if gain is None else no / (gain + 1e-100)
    extremes = np.clip([float(no.max()), float(no.min())], power / SNR_LIMIT, power * SNR_LIMIT)
    low, high = 10 * np.log10(power / extremes)
    return power, (low, high)


def choose_memory(data: LinkData, points: np.ndarray, row_length: int) -> int:
    """0, unless a symbol's neighbours explain part of what the symbol itself leaves."""
    x, y, h, indices = _sample(data, points, row_length)[:4]
    # Each point's own mean goes first, so that neither it nor its distortion hides a weak echo.
    matched, powers = h.conj() * y, np.abs(h) ** 2
    sums = [
        np.bincount(indices.ravel(), z.ravel(), len(points))
        for z in (matched.real, matched.imag, powers)
    ]
    left = matched - powers * ((sums[0] + 1j * sums[1]) / (sums[2] + 1e-300))[indices]
    x = x - x.mean()
    (lags, direct), (_, mirrored) = (correlate(sent, left) for sent in (x, x.conj()))
    shares = np.maximum(*(np.abs(z.sum(0)) ** 2 for z in (direct, mirrored)))
    shares /= left.size**2 * _power(left) * _power(x) or 1
    is_echo = (lags != 0) & (shares * left.size > 2 * math.log(len(lags)) + 15)
    if shares[is_echo].sum() < _LEAST_ECHO:
        return 0
    # Inverting an echo takes a few times its delay.
    strongest, last = (
        lags[np.argmax(shares)],
        np.abs(lags[is_echo & (shares > shares.max() / 100)]).max(),
    )
    rows = len(data.y) // row_length
    most = (rows * row_length - MIN_SYMBOLS_PER_TAP) // (2 * (MIN_SYMBOLS_PER_TAP + rows))
    most = min(most, (row_length - 1) // 4, MAX_MEMORY)
    if abs(strongest) > most:
        raise ValueError(
            "x and y are not aligned, or the link has an echo: "
            f"{describe_lag(int(strongest), 'symbol')}. "
            f"These symbols allow a memory of {max(most, 0)}. Align them with np.roll(y, "
            f"{-strongest}, axis=-1), or give more and longer rows, or set memory=0."
        )
    return int(min(max(3 * last, _USUAL_MEMORY), most))


def _sample(data: LinkData, points: np.ndarray, row_length: int) -> tuple[np.ndarray, ...]:
    """Rows of ``x``, ``y``, ``h``, the indices, and the noise, weighted to even out that noise."""
    step = -(-len(data.y) // _MAX_SYMBOLS)
    indices, y, no, h, err_var = (
        column.reshape(-1, row_length)[::step, :_MAX_SYMBOLS] for column in data
    )
    x, no = points[indices], no.astype(float)
    # Without weights, the few symbols in the deepest fades would drown the others.
    weights = 1 / np.maximum(no / (np.median(no) or np.inf), 1)
    noise = weights * (no + err_var * _power(x))
    return x, y * np.sqrt(weights), h * np.sqrt(weights), indices, noise


def _gain_over_noise_unit(
    data: LinkData, points: np.ndarray, row_length: int, memory: int
) -> float:
    """The power gain from ``h * x`` to ``y`` if it is large or small, and ``no`` shares it."""
    x, y, h, _, noises = _sample(data, points, row_length)
    gain, left = _linear_part(x - x.mean(), y - y.mean(), h, memory)

    sent, received = _power(h * x), _power(y - y.mean())
    noise = float(noises.mean())
    # Far more noise than y holds is stated at the scale of x.
    room = 1 - noise / received if noise < 2 * received else 1
    if gain is not None and left > received * (1 - 0.1 * min(room, sent / (sent + noise or 1))):
        _warn_of_no_dependence()
        return 1.0
    if not gain or not noise or 1 / LEAST_PATH_LOSS <= gain <= LEAST_PATH_LOSS:
        return 1.0
    # About `noise` is left if `no` is at the scale of y, and `gain * noise` if at that of x.
    return gain if (left / noise > math.sqrt(gain)) == (gain < 1) else 1.0


def _linear_part(
    x: np.ndarray, y: np.ndarray, h: np.ndarray, memory: int
) -> tuple[float | None, float]:
    """The power gain of the echoes within ``memory``, and the power that they leave of ``y``.

    If they are not there, it warns and gives no gain.
    """
    matched = h.conj() * y
    # A receiver that swaps I and Q mirrors the points, which a demapper can learn.
    candidates = [(sent, *correlate(sent, matched)) for sent in (x, x.conj())]
    x, lags, sums = max(candidates, key=lambda found: np.abs(found[2].sum(0)).max())
    sums, is_seen = sums.sum(0), np.abs(lags) <= memory
    # About 1 by chance.
    scores = np.abs(sums) ** 2 / (matched.size * _power(matched) * _power(x) or 1)
    lag, best = int(lags[np.argmax(scores)]), scores.max()
    if best > max(2 * scores[is_seen].max(), 2 * math.log(len(lags)) + 15):
        warn(
            f"x and y are not aligned: {describe_lag(lag, 'symbol')}, and the demapper sees "
            f"{memory} neighbours on each side. Use np.roll(y, {-lag}, axis=-1), and shift h and "
            "no likewise if they change along that axis."
        )
        return None, 0.0
    if scores[is_seen].max() < math.log(is_seen.sum()) + 5:
        _warn_of_no_dependence()
        return None, 0.0
    taps = is_seen * sums / (x.size * _power(h * x))
    return float(np.sum(np.abs(taps) ** 2)), _power(y - h * fft.ifft(fft.fft(x) * fft.fft(taps)))


def _warn_of_no_dependence() -> None:
    warn(
        "x explains next to nothing of y, so the fit will be poor. They must be aligned in time, "
        "with no frequency offset and the signal above the noise. A gain that changes belongs in h."
    )


def _power(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))
