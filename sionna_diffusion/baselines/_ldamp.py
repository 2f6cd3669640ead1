"""Approximate message passing with a learned denoiser, for the near-field channel."""

import copy
import itertools
from typing import Any, Self

import keras
import numpy as np
from scipy import fft

from sionna_diffusion.baselines._convolutions import Convolutions
from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._checks import check_integer, check_snr_range
from sionna_diffusion.core._isolation import isolated_class
from sionna_diffusion.core._parts import Weights
from sionna_diffusion.core._tensors import to_numpy, to_tensor
from sionna_diffusion.core._types import History, Tensor
from sionna_diffusion.diffusion._training import check_training, train
from sionna_diffusion.nearfield import HybridCombiner
from sionna_diffusion.nearfield._channel_data import channel_batches
from sionna_diffusion.nearfield._combiner import check_combiner

_PATCH_ANGLES, _PATCH_DELAYS = 64, 16
_BATCH_SIZE = 16
_MAX_EXAMPLES = 8192
#: Of the random probe that measures the denoiser's divergence, relative to the noise.
_PROBE = 0.01
#: Without it, a combiner of few measurements lets the layers diverge at a high SNR.
_DAMPING = 0.3
#: Of a delay, relative to the noisiest. The network sees each delay in units of its own noise, and
#: guesses it from its neighbours too. If those units differ widely, it overshoots and diverges.
_LEAST_NOISE = 0.3
#: What the other angles add to the noise of a delay, relative to its power, over the layers.
_CROSSTALK = 1e-4, 3.0


def _transform(x: np.ndarray, axis: int) -> np.ndarray:
    """To angles or delays, with broadside or the first tap in the middle."""
    return fft.fftshift(fft.fft(x, axis=axis, norm="ortho"), axis)


def _inverse(x: np.ndarray, axis: int) -> np.ndarray:
    return fft.ifft(fft.ifftshift(x, axis), axis=axis, norm="ortho")


def _pairs(x: np.ndarray) -> np.ndarray:
    return np.stack([x.real, x.imag], -1).astype(np.float32)


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


class _Picture:
    """A channel's angles by delays, and random patches of them."""

    def __init__(self, h: np.ndarray) -> None:
        self._values = _transform(_transform(h, 0), 1)
        self._delay_powers = np.mean(np.abs(self._values) ** 2, 0)

    def draw(self, rng: np.random.Generator, no: float) -> tuple[np.ndarray, float]:
        """A patch in units of its noise, and its weight in the loss.

        Most delays are empty, so half of the patches are placed on a strong one.
        """
        shares = self._delay_powers / self._delay_powers.sum(dtype=float)
        num_angles, num_delays = self._values.shape
        width = min(_PATCH_DELAYS, num_delays)
        delay = rng.choice(num_delays, p=shares if rng.random() < 0.5 else None)
        delays = (delay - rng.integers(width) + np.arange(width)) % num_delays
        angles = (rng.integers(num_angles) + np.arange(min(_PATCH_ANGLES, num_angles))) % num_angles
        crosstalk = np.exp(rng.uniform(*np.log(_CROSSTALK)))
        sigma = np.sqrt(no + crosstalk * self._delay_powers[delays])
        patch = self._values[np.ix_(angles, delays)] * np.exp(2j * np.pi * rng.random()) / sigma
        return patch, 2 / (1 + shares[delays].mean() * num_delays)


