"""The shaping paper's baseline: a trainable constellation with a neural demapper."""

import keras
import numpy as np
from keras import ops
from sionna.phy import config

from sionna_diffusion.core._constellation import standard_points
from sionna_diffusion.core._tensors import to_numpy, to_pairs, to_tensor
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.diffusion._training import train
from sionna_diffusion.experiments._dnn_receiver import perceptron
from sionna_diffusion.hardware import AdditiveNoise

_SYMBOLS_PER_BATCH = 1024


class DNNShaper(keras.layers.Layer):
    """One network sets the probabilities and the places of the points from the SNR, starting at
    uniform QAM; another demaps. Together they maximise the mutual information at unit power."""

    def __init__(
        self, num_bits: int, noise: str, snr_db: tuple[float, float], num_steps: int
    ) -> None:
        super().__init__()
        self._qam = to_pairs(to_tensor("points", standard_points("qam", num_bits), "single"))
        self._noise, count = AdditiveNoise(noise), 2**num_bits
        self._transmitter, self._demapper = perceptron(1, 3 * count), perceptron(3, count)
        self.built = True
        unit_noise = to_numpy(to_pairs(self._noise(np.zeros(2**18), 1.0)))
        identity = ops.eye(count)

        def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            no = 10 ** (-rng.uniform(*snr_db, (_SYMBOLS_PER_BATCH // count, 1)) / 10)
            return no.astype(np.float32), unit_noise[rng.integers(2**18, size=(len(no), count))]

        def loss(no: Tensor, noise: Tensor) -> Tensor:
            # Every point is sent once and weighted by its probability, which has a gradient.
            points, log_prior = self._constellation(no)
            logits = self._logits(points + ops.sqrt(no[..., None]) * noise, no, log_prior)
            gains = ops.sum(ops.log_softmax(logits) * identity, axis=-1) - log_prior
            return -ops.mean(ops.sum(ops.exp(log_prior) * gains, axis=-1))

        train(self, loss, draw_batch, num_steps=num_steps, learning_rate=0.01, task={})

    def transmit(self, shape: tuple[int, int], no: float) -> tuple[np.ndarray, Tensor, np.ndarray]:
        """Fresh indices, the demapper's logits for them, and the probabilities in use."""
        level = to_tensor("no", [[no]], "single")
        points, log_prior = self._constellation(level)
        prior = np.exp(to_numpy(log_prior)[0].astype(np.float64))
        prior /= prior.sum()
        indices = config.np_rng.choice(len(prior), shape, p=prior)
        y = self._noise((to_numpy(points)[0] @ [1, 1j])[indices], no)
        return indices, self._logits(to_pairs(y), level, log_prior), prior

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
