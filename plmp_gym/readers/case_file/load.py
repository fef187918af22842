"""Loading a case. This module is cheap to import: the readers load only when a case is built."""

import warnings
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPWarning
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file.document import HISTORY_NOTE, CaseFile, attach_files


def load_case(case: PathLike, **overrides: object) -> Case:
    """Read a case file, with its grid and its profiles.

    Args:
        case: A built-in case's name, a case file, or a folder with a `case.toml`.
        **overrides: Each replaces a top-level key of the file, in that key's unit, and None removes
            the key. Paths are relative to the working directory. `grid` may be a `pandapowerNet`,
            and `profiles` a DataFrame or a list of tables. A variable of `germ` may be a chaospy
            distribution, a frozen SciPy distribution or an array of samples.

    Returns:
        The case, ready for `clear`. Whatever was accepted but is doubtful is a `PLMPWarning`, and
        is kept in `Case.notes`.

    Raises:
        PLMPError: With all of the case's mistakes, each under its key.

    Examples:
        >>> from plmp_gym import load_case
        >>> load_case("balancing", risk=0.01).risk
        0.01
    """
    file = CaseFile.read(case)
    if not overrides:
        return build_case(file)
    if "profiles" in overrides:  # The file's example day belongs to the file's profiles.
        overrides = {"example_day": None, **overrides}
    given = {key: value for key, value in overrides.items() if value is not None}
    kept = {key: value for key, value in file.table.items() if key not in overrides}
    return build_case(replace(file, table=kept | attach_files(given, Path())), is_changed=True)


def build_case(file: CaseFile, *, is_changed: bool = False) -> Case:
    """The case of a file that has been read already, and whose table may have been changed."""
    from plmp_gym.readers.case_file.assemble import assemble

    case = assemble(file)
    _freeze(case)
    object.__setattr__(case, "source_key", None if is_changed else file.key)
    if is_changed or not file.is_built_in:  # Else there is nothing that a user could do about it.
        warn_of_doubts(case)
    return case


def warn_of_doubts(case: Case) -> None:
    for note in case.notes:
        if HISTORY_NOTE not in note:
            warnings.warn(note, PLMPWarning, stacklevel=4)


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
