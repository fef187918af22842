"""Writing files so that nothing is lost: each is whole or absent, and earlier ones are kept."""

import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from plmp_gym.errors import PLMPError, PLMPWarning

PathLike = str | os.PathLike[str]
_PARTIAL = re.compile(r"(\..+\.[0-9a-f]{12}\.partial)(\.lock)?")
"""The name of an unfinished file or folder, or of the lock that its writer holds."""


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends without an error."""
    path = Path(path)
    try:
        with _unfinished(path) as partial:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from error


@contextmanager
def _unfinished(path: Path) -> Iterator[Path]:
    """A new hidden name beside `path`. What it names goes at the end, or with the next writer."""
    from filelock import FileLock

    path.parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(path.parent)
    partial = path.parent / f".{path.name}.{os.urandom(6).hex()}.partial"
    lock = FileLock(f"{partial}.lock")
    with suppress(OSError):  # Where there are no locks, nothing is taken for abandoned either.
        lock.acquire()
    try:
        yield partial
    finally:
        _remove(partial)
        lock.release()


def remove_abandoned(folder: Path) -> None:
    """Remove what killed writers left in a folder. The system frees a lock only with its holder."""
    from filelock import FileLock

    for path in list(folder.glob(".*.partial*")):
        if match := _PARTIAL.fullmatch(path.name):
            partial = folder / match[1]
            with suppress(OSError), FileLock(f"{partial}.lock", blocking=False):
                _remove(partial)


def _remove(partial: Path) -> None:
    """The file or folder, and then its lock."""
    shutil.rmtree(partial, ignore_errors=True)
    for path in partial, Path(f"{partial}.lock"):
        with suppress(OSError):
            path.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def check_writable(folder: Path) -> None:
    """Fail now, and not after the long work whose results are to go there."""
    try:
        with _unfinished(folder / "probe") as probe:
            probe.touch()
    except OSError as error:
        raise _cannot_write(folder, error) from error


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
    import filecmp

    check_writable(folder)
    with _unfinished(folder / "scratch") as scratch:
        scratch.mkdir()
        written = {folder / path.name: path for path in write(scratch)}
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
    import unicodedata

    signs = unicodedata.normalize("NFC", case_name)
    kept = (s if s == "-" or unicodedata.category(s)[0] in "LMN" else "_" for s in signs)
    return re.sub("_+", "_", "".join(kept))[:60]


def _cannot_write(path: Path, error: OSError) -> PLMPError:
    return PLMPError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Choose a folder that you can write to and that has free space."
    )
