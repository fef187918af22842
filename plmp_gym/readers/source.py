"""An input file, read once, so that the bytes that are hashed are the bytes that are parsed."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from plmp_gym.case.bounds import MAX_FILE_BYTES
from plmp_gym.errors import PLMPError


@dataclass(frozen=True)
class Source:
    """A file's path, for messages and its suffix, and its contents."""

    path: Path
    data: bytes = field(repr=False)

    @classmethod
    def read(cls, path: Path) -> "Source":
        try:
            if not path.is_file():
                raise PLMPError(f"{path}: there is no such file. Check the path.")
            if (size := path.stat().st_size) > MAX_FILE_BYTES:
                raise PLMPError(
                    f"{path}: {size / 1e6:,.0f} MB is above the limit of "
                    f"{MAX_FILE_BYTES / 1e6:,.0f} MB for one file. Split it or drop unused columns."
                )
            return cls(path, path.read_bytes())
        except (OSError, ValueError) as error:
            raise PLMPError(f"{path}: cannot be read ({error}). Check its permissions.") from error


def check_readable(value: object, types: Collection[str] = ()) -> object:
    """For pydantic: accept a file that has been read, or an object of one of these types.

    They are given by name, so that neither pandas nor pandapower has to be imported.
    """
    if isinstance(value, PLMPError):
        raise ValueError(str(value))
    names = {each.__name__ for each in type(value).__mro__}
    if not isinstance(value, Source) and names.isdisjoint(types):
        raise ValueError(f"should be a file's path in quotes, not {type(value).__name__}.")
    return value
