"""The shaping paper's baseline: a trainable constellation with a neural demapper."""

from typing import Any

import keras
import numpy as np

from sionna_diffusion.baselines._dnn_receiver import perceptron
from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_integer, check_number, check_snr_range
from sionna_diffusion.core._constellation import standard_points
from sionna_diffusion.core._fading import SNR_LIMIT
from sionna_diffusion.core._llrs import Marginalizer, like_demapper
from sionna_diffusion.core._tensors import to_numpy, to_pairs, to_tensor
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._training import train
from sionna_diffusion.hardware import AdditiveNoise

_SYMBOLS_PER_BATCH = 1024


class DNNShaper:
    """The rival of `DiffusionShaper`: a trainable constellation with a neural demapper.

    One network sets the probabilities and the places of the points from the SNR, starting at
    uniform QAM, and another demaps. Together they maximise the mutual information at unit power.
    A call ``(y, no)``, with one number as ``no``, gives LLRs as Sionna's ``Demapper`` does.

    Parameters
    ----------
    num_bits_per_symbol : int, at most 10
    noise : a distribution of `AdditiveNoise`

    Examples
    --------
    >>> shaper = sd.baselines.DNNShaper(4)
    >>> history = shaper.fit((0, 20), num_steps=2, verbose=False)
    >>> points, probabilities = shaper.constellation(0.1)
    >>> round(float(probabilities @ abs(points) ** 2), 4), tuple(shaper(points, 0.1).shape)
    (1.0, (64,))
    """

    def __init__(self, num_bits_per_symbol: int, noise: str = "gaussian") -> None:
        bits = check_integer("num_bits_per_symbol", num_bits_per_symbol, 2, 10)
        self._qam = to_pairs(to_tensor("points", standard_points("qam", bits), "single"))
        self._noise, self._marginalize = AdditiveNoise(noise), Marginalizer(bits)
        self._transmitter, self._demapper = perceptron(1, 3 * 2**bits), perceptron(3, 2**bits)
        self._is_trained = False

    def fit(self, snr_db: Any, *, num_steps: int = 2000, verbose: bool = True) -> History:
        """Trains over the range ``snr_db`` of Es/N0, going on from any earlier fit."""
        (low, high), count, both = check_snr_range(snr_db), self._qam.shape[0], keras.Layer()
        both.networks, both.built = [self._transmitter, self._demapper], True
        unit_noise = to_numpy(to_pairs(self._noise(np.zeros(2**18), 1.0)))
        identity = ops.eye(count)

        def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            no = 10 ** (-rng.uniform(low, high, (_SYMBOLS_PER_BATCH // count, 1)) / 10)
            return no.astype(np.float32), unit_noise[rng.integers(2**18, size=(len(no), count))]

        def loss(no: Tensor, noise: Tensor) -> Tensor:
            # Every point is sent once and weighted by its probability, which has a gradient.
            points, log_prior = self._constellation(no)
            logits = self._logits(points + ops.sqrt(no[..., None]) * noise, no, log_prior)
            gains = ops.sum(ops.log_softmax(logits) * identity, axis=-1) - log_prior
            return -ops.mean(ops.sum(ops.exp(log_prior) * gains, axis=-1))

        options: dict = {"num_steps": num_steps, "learning_rate": 0.01, "verbose": verbose}
        history = train(both, loss, draw_batch, task={}, **options)
        self._is_trained = True
        return history

    def constellation(self, no: float) -> tuple[np.ndarray, np.ndarray]:
        """The points to send at the noise variance ``no``, and their probabilities."""
        points, log_prior = (to_numpy(t)[0] for t in self._constellation(self._level(no)))
        prior = np.exp(log_prior.astype(np.float64))
        return points @ [1, 1j], prior / prior.sum()

    def logits(self, y: Tensor, no: float) -> Tensor:
        """Each point's log-probability given ``y``, up to a constant: ``[..., num_points]``."""
        y, level = to_tensor("y", y, "single"), self._level(no)
        pairs = ops.reshape(to_pairs(y), (1, -1, 2))
        logits = self._logits(pairs, level, self._constellation(level)[1])
        return ops.reshape(logits, (*ops.shape(y), self._qam.shape[0]))

    def __call__(self, y: Tensor, no: float) -> Tensor:
        y = to_tensor("y", y, "single")
        logits = ops.reshape(self.logits(y, no), (-1, self._qam.shape[0]))
        return like_demapper(self._marginalize(ops.transpose(logits)), y, False)

    def _level(self, no: float) -> Tensor:
        if not self._is_trained:
            raise ValueError("This DNNShaper is untrained; call fit.")
        no = check_number("no", to_numpy(no)[()], 0)
        return to_tensor("no", [[max(no, 1 / SNR_LIMIT)]], "single")

    def _constellation(self, no: Tensor) -> tuple[Tensor, Tensor]:
        outputs = ops.reshape(self._transmitter(ops.log(no) / 4), (-1, self._qam.shape[0], 3))
        points = self._qam + 0.05 * outputs[..., :2]
        log_prior = ops.log_softmax(outputs[..., 2] / 4)
        power = ops.sum(ops.exp(log_prior)[..., None] * points**2, axis=(1, 2), keepdims=True)
        return points * ops.rsqrt(power), log_prior

    def _logits(self, y: Tensor, no: Tensor, log_prior: Tensor) -> Tensor:
        no = no[..., None] * ops.ones_like(y[..., :1])
        features = ops.concatenate([2 * y * ops.rsqrt(1 + no), ops.log(no) / 4], axis=-1)
        logits = self._demapper(ops.reshape(features, (-1, 3)))
        logits = ops.reshape(logits, (*ops.shape(y)[:-1], self._qam.shape[0]))
        # Logits grow with the SNR, which a ReLU network would be slow to learn.
        return logits * ops.rsqrt(no) + log_prior[:, None]
