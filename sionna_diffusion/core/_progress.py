"""The one progress bar."""

import math
import sys
from typing import Any

from tqdm.auto import tqdm


def progress_bar(*arguments: Any, verbose: bool = True, **options: Any) -> tqdm:
    """Takes the arguments of ``tqdm``. It leaves no bar behind, and a log gets one a minute."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    options |= {"mininterval": 0.1 if is_watched else 60, "maxinterval": math.inf, "miniters": 0}
    return tqdm(*arguments, disable=not verbose, leave=False, smoothing=0.05, **options)
