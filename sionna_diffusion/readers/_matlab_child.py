"""The process in which SciPy reads MAT-files. For each path it gives the variables, or a cause."""

import pickle
import signal
import sys
import warnings
from pathlib import Path

from scipy.io import loadmat, matlab


def _variables(path: Path) -> list[tuple[str, object]]:
    with path.open("rb") as file:
        # One at a time, since SciPy gives all strings, tables and other objects the same name.
        is_modern = matlab.matfile_version(file)[0]
        parts = [part for _, part in matlab.varmats_from_mat(file)] if is_modern else [file]
        return [item for part in parts for item in loadmat(part).items() if item[0][:2] != "__"]


def _limit_memory(num_bytes: int) -> None:
    """One damaged byte can state a billion cells."""
    if sys.platform == "linux":
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        limit, hard = used + 2**27 + 16 * num_bytes, resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (limit if hard < 0 else min(limit, hard), hard))


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("error", UserWarning)  # SciPy's only sign of a number format it lacks.
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        name, size = pickle.load(sys.stdin.buffer)
        _limit_memory(size)
        try:
            answer: object = _variables(Path(name))
        except Exception as error:
            answer = f"{type(error).__name__}: {error}"
        pickle.dump(answer, sys.stdout.buffer, 5)
        sys.stdout.flush()
        del answer
