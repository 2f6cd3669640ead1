"""Atomic file writing and versioned formats."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bs4 import UnicodeDammit

from sionna_diffusion.core._types import PathLike


@contextlib.contextmanager
def atomic_path(path: PathLike, replace: bool = True) -> Iterator[Path]:
    """A temporary path to write to, which becomes ``path`` only if the block succeeds.

    Without ``replace``, a file that is there by then stays.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Writers choose their format by the suffix, so it stays last.
    temporary = path.with_name(f".{uuid.uuid4().hex}.{path.name}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if not replace:
            with contextlib.suppress(OSError):  # It exists, or the file system has no links.
                path.hardlink_to(temporary)
        if replace or not path.exists():
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def limited_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unless it has more."""
    if (size := path.stat().st_size) > max_bytes:
        raise ValueError(f"it has {size} bytes, and the limit is {max_bytes}")
    return path.read_bytes()


def as_text(content: bytes) -> str:
    """By its byte-order mark, or else as UTF-8 or a Western code page. It never guesses."""
    return (
        UnicodeDammit(content, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
    )


def write_json(path: PathLike, content: Any, replace: bool = True) -> None:
    """Writes ``content`` as indented JSON, atomically."""
    with atomic_path(path, replace) as temporary:
        temporary.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def check_format_version(what: str, found: Any, newest: int) -> None:
    """Refuses stored data that a later release wrote."""
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{what} has format version {found!r}, and this release reads versions up to "
            f"{newest}. Upgrade sionna_diffusion."
        )


def check_same_settings(
    what: str, stored: dict[str, Any], current: dict[str, Any], advice: str = "another path"
) -> None:
    """Refuses to continue stored work under other settings."""
    current = json.loads(json.dumps(current))
    for key in sorted(stored.keys() | current.keys()):
        if stored.get(key) != current.get(key):
            raise ValueError(
                f"{what} was made with {key}={stored.get(key)!r}, and this run has "
                f"{key}={current.get(key)!r}. Use the same settings, or {advice}."
            )
