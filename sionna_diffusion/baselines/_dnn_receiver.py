"""The receiver paper's baseline: a plain network trained on the link's own outputs."""

import keras
import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._checks import check_data
from sionna_diffusion.core._fading import zero_forced
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._random import draw_seed
from sionna_diffusion.core._tensors import from_pairs, to_numpy, to_pairs
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._training import train

_BATCH_SIZE = 1024


def perceptron(num_inputs: int, num_outputs: int) -> keras.Sequential:
    """The papers' baseline network: three hidden layers of 64 ReLU units."""
    layers = [
        keras.layers.Dense(
            size, kind, kernel_initializer=keras.initializers.GlorotUniform(draw_seed())
        )
        for size, kind in [(64, "relu")] * 3 + [(num_outputs, None)]
    ]
    return keras.Sequential([keras.Input((num_inputs,)), *layers])


@isolated_class
class DNNReceiver:
    """The rival of `DiffusionReceiver`: a network that estimates a symbol of unit power.

    It has three hidden layers of 64 units, and is told what that receiver is told: ``y / h`` and
    its noise variance. It takes the same inputs, and returns single precision.

    Examples
    --------
    >>> x, dnn = np.tile([1.0, -1.0], 50), sd.baselines.DNNReceiver()
    >>> history = dnn.fit_measurements(x, x + 0.1j, 0.01, num_steps=2, verbose=False)
    >>> tuple(dnn(x, 0.01).shape)
    (100,)
    """

    def __init__(self) -> None:
        self._network, self._is_trained = perceptron(3, 2), False

    def fit_measurements(
        self,
        x: Tensor,
        y: Tensor,
        no: Tensor,
        h: Tensor = None,
        err_var: Tensor = None,
        *,
        num_steps: int = 3000,
        verbose: bool = True,
    ) -> History:
        """Trains on the sent symbols ``x`` and what was received, going on from any earlier fit."""
        x, y = check_data("x", x), check_data("y", y)
        if x.shape != y.shape:
            raise ValueError(f"x has shape {x.shape} and y has {y.shape}; give one y for each x.")
        features = to_numpy(_features(y, no, h, err_var)).reshape(-1, 3)
        targets = np.stack([x.real, x.imag], -1).reshape(-1, 2).astype(np.float32)
        # The diffusion loss has the same weights, so that high SNRs are not neglected.
        weights = 1 + np.exp(-4 * features[:, 2:])

        def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            rows = rng.integers(len(targets), size=_BATCH_SIZE)
            return features[rows], targets[rows], weights[rows]

        def loss(features: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
            return ops.mean(weights * ops.square(self._network(features) - targets))

        options: dict = {"num_steps": num_steps, "learning_rate": 0.01, "verbose": verbose}
        history = train(self._network, loss, draw_batch, task={}, **options)
        self._is_trained = True
        return history

    def __call__(self, y: Tensor, no: Tensor, h: Tensor = None, err_var: Tensor = None) -> Tensor:
        if not self._is_trained:
            raise ValueError("This DNNReceiver is untrained; call fit_measurements.")
        features = _features(y, no, h, err_var)
        x_hat = from_pairs(self._network(ops.reshape(features, (-1, 3))))
        return ops.reshape(x_hat, ops.shape(features)[:-1])


def _features(y: Tensor, no: Tensor, h: Tensor, err_var: Tensor) -> Tensor:
    z, variance = zero_forced("double", y, no, h, err_var)
    variance = variance[..., None]
    features = [to_pairs(z) / ops.sqrt(1 + variance), ops.log(variance) / 4]
    return ops.cast(ops.concatenate(features, -1), "float32")
