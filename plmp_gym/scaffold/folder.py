"""`plmp-gym new`: a folder with a commented case that clears as it stands."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.files import PathLike
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.clearing import clear
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import DATA_FOLDER, DEFAULT_FILE_NAME, CaseFile
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.catalog import find_groups
from plmp_gym.scaffold.bus_case import complete_for_bus, options_text
from plmp_gym.scaffold.columns import Columns
from plmp_gym.scaffold.draft import Draft
from plmp_gym.scaffold.grid_case import complete_for_grid
from plmp_gym.scaffold.inputs import Profile, start_draft

NOTICE = "NOTICE.md"
OPTIONS = Path("options.toml")
_ROLES = ("load", "pv", "net", "import", "export", "price", "real_time")
_MOST_TRIED = 5_000_000
"""Nodes × steps. Clearing more would take minutes, so only the two hardest days are tried."""


@dataclass(frozen=True)
class NewCase:
    path: Path
    """The case file."""
    notes: tuple[str, ...]
    """What was chosen for the user, and what reading their files warned of."""
    options: Path | None
    """For a meter, the file of options with its battery and its tariff."""


def new_case(
    folder: PathLike,
    *,
    grid: str | None = None,
    profiles: Profile | list[Profile] | None = None,
    template: str | None = None,
    **keys: Any,
) -> NewCase:
    """Write `case.toml` into a folder, with the files that it names beside it.

    The case is made for a `grid` (a file, or the name of a pandapower network) and optional
    `profiles`, or for a meter or prices alone, or else copied from a `template` (a built-in name or
    a case file). `keys` are the command's other options. No file is ever replaced, and nothing is
    written unless the case clears.
    """
    path = Path(folder) / DEFAULT_FILE_NAME
    keys = {key: value for key, value in keys.items() if value not in (None, {}, [])}
    if os.path.lexists(path):
        raise PLMPError(f"{path} exists already. Choose another folder, or move that file away.")
    notes: list[str] = []
    options = []
    if not (grid or profiles or keys):
        file = CaseFile.read(template or "balancing")
    elif template is not None:
        raise PLMPError("--from copies a case with its own grid and profiles. Give it alone.")
    else:
        tables = profiles if isinstance(profiles, list) else [profiles] if profiles else []
        draft = _draft(path.parent.name, grid, tables, keys)
        file = draft.file(path.parent.name)
        notes = draft.notes
        if grid is None and draft.groups:
            options = [Source(OPTIONS, options_text(has_prices="price" in draft.chosen).encode())]
            notes.append("The battery and the tariff in the options are examples: edit them.")
    case = assemble(file)
    notes += [*case.notes, *_try_clearing(case)]

    sources = _with_notice(file.files) + options
    names = _free_names(path.parent, sources)
    contents = {names[source.path]: source.data for source in sources}
    contents[path.name] = file.text_with(names).encode()
    _write_new(path.parent, contents)
    return NewCase(path, tuple(notes), path.parent / names[OPTIONS] if options else None)


def _draft(name: str, grid: str | None, profiles: list[Profile], keys: dict[str, Any]) -> Draft:
    named = {role: keys.pop(f"{role}_column") for role in _ROLES if f"{role}_column" in keys}
    _check_options({*named, *keys}, has_grid=grid is not None, has_profiles=bool(profiles))
    unit = keys.pop("unit", None)
    draft = start_draft(grid, profiles, keys)
    tables = find_groups(draft.settings, list(named.values()))
    columns = Columns.of(tables)
    for role, column in named.items():
        if not (spelling := columns.find(column)):
            cure = suggest(column, columns.cells) if columns.cells else "The profiles have none."
            raise PLMPError(f"{_flag(role)}-column: no column of numbers is {column!r}. {cure}")
        draft.chosen[role] = spelling
    if grid is None:
        complete_for_bus(draft, tables, unit)
        draft.settle_forecasts(name)
    else:
        complete_for_grid(draft, columns, name)
    return draft


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _check_options(given: set[str], *, has_grid: bool, has_profiles: bool) -> None:
    """`given` are the roles of the named columns, and the other keys."""
    meters = given & {"load", "net", "import"}
    if not has_profiles and (reading := given - {*_ROLES, "unit", "test_from", "leave_out"}):
        raise PLMPError(f"{_flag(min(reading))} is for reading your --profiles. Give them too.")
    if "real_time" in given and "price" not in given:
        raise PLMPError("--real-time-column needs the day-ahead prices too, as --price-column.")
    if has_grid:
        if given & {"unit", "net", "import", "export"}:
            raise PLMPError("With a --grid, only --load-column and --pv-column choose the power.")
    elif not (has_profiles and (meters or given & {"pv", "real_time"})):
        raise PLMPError(
            "Give a --grid, or --profiles with the columns of a meter (--load-column, --net-column "
            "or --import-column) or of prices (--price-column and --real-time-column)."
        )
    elif len(meters) > 1 or ("export" in given and "import" not in given):
        raise PLMPError(
            "Give one of --load-column, --net-column, or --import-column with its --export-column."
        )


def _try_clearing(case: Case) -> list[str]:
    """Raise what clearing raises, and return notes on it."""
    if len(case.feeder) * case.days * case.steps <= _MOST_TRIED or case.days <= 2:
        return list(filter(None, [ac_gap_note(clear(case, cache=False))]))
    net_mw = case.demand.weights.mean(slice(None)) @ case.demand.p_mw.sum(axis=1)
    days = sorted({int(net_mw.argmax()) // case.steps, int(net_mw.argmin()) // case.steps})
    notes = [note for day in days for note in _try_clearing(case.select_days(day, day + 1))]
    return ["The case is large, so only its days of most and least demand were cleared.", *notes]


def _with_notice(sources: list[Source]) -> list[Source]:
    """The shipped data's licences ask that its notice goes with every copy."""
    shipped = {path.read_bytes() for path in DATA_FOLDER.iterdir() if path.is_file()}
    if any(source.data in shipped for source in sources):
        return [*sources, Source.read(DATA_FOLDER / NOTICE)]
    return sources


def _free_names(folder: Path, sources: list[Source]) -> dict[Path, str]:
    """Each file's own name, or a numbered one where the folder has another file of that name."""
    names: dict[Path, str] = {}
    for path, data in {source.path: source.data for source in sources}.items():
        taken = {name.casefold() for name in (DEFAULT_FILE_NAME, *names.values())}
        for number in count(1):
            name = path.name if number == 1 else f"{path.stem}-{number}{path.suffix}"
            usable = not os.path.lexists(folder / name) or _holds(folder / name, data)
            if usable and name.casefold() not in taken:
                break
        names[path] = name
    return names


def _holds(path: Path, data: bytes) -> bool:
    with suppress(PLMPError):
        return Source.read(path).data == data
    return False


def _write_new(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write the files that are not there yet, in order: all of them, or none."""
    try:
        with ExitStack() as undo:
            for parent in reversed([folder, *folder.parents]):
                if not parent.is_dir():
                    parent.mkdir()
                    undo.callback(parent.rmdir)
            for name, data in contents.items():
                if not _holds(folder / name, data):
                    with (folder / name).open("xb") as file:
                        undo.callback((folder / name).unlink)
                        file.write(data)
            undo.pop_all()
    except OSError as error:
        raise PLMPError(
            f"Cannot write into {folder}: {error.strerror or error}. "
            "Choose a folder that you can write to and that has free space."
        ) from error
