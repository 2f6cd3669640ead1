"""The receivers, and a constellation that is trained through the amplifier."""

from typing import Any

import keras
from keras import ops
from sionna.phy.ofdm import ResourceGrid

import sionna_diffusion as sd
from sionna_diffusion.experiments.common import Tensor

SIONNA, ONE_PASS, JOINT = "Sionna's receiver", "Ours in one pass", "JointReceiver"
_NUM_BITS, _NUM_SUBCARRIERS = 8, 144


def receiver(name: str, link: sd.ofdm.PUSCHLink, transmitter: Any) -> Any:
    """Sionna's decodes plain OFDM only. One pass has no model of the hardware, and no feedback."""
    if name == SIONNA:
        return link.receiver(link.sionna_detector)
    options: dict[str, Any] = {"num_rounds": 1, "num_iter": 20, "models_hardware": False}
    return sd.JointReceiver(transmitter, **options if name == ONE_PASS else {})


class AmplifiedLink(keras.Model):
    """From ``[rows, 1]`` saturation powers over the noise, in dB, to each row's bit-metric rate.

    It trains the back-off, and with ``moves_points`` the points too. The probabilities stay those
    of Maxwell-Boltzmann, and the demapper counts distortion as noise.
    """

    def __init__(self, transform_precoding: bool, entropy: float, moves_points: bool) -> None:
        super().__init__()
        self.entropy, probabilities = entropy, sd.maxwell_boltzmann(_NUM_BITS, entropy=entropy)
        self.constellation = sd.ShapedConstellation(
            "qam", _NUM_BITS, probabilities, trainable_points=moves_points
        )
        # In units of 100 dB, so that one learning rate suits it and the points.
        self.backoff = self.add_weight(shape=(), initializer=keras.initializers.Constant(0.045))
        self._source = sd.ShapedSymbolSource(self.constellation)
        self._demapper = sd.PCSDemapper(self.constellation)
        self._amplifier, self._noise = sd.RappAmplifier(3.0), sd.AdditiveNoise("gaussian")
        self._hardware = sd.OFDMHardware(ResourceGrid(1, _NUM_SUBCARRIERS, 30e3), self._amplifier)
        size = _NUM_SUBCARRIERS if transform_precoding else 1
        self._spread, self._despread = sd.DFTPrecoder(size), sd.DFTDeprecoder(size)
        self.built = True

    def call(self, peak_snr_db: Tensor) -> Tensor:
        x, _, bits = self._source.sample([ops.shape(peak_snr_db)[0], _NUM_SUBCARRIERS])
        self._amplifier.backoff_db = backoff_db = 100 * self.backoff
        y = self._hardware(self._spread(x)[:, None])[:, 0]
        y, _ = self._despread(self._noise(y, 10 ** ((backoff_db - peak_snr_db) / 10)), 1.0)
        gain = _inner(x, y) / _inner(x, x)
        llrs = self._demapper(y, _inner(y, y) - gain * _inner(x, y), h=gain)
        return sd.evaluation.bit_metric_rate(bits, llrs, _NUM_BITS, self.entropy, -1)

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, *_: Any, **__: Any
    ) -> Tensor:
        """The rate, negated."""
        return -ops.mean(y_pred)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return ops.mean(ops.real(a) * ops.real(b) + ops.imag(a) * ops.imag(b))