@isolated_class
class LDAMP:
    """A learned rival of `DiffusionRefiner`, which needs no dictionary and no first stage.

    After "Deep Learning-Based Channel Estimation for Beamspace mmWave Massive MIMO Systems". Each
    layer of approximate message passing turns the measurements into the channel plus white noise,
    and a convolutional network removes that noise from the picture of angles by delays. All layers
    share one small network, and each estimates its noise level itself.

    Parameters
    ----------
    combiner : HybridCombiner
        Message passing needs one that mixes well, as the random default does.
    num_layers : int

    Input
    -----
    y : [..., num_pilots * num_rf_chains, num_subcarriers], complex

    Output
    ------
    h_hat : [..., num_ant, num_subcarriers], a complex NumPy array
    """

    def __init__(self, combiner: HybridCombiner, num_layers: int = 10) -> None:
        self._combiner = check_combiner(combiner)
        self._num_layers = check_integer("num_layers", num_layers)
        self._owner = keras.Layer()
        self._fits: list[History] = []  # Like the weights, it is shared with every copy.
        self._network = Convolutions(Weights(self._owner), [3, *[12] * 4, 3])
        self._owner.built = True

    def with_combiner(self, combiner: HybridCombiner) -> Self:
        """A copy behind another combiner, of any size. Training either one trains both."""
        other = copy.copy(self)
        other._combiner = check_combiner(combiner)
        return other

    def fit_channels(
        self,
        channels: Any,
        snr_db: Any = (-5.0, 15.0),
        *,
        resource_grid: Any = None,
        num_examples: int = 256,
        num_steps: int = 2000,
        verbose: bool = True,
    ) -> History:
        """Trains the network on patches of channels in white noise, going on from any earlier fit.

        The arguments are those of `DiffusionRefiner.fit_channels`, with at most 8192 examples.
        """
        check_training(num_steps, 3e-3)
        count = check_integer("num_examples", num_examples, 1, _MAX_EXAMPLES)
        low, high = check_snr_range(snr_db)
        batches = channel_batches(channels, resource_grid, self._combiner.num_ant)
        drawn = itertools.islice(itertools.chain.from_iterable(batches), count)
        pictures = [_Picture(h) for h in drawn]

        def draw_batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            # Combiners of half to twice as many measurements as antennas move the SNR by 3 dB.
            levels = 10 ** (-rng.uniform(low - 3, high + 3, _BATCH_SIZE) / 10)
            patches = [pictures[rng.integers(count)].draw(rng, no) for no in levels]
            clean, weights = map(np.array, zip(*patches, strict=True))
            noisy = clean + _gaussian(rng, clean.shape)
            return _pairs(clean), _pairs(noisy), weights.astype(np.float32)

        def loss(clean: Tensor, noisy: Tensor, weights: Tensor) -> Tensor:
            return 2 * ops.mean(
                weights * ops.mean(ops.square(self._shrink(noisy) - clean), (1, 2, 3))
            )

        options: dict[str, Any] = {
            "num_steps": num_steps,
            "learning_rate": 3e-3,
            "verbose": verbose,
        }
        history = train(self._owner, loss, draw_batch, **options)
        self._fits.append(history)
        return history

    def __call__(self, y: Tensor) -> np.ndarray:
        if not self._fits:
            raise ValueError("This LDAMP is untrained; call fit_channels.")
        gain = self._combiner._model.gain**0.5
        white, sensing = to_numpy(self._combiner.whiten(y)), self._combiner.whitened_matrix / gain
        sensing = sensing.astype(np.complex64)
        shape = sensing.shape[1], white.shape[-1]
        h_hat = np.zeros((*white.shape[:-2], *shape), white.dtype)
        for index in np.ndindex(white.shape[:-2]):
            h_hat[index] = self._estimate(sensing, white[index] / gain)
        return h_hat

    def _estimate(self, sensing: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A combiner mixes antennas only, so each delay has a noise level of its own."""
        residual = y = _transform(y, 1)
        taps = np.zeros((sensing.shape[1], y.shape[1]), y.dtype)
        estimate, rng = taps, np.random.default_rng(0)
        for index in range(self._num_layers if y.any() else 0):
            probe, kept = _gaussian(rng, taps.shape), _DAMPING if index else 0
            sigma = np.sqrt(np.mean(np.abs(residual) ** 2, 0))
            sigma = np.maximum(sigma, max(_LEAST_NOISE * sigma.max(), 1e-6 * np.abs(y).max()))
            noisy = _transform(taps + sensing.conj().T @ residual, 0) / sigma
            inputs = to_tensor("y", _pairs(np.stack([noisy, noisy + _PROBE * probe])), "single")
            with backend.no_gradients():
                real, imag = np.moveaxis(to_numpy(self._shrink(inputs)), -1, 0)
            clean, probed = real + 1j * imag
            divergence = np.sum(probe.conj() * (probed - clean), 0).real / _PROBE
            estimate = _inverse(sigma * clean, 0)
            # This term keeps the next layer's noise white and independent of the channel.
            onsager = residual * (np.maximum(divergence, 0) / len(y)).astype(np.float32)
            residual = kept * residual + (1 - kept) * (y - sensing @ estimate + onsager)
            taps = kept * taps + (1 - kept) * estimate
        return _inverse(estimate, 1)

    def _shrink(self, noisy: Tensor) -> Tensor:
        """Denoises pairs ``[batch, angles, delays, 2]`` whose complex noise has unit variance."""
        # Paths stand up to 60 dB above the noise, so the network sees compressed values.
        power = ops.sum(noisy * noisy, -1, keepdims=True)
        level = ops.log1p(power)
        outputs = self._network(ops.concatenate([noisy * ops.rsqrt(1 + power), level / 2], -1))
        return noisy * ops.sigmoid(level - 3 + 4 * outputs[..., :1]) + outputs[..., 1:]
