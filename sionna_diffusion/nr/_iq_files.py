"""Samples as files that a signal generator plays."""

from pathlib import Path

import numpy as np
import sigmf

from sionna_diffusion.core._checks import check_choice
from sionna_diffusion.core._files import atomic_path
from sionna_diffusion.core._types import PathLike

_SIGMF, _INTEGERS = (".sigmf-meta", ".sigmf-data"), (".ci16", ".sc16", ".cs16")
_SUFFIXES = (*_SIGMF, ".cf32", ".fc32", ".cfile", *_INTEGERS)


def write_iq(path: PathLike, samples: np.ndarray, sample_rate: float, frequency: float) -> float:
    """``[..., num_samples]``, times the gain that is returned. A radio would clip above 1."""
    path, channels = Path(path), samples.reshape(-1, samples.shape[-1])
    suffix = check_choice("The extension of path", path.suffix.lower(), _SUFFIXES)
    if len(channels) > 1 and suffix not in _SIGMF:
        raise ValueError(
            f"A raw file holds one signal, not {len(channels)}; write SigMF, or each alone."
        )
    gain = 1 / (float(np.abs(channels).max()) or 1)
    values = (gain * channels.T).astype("<c8").ravel().view("<f4")
    with atomic_path(path.with_suffix(_SIGMF[1]) if suffix in _SIGMF else path) as temporary:
        (np.rint(32767 * values).astype("<i2") if suffix in _INTEGERS else values).tofile(temporary)
    if suffix in _SIGMF:
        fields = {"datatype": "cf32_le", "sample_rate": sample_rate, "num_channels": len(channels)}
        meta = sigmf.SigMFFile(global_info={f"core:{name}": v for name, v in fields.items()})
        meta.add_capture(0, {"core:frequency": frequency})
        with atomic_path(path.with_suffix(_SIGMF[0])) as temporary:
            temporary.write_text(meta.dumps(), "utf-8")
    return gain
