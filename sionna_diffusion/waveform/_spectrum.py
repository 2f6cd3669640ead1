"""What clipping costs: power outside the band, and distortion inside."""

from typing import Any

import numpy as np
from scipy import signal

from sionna_diffusion.core._checks import check_data, check_integer, check_positive
from sionna_diffusion.waveform._clipper import check_band, check_real_band


def spectrum(
    samples: Any, sampling_rate: float = 1.0, num_bins: int = 2048
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates the power spectral density by Welch's method, averaged over the packets.

    It returns the ascending frequencies and the density at each. A real signal has positive
    frequencies only, which hold all of its power. Segments have ``num_bins`` samples, or a whole
    packet if that is shorter.
    """
    packets = np.atleast_2d(check_data("samples", samples))
    frequencies, density = signal.welch(
        packets.reshape(-1, packets.shape[-1]),
        check_positive("sampling_rate", sampling_rate),
        nperseg=min(check_integer("num_bins", num_bins, 2), packets.shape[-1]),
        detrend=False,
        return_onesided=not np.iscomplexobj(packets),
    )
    order = np.argsort(frequencies)
    return frequencies[order], density.mean(axis=0, dtype=float)[order]


def aclr_db(samples: Any, band: Any, num_bins: int = 2048) -> float:
    """Returns the adjacent channel leakage ratio (ACLR) in dB.

    This is the power in ``band`` divided by that in the stronger of the two equally wide bands
    beside it. ``band`` is in cycles a sample, such as a modulator's ``band`` or ``envelope_band``.
    The two bins of `spectrum` next to each edge are left out, since its window blurs the band into
    them.
    """
    samples, (low, high) = check_data("samples", samples), check_band(band)
    if not np.iscomplexobj(samples):
        check_real_band((low, high))
    edges = low + (high - low) * np.arange(-1, 3)
    if edges[0] < (-0.5 if np.iscomplexobj(samples) else 0) - 1e-9 or edges[-1] > 0.5 + 1e-9:
        is_low = edges[0] < -1e-9 and not np.iscomplexobj(samples)
        advice = "Raise the carrier." if is_low else "Use more samples a symbol."
        raise ValueError(
            f"band is {band!r}, whose neighbours span {edges[0]:.3g} to {edges[-1]:.3g} cycles a "
            f"sample and so are not in the signal. {advice}"
        )
    frequencies, density = spectrum(samples, num_bins=num_bins)
    blur = 2 / min(num_bins, np.atleast_1d(samples).shape[-1])
    if 4 * blur > high - low:
        raise ValueError(
            f"band is {band!r}, under 8 bins wide; num_bins and the length of a packet must both "
            f"be at least {int(8 / (high - low)) + 1}."
        )
    edges = np.insert(edges, [1, 3], [low - blur, high + blur])
    lower, _, inside, _, upper = np.histogram(frequencies, edges, weights=density)[0]
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(inside / max(lower, upper)))


def evm(x: Any, y: Any, fit_gain: bool = True) -> float:
    """Returns the error vector magnitude of ``y`` against the sent symbols ``x``.

    It is an RMS ratio, not a percentage. With ``fit_gain`` the one complex gain that best takes
    ``x`` to ``y`` is removed first.

    Examples
    --------
    >>> round(sd.waveform.evm([1, -1], [2.2, -1.8]), 3)
    0.1
    """
    x, y = (check_data(name, value).astype(complex) for name, value in (("x", x), ("y", y)))
    if x.shape != y.shape or not x.any():
        raise ValueError(
            f"x and y have shapes {x.shape} and {y.shape}; use equal ones, x not zero."
        )
    expected = x * (np.vdot(x, y) / np.vdot(x, x) if fit_gain else 1)
    return float(np.linalg.norm(y - expected) / np.linalg.norm(expected))
