"""Whether a data set comes with its own split."""

from pathlib import Path

from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._formats import has_train_and_test
from sionna_diffusion.readers._images import has_marked_images


def has_splits(path: PathLike) -> bool:
    """Tells whether a file or folder divides its data into a training set and a test set.

    Images are then read with ``split="train"`` or ``"test"``. An amplifier's recordings have
    OpenDPD's names, and are read with ``names=("train_input", "train_output")`` and the same for
    ``test``. The answer is False for data that cannot be read; its reader says why.
    """
    try:
        return has_train_and_test(Path(path)) or has_marked_images(path)
    except (ValueError, OSError):
        return False
