"""Deep joint source-channel coding of images: its two ends, measures, data and a baseline."""

from sionna_diffusion.jscc._codec import ImageDecoder, ImageEncoder
from sionna_diffusion.jscc._crops import Crops
from sionna_diffusion.jscc._digital import DigitalImageLink
from sionna_diffusion.jscc._image_files import read_image
from sionna_diffusion.jscc._image_sets import read_images, sample_images
from sionna_diffusion.jscc._link import ImageLink
from sionna_diffusion.jscc._quality import ms_ssim, psnr
from sionna_diffusion.jscc._swin import swin_configuration

__all__ = [
    "Crops",
    "DigitalImageLink",
    "ImageDecoder",
    "ImageEncoder",
    "ImageLink",
    "ms_ssim",
    "psnr",
    "read_image",
    "read_images",
    "sample_images",
    "swin_configuration",
]
