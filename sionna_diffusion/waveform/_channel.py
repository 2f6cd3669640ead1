"""Noise on a real signal, and the whole passband as a channel of symbols."""

from typing import Any

import keras

from sionna_diffusion.core._backend import backend
from sionna_diffusion.core._layer import Block, register
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import align, from_rows, pad_last, per_example, safe_sqrt
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.waveform._clipper import Clipper
from sionna_diffusion.waveform._passband import (
    PassbandDemodulator,
    PassbandModulator,
    check_modulator,
)


def _add_noise(samples: Tensor, no: Tensor) -> Tensor:
    return samples + safe_sqrt(no / 2) * backend.normal_like(samples)


@register
class PassbandNoise(Block):
    """Adds white Gaussian noise to real passband samples.

    Each sample gets the variance ``no / 2``, so that a demodulated symbol has noise of variance
    ``no``.

    Parameters
    ----------
    precision : "single" or "double", optional

    Input
    -----
    samples : [...], real
    no : float or aligned with the leading axes of ``samples``

    Output
    ------
    y : [...], real
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)

    def call(self, samples: Tensor, no: Tensor) -> Tensor:
        if backend.is_complex(samples):
            raise ValueError(
                "samples is complex; on an envelope use Sionna's AWGN, with the same no."
            )
        return _add_noise(samples, align("no", no, samples))

    def compute_output_spec(self, samples: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Real and shaped like ``samples``."""
        return keras.KerasTensor(samples.shape, self._rdtype)


@register
class PassbandChannel(Block):
    """Modulates, clips, adds noise and demodulates. It takes the place of Sionna's ``AWGN``.

    Clipping shrinks the symbols a little, and nothing here makes up for that. As with Sionna's
    OFDM channels, ``no`` does not count the energy of the cyclic prefix.

    Parameters
    ----------
    modulator : `PassbandModulator`
    clipper : `Clipper`, optional

    Input
    -----
    x : [..., n], complex
        A packet. Zeros fill its last OFDM symbol.
    no : float, or one for each packet

    Output
    ------
    y : [..., n], complex

    Examples
    --------
    >>> x = np.ones((100, 256), complex)
    >>> round(float(sd.evaluation.mse(x, sd.PassbandChannel(sd.PassbandModulator())(x, 0.1))), 2)
    0.1
    """

    def __init__(
        self, modulator: PassbandModulator, clipper: Clipper | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.modulator = check_modulator(modulator, self.precision)
        if not isinstance(clipper, Clipper | None):
            raise ValueError(f"clipper is a {type(clipper).__name__}; use a Clipper, or None.")
        self.clipper = clipper
        self._demodulator = PassbandDemodulator(self.modulator, precision=self.precision)

    @backend.no_autograph
    def transmit(self, x: Tensor) -> Tensor:
        """Returns the real signal that leaves the transmitter, after any clipping."""
        x = self._convert("x", x)
        if not len(x.shape):
            raise ValueError("x is one number; a packet is the last axis.")
        padding = -x.shape[-1] % self.modulator.num_subcarriers
        samples = self.modulator(Split.of(x).map(pad_last, 0, padding).joined())
        return samples if self.clipper is None else self._convert("x", self.clipper(samples))

    def call(self, x: Tensor, no: Tensor) -> Tensor:
        samples = self.transmit(x)
        noisy = _add_noise(samples, from_rows(per_example("no", no, x, 1), x))
        return self._demodulator(noisy)[..., : x.shape[-1]]
