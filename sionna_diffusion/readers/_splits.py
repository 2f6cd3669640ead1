"""Whether a data set comes with its own split."""

import re
import tarfile
from pathlib import Path

from sionna_diffusion.core._types import PathLike
from sionna_diffusion.readers._formats import OPENDPD_FILE
from sionna_diffusion.readers._npz import npz_arrays
from sionna_diffusion.readers._stored import naming

_DATA_ARRAY = re.compile(r"x_(train|test)|(train|test)_input|images|data|x", re.IGNORECASE)


def split_of(*names: str) -> str | None:
    """The split that the last telling name names."""
    words = re.findall("[a-z]+", " ".join(names).lower().replace("data_batch", "train"))
    told = [word for word in words if word in ("train", "training", "test", "testing")]
    return told[-1].removesuffix("ing") if told else None


def has_splits(path: PathLike) -> bool:
    """Tells whether a file or folder divides its data into a training set and a test set.

    Images are then read with ``split="train"`` or ``"test"``. An amplifier's recordings have
    OpenDPD's names, and are read with ``names=("train_input", "train_output")`` and the same for
    ``test``. The answer is False for data that cannot be read; its reader says why.
    """
    path, names = Path(path), []
    try:
        for file in filter(Path.is_file, path.rglob("*") if path.is_dir() else [path]):
            name, suffix = file.relative_to(path if path.is_dir() else path.parent), file.suffix
            if suffix.lower() == ".npz":
                names += [f"{name} {key}" for key in npz_arrays(file) if _DATA_ARRAY.fullmatch(key)]
            elif file == path:
                with naming(file), tarfile.open(file) as archive:
                    names += [Path(member).name for member in archive.getnames()]
            else:  # The name of a picture says what it shows.
                is_data = suffix.lower() == ".bin" or OPENDPD_FILE.fullmatch(file.name)
                names.append(str(name if is_data else name.parent))
    except (ValueError, OSError):
        return False
    return {"train", "test"} <= set(map(split_of, names))
