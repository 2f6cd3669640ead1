"""Gradient descent on the symbols of an image, through the decoder that will receive them."""

import math

from sionna_diffusion.core._backend import backend, ops
from sionna_diffusion.core._progress import progress_bar
from sionna_diffusion.core._split import Split
from sionna_diffusion.core._tensors import flatten_batch, from_rows, nonzero, per_example
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._codec import ImageDecoder, ImageEncoder

#: The gradient keeps all of the decoder's activations for a picture.
MAX_PIXELS = 2**21
_PIXELS_AT_A_TIME = 2**16
_MOMENTUM, _MEMORY_OF_SQUARES = 0.8, 0.99


def refine(
    encoder: ImageEncoder, decoder: ImageDecoder, images: Tensor, no: Tensor, num_steps: int
) -> Tensor:
    """See `ImageLink.refine_symbols`."""
    height, width = images.shape[-3:-1]
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"images has {height} by {width} pixels; the limit for refining is {MAX_PIXELS:,} "
            "pixels an image. Cut it into parts."
        )
    rows, no = flatten_batch(images, 3), per_example("no", no, images, 3)
    size = max(_PIXELS_AT_A_TIME // (height * width), 1)
    parts = [slice(start, start + size) for start in range(0, rows.shape[0], size)]
    if not parts:
        return encoder(images)
    with backend.no_gradients():
        refined = [
            _descend(encoder, decoder, rows[part], no[part], num_steps)
            for part in progress_bar(parts, desc="Refining", verbose=len(parts) > 1)
        ]
    x = Split.from_pairs(ops.stop_gradient(ops.concatenate(refined)))
    return from_rows(x.map(ops.reshape, (rows.shape[0], -1)).joined(), images, 3)


def _descend(
    encoder: ImageEncoder, decoder: ImageDecoder, images: Tensor, no: Tensor, num_steps: int
) -> Tensor:
    """Pairs ``[batch, tiles, symbols_per_tile, 2]`` after Adam's steps, for ``no`` of that rank."""
    shape = images.shape[0], -1, encoder.symbols_per_tile, 2
    start = ops.reshape(Split.of(encoder(images)).pairs(), shape)
    changed = encoder._codec.adjuster(images, start)

    def error_behind(pairs: Tensor, noise: Tensor) -> Tensor:
        equalized = decoder._equalize(Split.from_pairs(pairs + noise).joined(), no[..., 0])
        return ops.sum(ops.square(decoder._images(*equalized, *images.shape[1:3]) - images))

    def slope_at(change: Tensor, noise: Tensor) -> Tensor:
        return backend.gradient(lambda change: error_behind(changed(change), noise), change)

    change = mean = square = ops.zeros_like(start)
    # More noise leaves more to gain, further from the encoder's symbols.
    first_size = 0.02 + 0.06 * ops.minimum(no, 1)
    for step in range(1, num_steps + 1):
        # With opposite draws, most of the noise's own share of the gradient cancels.
        noise = ops.sqrt(no / 2) * backend.normal_like(start)
        slope = slope_at(change, noise) + slope_at(change, -noise)
        mean = _MOMENTUM * mean + (1 - _MOMENTUM) * slope
        square = _MEMORY_OF_SQUARES * square + (1 - _MEMORY_OF_SQUARES) * slope * slope
        unbiased = math.sqrt(1 - _MEMORY_OF_SQUARES**step) / (1 - _MOMENTUM**step)
        size = first_size * (unbiased * (1 - (step - 1) / num_steps))
        change = change - size * mean * ops.rsqrt(nonzero(square))
    return changed(change)
