"""Measures of image quality, one value for each image. They are differentiable."""

import functools
import math

import numpy as np

from sionna_diffusion.core._backend import ops, settings
from sionna_diffusion.core._checks import check_integer
from sionna_diffusion.core._isolation import isolated
from sionna_diffusion.core._tensors import flatten_batch, from_rows, precision_of
from sionna_diffusion.core._types import Tensor
from sionna_diffusion.jscc._pictures import as_images, to_blocks

#: Wang, Simoncelli and Bovik, "Multiscale Structural Similarity for Image Quality Assessment".
_SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2


def _both(images: Tensor, received: Tensor) -> tuple[Tensor, Tensor]:
    precision = precision_of(images, received)
    images = as_images("images", images, precision)
    received = as_images("received", received, precision)
    if tuple(images.shape) != tuple(received.shape):
        raise ValueError(
            f"images and received have shapes {tuple(images.shape)} and {tuple(received.shape)}; "
            "they must be equal."
        )
    return images, received


@isolated
def psnr(images: Tensor, received: Tensor) -> Tensor:
    """Returns the peak signal-to-noise ratio in dB of each image ``[..., height, width, 3]``.

    The mean of these values is higher than the PSNR of the mean squared error; say which you
    publish.

    Examples
    --------
    >>> round(float(sd.jscc.psnr(np.zeros((2, 2, 3)), np.full((2, 2, 3), 0.1))), 3)
    20.0
    """
    images, received = _both(images, received)
    return -10 / math.log(10) * ops.log(ops.mean(ops.square(images - received), (-3, -2, -1)))


@isolated
def ms_ssim(images: Tensor, received: Tensor, window_size: int = 11) -> Tensor:
    """Returns the multiscale structural similarity (MS-SSIM) of each image, which is at most 1.

    It is averaged over the colours. The standard five scales need 176 pixels a side. A smaller
    image gets the finest scales that the Gaussian window fits, with their weights rescaled: two for
    32 by 32 pixels. Do not compare values between different image sizes or windows.
    """
    images, received = _both(images, received)
    side = min(images.shape[-3:-1])
    window_size = check_integer("window_size", window_size, 1, side)
    count = min((side // window_size).bit_length(), len(_SCALE_WEIGHTS))
    weights = np.array(_SCALE_WEIGHTS[:count]) / sum(_SCALE_WEIGHTS[:count])
    window = np.exp(-((np.arange(window_size) - (window_size - 1) / 2) ** 2) / (2 * 1.5**2))
    window = ops.convert_to_tensor(np.outer(window / window.sum(), np.ones(15)), images.dtype)

    blur = functools.partial(ops.depthwise_conv, data_format="channels_last")

    # Centred, so that single precision keeps the variances.
    x, y, similarity = flatten_batch(images, 3) - 0.5, flatten_batch(received, 3) - 0.5, 1.0
    for scale, weight in enumerate(weights.tolist(), 1):
        moments = ops.concatenate([x, y, x * x, y * y, x * y], -1)
        for kernel in (window[:, None, :, None], window[None, :, :, None]):
            moments = settings.unrounded(blur, moments, kernel, is_convolution=True)
        a, b, xx, yy, xy = ops.split(moments, 5, axis=-1)
        term = (2 * (xy - a * b) + _CONTRAST_FLOOR) / (xx - a * a + yy - b * b + _CONTRAST_FLOOR)
        if scale == count:
            a, b = a + 0.5, b + 0.5
            term = term * (2 * a * b + _LUMINANCE_FLOOR) / (a * a + b * b + _LUMINANCE_FLOOR)
        else:
            x, y = _halved(x), _halved(y)
        similarity = similarity * ops.maximum(ops.mean(term, (1, 2)), 1e-6) ** weight
    return from_rows(ops.mean(similarity, -1), images, 3)


def _halved(x: Tensor) -> Tensor:
    blocks = to_blocks(x[:, : x.shape[1] // 2 * 2, : x.shape[2] // 2 * 2], 2)
    return sum(ops.split(blocks, 4, axis=-1)) / 4
