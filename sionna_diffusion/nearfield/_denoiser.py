"""The refiner's denoiser: a U-Net that corrects a first estimate from a noisy look at its error.

The diffusion's state is such a look, and so is the first stage's residual projected back to the
antennas. Their weighted mean carries all that both say, so one network serves every sampler.
Everything here is ``[batch, num_ant, columns]``, where a column is a delay or a subcarrier.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sionna_diffusion.core._backend import ops
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._types import Tensor

#: Legendre polynomials across the array. Moving a path slightly multiplies it by their sum.
_NUM_TAPERS = 4
_NUM_LOOK_TAPERS = 3
_TAPER_PAIRS = ((1, 0), (2, 0), (3, 0), (2, 1))
#: About the squared error of a first estimate where it is largest, in the units used here.
_TYPICAL_ERROR = 4.0
_FLOOR = 0.05


class Conditioning(NamedTuple):
    """A first ``estimate``, its ``residual`` as pairs, and that residual's inverse noise power."""

    estimate: Tensor
    residual: Tensor
    precision: Tensor


def _pooled(x: Tensor) -> Tensor:
    return ops.sum(x, axis=2, keepdims=True)


def _level(power: Tensor) -> Tensor:
    return ops.log1p(power) / 3


def _compressed(x: Split) -> list[Tensor]:
    x = x.scaled(ops.rsqrt(ops.sqrt(1 + x.abs2())))
    return [x.real, x.imag]


class AntennaView:
    """The published input: real and imaginary parts, antenna by subcarrier."""

    NUM_FEATURES, NUM_CANDIDATES = 4, 1

    def __init__(self, estimate: Split) -> None:
        self._estimate = estimate

    def transform(self, x: Split) -> Split:
        """From the antennas to the network's rows."""
        return x

    def inverse(self, x: Split) -> Split:
        """The inverse of `transform`."""
        return x

    def inputs(self, look: Split, noise: Tensor) -> tuple[list[Tensor], list[Split]]:
        """The network's features, and the terms whose complex weights it gives."""
        look = look.scaled(ops.rsqrt(1 + noise / _TYPICAL_ERROR) * ops.rsqrt(noise + _FLOOR))
        features = [self._estimate.real, self._estimate.imag, look.real, look.imag]
        return features, [Split(ops.ones_like(look.real), ops.zeros_like(look.real))]


class AngleView(AntennaView):
    """Angle by delay. No feature changes with a column's phase, so none has to be learned."""

    NUM_FEATURES = 6 + _NUM_TAPERS + 4 * _NUM_TAPERS + 2 * len(_TAPER_PAIRS) + 4
    NUM_CANDIDATES = _NUM_TAPERS + _NUM_LOOK_TAPERS

    def __init__(self, estimate: Split) -> None:
        num_ant = estimate.shape[1]
        position = ops.linspace(-1.0, 1.0, num_ant, dtype="float32")[:, None]
        tapers = [ops.ones_like(position), position]
        for n in range(1, _NUM_TAPERS - 1):
            tapers.append(((2 * n + 1) * position * tapers[n] - n * tapers[n - 1]) / (n + 1))
        self._tapers = [taper * math.sqrt(2 * n + 1) for n, taper in enumerate(tapers)]
        # Alternating signs put broadside in the middle of the picture.
        self._signs = 1 - 2 * ops.cast(ops.arange(num_ant) % 2, "float32")[:, None]

        self._terms = terms = [self.transform(estimate.scaled(taper)) for taper in self._tapers]
        powers = [term.abs2() for term in terms]
        self._local = local = sum(powers) / _NUM_TAPERS + _FLOOR
        weakest = ops.mean(powers[0][:, :, -1:], axis=1, keepdims=True)
        self._fixed = [_level(powers[0] / _FLOOR), _level(_pooled(powers[0]))]
        self._fixed += [ops.log(weakest + 1e-4) / 4, *(power / local for power in powers[1:])]
        products = [terms[j] * terms[k].conj() for j, k in _TAPER_PAIRS]
        shares = [product.scaled(1 / local) for product in products]
        shares += [product.map(_pooled).scaled(1 / _pooled(local)) for product in products[:2]]
        self._fixed += [part for share in shares for part in (share.real, share.imag)]

    def transform(self, x: Split) -> Split:
        return x.scaled(self._signs).transposed().fft().transposed()

    def inverse(self, x: Split) -> Split:
        return x.transposed().ifft().transposed().scaled(self._signs)

    def inputs(self, look: Split, noise: Tensor) -> tuple[list[Tensor], list[Split]]:
        trust = ops.rsqrt(1 + noise / _TYPICAL_ERROR)
        looks = [self.transform(look.scaled(trust * t)) for t in self._tapers[:_NUM_LOOK_TAPERS]]
        unit = looks[0].scaled(ops.rsqrt(noise + _FLOOR))
        features = [
            _level(unit.abs2()),
            _level(_pooled(unit.abs2()) / 4),
            ops.log(noise + 1e-4) / 4,
        ]
        features.append(_level((looks[0] + self._terms[0]).abs2() / (noise + _FLOOR)))
        for term in self._terms:
            match = unit * term.conj()
            features += _compressed(match.scaled(ops.rsqrt(self._local)))
            features += _compressed(match.map(_pooled).scaled(ops.rsqrt(_pooled(self._local))))
        # A correction matters in proportion to the noise, not to the path.
        weight = ops.sqrt(
            ops.sqrt((noise * trust * trust + _FLOOR) / (self._local + _TYPICAL_ERROR))
        )
        return self._fixed + features, [term.scaled(weight) for term in self._terms] + looks


