"""Loading a case. This module is cheap to import: the readers load only when a case is built."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPWarning
from plmp_gym.files import PathLike
from plmp_gym.readers.case_file.document import CaseFile, attach_files

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

Keys = Mapping[str, object]
"""A table of the case file."""


class Overrides(TypedDict, total=False):
    """The top-level keys of a case file, which docs/case-file.md explains. None removes one."""

    format: int | None
    name: str | None
    grid: "PathLike | pandapowerNet | None"
    leave_out: Mapping[str, Sequence[int] | Literal["all"]] | None
    profiles: "PathLike | pd.DataFrame | pd.Series | Keys | Sequence[object]"
    step_minutes: int | None
    day_starts: int | None
    timezone: str | None
    time_format: str | None
    fill_gaps: int | None
    decimal: Literal[".", ","] | None
    separator: str | None
    encoding: str | None
    base_mva: float | None
    risk: float | None
    margin: Literal["gaussian", "robust"] | None
    voltage_pu: Sequence[float] | None
    flow_limit: Literal["box", "polygon", "paper"] | None
    network: Literal["linear", "ac"] | None
    back_off: float | None
    infeasible: Literal["error", "relax"] | None
    degree: int | None
    drivers: int | None
    example_day: int | str | date | None
    test_from: int | str | date | None
    default_bus: int | None
    germ: Keys | None
    slack: Keys
    load: Sequence[Keys] | None
    pv: Sequence[Keys] | None
    generator: Sequence[Keys] | None
    branch: Sequence[Keys] | None


def load_case(case: PathLike, **overrides: Unpack[Overrides]) -> Case:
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
    if overrides:
        return _build(_overridden(file, overrides), source_key=None)
    return _build(file, source_key=file.key)


def build_case(file: CaseFile) -> Case:
    """The case of a file that has been read already."""
    return _build(file, source_key=file.key)


def _build(file: CaseFile, source_key: str | None) -> Case:
    from plmp_gym.readers.case_file.assemble import assemble

    case = assemble(file)
    _freeze(case)
    object.__setattr__(case, "source_key", source_key)
    if not (source_key and file.is_built_in):  # There is nothing that a user could do about it.
        for note in case.notes:
            warnings.warn(note, PLMPWarning, stacklevel=3)
    return case


def _overridden(file: CaseFile, overrides: Keys) -> CaseFile:
    if "profiles" in overrides:  # The file's example day belongs to the file's profiles.
        overrides = {"example_day": None, **overrides}
    given = {key: value for key, value in overrides.items() if value is not None}
    kept = {key: value for key, value in file.table.items() if key not in overrides}
    return replace(file, table=kept | attach_files(given, Path()))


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
