"""The cache folder: markets, and arrays derived from them, in files named by their inputs' hash.

Files are written atomically and equal keys mean equal contents, so no process waits for another.
"""

import hashlib
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.files import safe_name

MODEL_VERSION = 7
"""Raise this whenever the same inputs would give another market, forecast or price response."""

_OUR_FILE = re.compile(r"[\w-]+\.[0-9a-f]{32}\.npz")
T = TypeVar("T")


def folder() -> Path:
    if chosen := os.environ.get("PLMP_GYM_CACHE"):
        return Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("plmp-gym", appauthor=False)


def cached(
    label: str,
    key: str,
    build: Callable[[], T],
    load: Callable[[Path], T],
    save: Callable[[T, Path], None],
) -> T:
    """Load the entry; if it is missing or damaged, build it and try to save it."""
    digest = hashlib.sha256(f"{MODEL_VERSION} {key}".encode()).hexdigest()[:32]
    path = folder() / f"{safe_name(label)}.{digest}.npz"
    with suppress(PLMPError):
        return load(path)
    value = build()
    try:
        save(value, path)
    except PLMPError as error:
        warnings.warn(
            f"The result is not cached. {error} PLMP_GYM_CACHE moves the cache folder.",
            PLMPWarning,
            stacklevel=2,
        )
    return value


def cached_array(label: str, key: str, build: Callable[[], Array]) -> Array:
    def load(path: Path) -> Array:
        if (values := read_archive(path, "cached array", 1)[1].get("values")) is None:
            raise damaged(path, "cached array")
        return values

    def save(values: Array, path: Path) -> None:
        write_archive(path, "cached array", 1, {}, {"values": values})

    return cached(label, key, build, load, save)


def entries() -> list[Path]:
    """The cache's own finished files. The folder may be the user's and hold others."""
    try:
        return sorted(path for path in folder().iterdir() if _OUR_FILE.fullmatch(path.name))
    except OSError:
        return []
