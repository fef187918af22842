"""The container of every stored format: an `.npz` of arrays and a JSON header, with no pickles."""

import json
import zipfile
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np
from numpy.lib.format import read_array

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike, atomic_write

_HEADER = "header"


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    text = json.dumps({"kind": kind, "version": version, **header}, default=np.generic.item)
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_write(path) as file:
        np.savez(file, **members)


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a file of this kind, in a format up to `version`."""
    try:
        # np.load stops where an array's header says, so it can miss the member's checksum.
        with zipfile.ZipFile(path) as archive:
            arrays = {
                name.removesuffix(".npy"): read_array(
                    BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
            }
        header = json.loads(arrays.pop(_HEADER).tobytes())
        found_kind = header.pop("kind")
        found_version = int(header.pop("version"))
    except FileNotFoundError as error:
        raise PLMPError(f"{path}: there is no such file. Check the path.") from error
    except Exception as error:  # Damage surfaces as anything from zlib's errors to a KeyError.
        raise damaged(path, kind) from error
    if found_kind != kind:
        raise PLMPError(f"{path} holds a {found_kind}, and a {kind} is needed here.")
    if found_version > version:
        raise PLMPError(
            f"{path} is in {kind} format {found_version}, and this plmp-gym reads up to "
            f"{version}. Upgrade plmp-gym."
        )
    return header, arrays


def damaged(path: PathLike, kind: str) -> PLMPError:
    return PLMPError(f"{path} is damaged, or is not a plmp-gym {kind} file. Save or copy it again.")
