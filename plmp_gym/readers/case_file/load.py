"""Loading a case. This module is cheap to import: the readers load only when a case is built."""

import warnings
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPWarning
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file.document import CaseFile, attach_files


def load_case(case: PathLike, **overrides: Any) -> Case:
    """Read a case: a built-in one by name, a case file, or the `case.toml` in a folder.

    Each override replaces a top-level key of the file, and None removes the key. `grid` may be a
    `pandapowerNet`, and `profiles` a DataFrame or a list of tables. Paths in overrides are
    relative to the working directory.

    >>> load_case("balancing", risk=0.01).risk
    0.01

    Raises `PLMPError` with all of the case's mistakes. Whatever is accepted but doubtful is a
    `PLMPWarning`, and is kept in `Case.notes`.
    """
    file = CaseFile.read(case)
    return _build(_overridden(file, overrides), None) if overrides else _build(file, file.key)


def build_case(file: CaseFile) -> Case:
    """The case of a file that has been read already."""
    return _build(file, file.key)


def _build(file: CaseFile, source_key: str | None) -> Case:
    from plmp_gym.readers.case_file.assemble import assemble

    case = assemble(file)
    _freeze(case)
    object.__setattr__(case, "source_key", source_key)
    if not (source_key and file.is_built_in):  # There is nothing that a user could do about it.
        for note in case.notes:
            warnings.warn(note, PLMPWarning, stacklevel=3)
    return case


def _overridden(file: CaseFile, overrides: dict[str, Any]) -> CaseFile:
    if "profiles" in overrides:  # The file's example day belongs to the file's profiles.
        overrides = {"example_day": None} | overrides
    given = {key: _as_toml(value) for key, value in overrides.items() if value is not None}
    kept = {key: value for key, value in file.table.items() if key not in overrides}
    return replace(file, table=kept | attach_files(given, Path()))


def _as_toml(value: Any) -> Any:
    """Tuples, ranges and numpy values as the lists and numbers that a case file would hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    if type(value) is dict:  # A pandapowerNet is a dict too, and stays as it is.
        return {key: _as_toml(item) for key, item in value.items()}
    return value


def _freeze(value: object) -> None:
    """Make every array read-only, so that a case cannot drift from its `source_key`."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple):
        for item in value:
            _freeze(item)
    elif is_dataclass(value):
        for each in fields(value):
            _freeze(getattr(value, each.name))
