"""An input file, read once, so that the bytes that are hashed are the bytes that are parsed."""

import codecs
import math
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from plmp_gym.case.bounds import MAX_FILE_BYTES
from plmp_gym.errors import PLMPError

# With all code pages to choose from, the library garbles the few letters of a Windows header.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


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
            check_bytes(path, path.stat().st_size)
            return cls(path, path.read_bytes())
        except (OSError, ValueError) as error:
            raise PLMPError(f"{path}: cannot be read ({error}). Check its permissions.") from error

    def text(self, encoding: str | None = None) -> str:
        """The contents as text. A byte order mark overrules the `encoding`."""
        if encoding is None and b"\0" not in self.data:
            with suppress(UnicodeDecodeError):  # UTF-8 needs no library, which is slow to import.
                return self.data.decode().lstrip("\N{BYTE ORDER MARK}")
        if encoding is None or self.data.startswith(_BYTE_ORDER_MARKS):
            from charset_normalizer import from_bytes

            best = from_bytes(self.data, cp_isolation=_ENCODINGS, threshold=math.inf).best()
            return str(best or "").lstrip("\N{BYTE ORDER MARK}")
        try:
            return self.data.decode(encoding)
        except (ValueError, LookupError) as error:
            raise PLMPError(
                f"{self.path}: cannot be read with the `encoding` {encoding!r} ({error}). Give "
                'another, such as "utf-8" or "cp1250".'
            ) from error


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise PLMPError(
            f"{path}: it is above the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB for one file, "
            "unpacked. Split it, or drop what is not used."
        )
