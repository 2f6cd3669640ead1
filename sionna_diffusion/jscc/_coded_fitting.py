"""Trains a coded link: first its context network, and then the decoder's network behind it."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._tensors import to_numpy
from sionna_diffusion.core._types import History, PathLike, Tensor
from sionna_diffusion.diffusion._training import train
from sionna_diffusion.jscc._adaptive._codec import MOSAIC
from sionna_diffusion.jscc._adaptive._transform import NUM_COEFFICIENTS
from sionna_diffusion.jscc._chain import ImageChain
from sionna_diffusion.jscc._coded import _analog
from sionna_diffusion.jscc._coded._codec import CodedCodec
from sionna_diffusion.jscc._coded._context import ContextNetwork
from sionna_diffusion.jscc._coded._design import design_for
from sionna_diffusion.jscc._coded._picture import class_costs, estimate_slice
from sionna_diffusion.jscc._objective import ImageObjective
from sionna_diffusion.jscc._stages import run_stages

#: The scales of pictures at the usual bandwidth ratios.
_SCALES = 2.5, 25.0
_NUM_SYMBOLS = 2**17
#: The context depends on the network's own predictions, so its examples are drawn anew.
_NUM_ROUNDS = 3
_MOST_STEPS, _COEFFICIENTS, _TILES_A_STEP = 3000, 8192, 4


def _sent(
    codec: CodedCodec, x: np.ndarray, snr_db: float, rng: np.random.Generator, record: Any = None
) -> tuple[Any, ...]:
    """The `Restorer`'s inputs for ``x`` ``[tiles, 3072]`` at a random scale, with no block lost."""
    design, scale = design_for(_NUM_SYMBOLS, snr_db), np.exp(rng.uniform(*np.log(_SCALES)))
    (step, share), noise = design.digits, design.no / 2
    coder = codec.slice_coder(step)
    slopes, offsets = class_costs(x, coder.levels)
    x = x * (scale / step)
    piece = coder.write(x, np.argmin(scale**2 * slopes + offsets, 1), record)
    symbols = (
        8 * piece.words.nbytes / design.mode.k * design.mode.num_symbols * design.power / share
    )
    size, energy = int(2 * symbols * (1 - share / design.power)), symbols * (1 - share)
    values, _, powers = _analog.allocate([x - piece.values], [piece.ranks], size, energy, noise)
    y = values + np.sqrt(noise) * rng.standard_normal(len(values))
    places = _analog.largest(piece.ranks, len(values))
    return *estimate_slice(piece, places, y, powers, noise, step), scale, noise


def _draw(
    codec: CodedCodec, objective: ImageObjective, rng: np.random.Generator, record: Any = None
) -> tuple[np.ndarray, ...]:
    """Crops, and the `Restorer`'s inputs for each."""
    images, no = objective.draw_batch(rng)
    crops = images.reshape(-1, *MOSAIC[1:], 3)
    with backend.no_gradients():
        x = to_numpy(codec._transform.analyse_rgb(ops.convert_to_tensor(crops, codec._dtype)))
    pictures = zip(
        x.reshape(len(no), -1, NUM_COEFFICIENTS), -10 * np.log10(no.ravel()), strict=True
    )
    found = (_sent(codec, picture, float(snr_db), rng, record) for picture, snr_db in pictures)
    x_hat, levels, *numbers = map(np.array, zip(*found, strict=True))
    scale, noise = (np.repeat(n, MOSAIC[0]).reshape(-1, 1, 1, 1).astype(x.dtype) for n in numbers)
    return images, x_hat.reshape(x.shape), levels.reshape(x.shape).astype(np.int32), scale, noise


def _context_loss(
    network: ContextNetwork, features: Tensor, guesses: Tensor, x: Tensor, digits: Tensor
) -> Tensor:
    """The nats of the digits, and the fit of the mean and of the remainders' variance."""
    means, log_scales, log_variances = network(features, guesses)
    rate, size, is_zero = ops.exp(-log_scales), ops.abs(digits), ops.cast(digits == 0, x.dtype)
    nats = is_zero * -ops.log(1 - ops.exp(-rate / 2) + 1e-7)
    nats += (1 - is_zero) * (rate * (size - 0.5) - ops.log(1 - ops.exp(-rate) + 1e-7))
    squares = ops.square(x - means)
    spread = ops.stop_gradient(ops.exp(log_variances) + 2 / (rate * rate))
    of_variance = log_variances + ops.stop_gradient(squares) * ops.exp(-log_variances)
    return ops.mean(nats + 2 * ops.log(1 + squares / (3 * spread)) + is_zero * of_variance / 10)


def _fit_context(link: ImageChain, objective: ImageObjective, num_steps: int, seed: int) -> None:
    """Trains the encoder's context network, and gives the decoder the same."""
    codec, rng = link.encoder._codec, np.random.default_rng(seed)
    loss, num_steps = functools.partial(_context_loss, codec.context), min(num_steps, _MOST_STEPS)
    for index in range(_NUM_ROUNDS):
        record: list[Sequence[np.ndarray]] = []
        for _ in range(0, num_steps * _TILES_A_STEP, objective.batch_size):
            _draw(codec, objective, rng, record)
        examples = [np.concatenate(column) for column in zip(*record, strict=True)]
        options: dict[str, Any] = {"learning_rate": 0.01 / (1 + index), "verbose": False}
        if examples:  # Blank pictures have none.
            draw = functools.partial(_draw_rows, examples)
            train(link.encoder, loss, draw, num_steps=num_steps, **options)
    copies = link.decoder._codec.context.variables()
    for copy, weight in zip(copies, codec.context.variables(), strict=True):
        copy.assign(weight)


def _draw_rows(examples: Sequence[np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    rows = rng.integers(len(examples[0]), size=_COEFFICIENTS)
    return tuple(column[rows] for column in examples)


def fit_coded(
    link: ImageChain,
    objective: ImageObjective,
    train_encoder: bool,
    dtype: str,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> History:
    """Trains ``link`` in place, for the design SNRs of ``objective``."""
    codec = link.decoder._codec

    def loss(images: Tensor, *inputs: Tensor) -> Tensor:
        decoded = ops.reshape(codec.restorer(*inputs, dtype), ops.shape(images))
        return ops.mean(objective.distortion(images, ops.cast(decoded, images.dtype)))

    def first(_: Path | None, seed: int) -> History:
        _fit_context(link, objective, options["num_steps"], seed)
        return {"loss": []}

    def second(path: Path | None, _: int) -> History:
        draw, task = functools.partial(_draw, codec, objective), objective.task
        return train(
            link.decoder, loss, draw, task=task, optimizer="muon", checkpoint=path, **options
        )

    stages = [first, second] if train_encoder else [second]
    task = objective.task | {"stages": len(stages)}
    return run_stages(link, stages, task, checkpoint, objective.draw_batch)