VIEWS = {"angle-delay": AngleView, "antenna-subcarrier": AntennaView}


class OneStep:
    """Estimates a channel, as float32 pairs, from ``conditioning`` and a noisy copy ``x``."""

    def __init__(self, domain: str, num_ant: int) -> None:
        self._view, self.num_rows = VIEWS[domain], num_ant
        self.num_features = self._view.NUM_FEATURES
        self.num_outputs = 2 * self._view.NUM_CANDIDATES + 2

    def gram(self, sensing: np.ndarray) -> Tensor:
        """A stand-in, since one step takes a combiner's crosstalk for noise."""
        return ops.ones((1, 1, 1), "float32")

    def __call__(
        self,
        graph: Callable[..., Tensor],
        gram: Tensor,
        conditioning: Conditioning,
        x: Tensor,
        sigma: Tensor,
        training: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """The clean channel, and its expected squared error ``[batch, 1, 1]`` for each entry."""
        estimate = Split.from_pairs(conditioning.estimate)
        view = self._view(estimate)
        precision = conditioning.precision
        state_precision = 1 / (2 * ops.reshape(sigma, (-1, 1, 1)) ** 2 + 1e-8)
        noise = 1 / (precision + state_precision)
        look = Split.from_pairs(conditioning.residual).scaled(precision * noise)
        look = look + (Split.from_pairs(x) - estimate).scaled(state_precision * noise)

        features, candidates = view.inputs(look, noise)
        shape = ops.shape(look.real)
        image = ops.stack([ops.broadcast_to(feature, shape) for feature in features], -1)
        outputs = ops.unstack(graph(image, ops.sqrt(noise), training), axis=-1)
        guess = candidates[0] * Split(outputs[2], outputs[3])
        for index, candidate in enumerate(candidates[1:], 2):
            guess = guess + candidate * Split(outputs[2 * index], outputs[2 * index + 1])
        # A Wiener step, which makes the denoiser exact as the noise vanishes.
        spread = ops.exp(ops.clip(4 * outputs[0] + math.log(_FLOOR), -15.0, 8.0))
        correction = guess + (view.transform(look) - guess).scaled(spread / (spread + noise))
        scale = noise / (1 + noise / _TYPICAL_ERROR)
        error = scale * ops.mean(ops.softplus(4 * outputs[1] - 3), (1, 2), keepdims=True)
        return (estimate + view.inverse(correction)).pairs(), error
