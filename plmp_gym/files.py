"""Writing files so that nothing is lost: each is whole or absent, and earlier ones are kept."""

import filecmp
import os
import re
import shutil
import tempfile
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from plmp_gym.errors import PLMPError, PLMPWarning

PathLike = str | os.PathLike[str]
PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends without an error."""
    path = Path(path)
    partial = path.parent / f".{path.name}.{os.urandom(6).hex()}{PARTIAL_SUFFIX}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def check_writable(folder: Path) -> None:
    """Fail now, and not after the long work whose results are to go there."""
    probe = folder / ".writable"
    with atomic_write(probe):
        pass
    probe.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path, activity: str = "writing", *, refusal: str = "") -> Iterator[None]:
    """Be the only process or thread that does this in a folder. A killed one leaves no lock.

    Wait for another to finish or, given a `refusal`, raise that at once.
    """
    from filelock import FileLock, Timeout

    check_writable(folder)
    path = folder / f".{activity}.lock"
    lock = FileLock(path)
    try:
        lock.acquire(blocking=not refusal)
    except Timeout:
        raise PLMPError(refusal) from None
    except OSError as error:
        raise _cannot_write(path, error) from error
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()  # While it is held: filelock then sends a waiter on to a new file.
        lock.release()


def move_aside(folder: Path, paths: list[Path], label: str) -> None:
    """Move some of a folder's files to `earlier/N-label` in it, and say so."""
    earlier = folder / "earlier"
    try:
        earlier.mkdir(exist_ok=True)
        number = next(n for n in count(1) if not any(earlier.glob(f"{n}-*")))
        aside = earlier / f"{number}-{folder_name(label)}"
        for path in paths:
            target = aside / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
    except OSError as error:
        raise PLMPError(
            f"Cannot move the earlier results in {folder} aside: {error.strerror or error}. Close "
            "any program that has them open, or choose another folder."
        ) from error
    message = f"Moved the results of another case, option or command to {aside}"
    warnings.warn(message, PLMPWarning, stacklevel=3)


def write_keeping_earlier(
    folder: Path,
    write: Callable[[Path], list[Path]],
    find_earlier: Callable[[], list[Path]],
    label: str,
) -> list[Path]:
    """Write a set of files, and move an earlier set aside if it differs. Return the new paths.

    `write` gets a scratch folder and returns its files there, so a failure moves nothing.
    """
    check_writable(folder)
    with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", folder) as scratch:
        written = {folder / path.name: path for path in write(Path(scratch))}
        with locked(folder):
            earlier = [path for path in find_earlier() if path.is_file()]
            is_repeat = all(
                path in written and filecmp.cmp(path, written[path], shallow=False)
                for path in earlier
            )
            if not is_repeat:
                move_aside(folder, earlier, label)
            for target, path in written.items():
                try:
                    path.replace(target)
                except OSError as error:
                    raise _cannot_write(target, error) from error
    return list(written)


def write_one_keeping_earlier(path: Path, write: Callable[[Path], None], label: str) -> None:
    """The same for one file, which `write` makes at the path that it gets."""
    if path.is_dir():
        raise PLMPError(f"Cannot write {path}: it is a folder. Give a file's name.")

    def write_into(scratch: Path) -> list[Path]:
        write(scratch / path.name)
        return [scratch / path.name]

    write_keeping_earlier(path.parent, write_into, lambda: [path], label)


def safe_name(text: str) -> str:
    """Any text as a short part of a file's name, in ASCII: add a digest to tell names apart."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", text)[:60]


def folder_name(case_name: str) -> str:
    """A case's name as that of a folder, in its own alphabet."""
    signs = unicodedata.normalize("NFC", case_name)
    kept = (s if s == "-" or unicodedata.category(s)[0] in "LMN" else "_" for s in signs)
    return re.sub("_+", "_", "".join(kept))[:60]


def _cannot_write(path: Path, error: OSError) -> PLMPError:
    return PLMPError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Choose a folder that you can write to and that has free space."
    )
