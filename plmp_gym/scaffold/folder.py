"""`plmp-gym new`: a folder with a commented case that clears as it stands."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields
from itertools import count
from pathlib import Path
from typing import Any

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.clearing import clear
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import DATA_FOLDER, DEFAULT_FILE_NAME, CaseFile
from plmp_gym.readers.source import Source
from plmp_gym.scaffold.bus_case import METER_SIGNS, bus_case, options_text
from plmp_gym.scaffold.grid_case import grid_case
from plmp_gym.scaffold.inputs import Choices, Profile, grid_source, option, read_tables

NOTICE = "NOTICE.md"
OPTIONS = Path("options.toml")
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
    a case file). `keys` are the `Choices`, and those of an entry of `profiles`, which hold for all.
    No file is ever replaced, and nothing is written unless the case clears.
    """
    path = Path(folder) / DEFAULT_FILE_NAME
    if not isinstance(profiles, list):
        profiles = [profiles] if profiles else []
    keys = {key: value for key, value in keys.items() if value not in (None, {}, [])}
    chosen = {each.name: keys.pop(each.name) for each in fields(Choices) if each.name in keys}
    choices = Choices(**chosen)
    if template is not None and (grid or profiles or chosen):
        raise PLMPError("--from copies a case with its own grid and profiles. Give it alone.")
    if keys and not profiles:
        raise PLMPError(
            f"{option(next(iter(keys)))} is for reading your --profiles. Give them too."
        )
    if grid or profiles or chosen:
        _check_choices(choices, has_grid=grid is not None, has_profiles=bool(profiles))
    if _is_taken(path):
        raise PLMPError(f"{path} exists already. Choose another folder, or move that file away.")

    if grid is not None or profiles:
        source = None if grid is None else grid_source(grid)
        tables = read_tables(profiles, keys, source)
        name = path.parent.name
        draft = (
            grid_case(name, source, tables, choices) if source else bus_case(name, tables, choices)
        )
        file = draft.file(name)
        notes = draft.notes
    else:
        file = CaseFile.read(template or "balancing")
        notes = []
    case = assemble(file)
    notes += [*case.notes, *_try_clearing(case)]

    sources = _with_notice(file.files)
    is_meter = grid is None and bool(METER_SIGNS.keys() & choices.columns)
    if is_meter:
        sources.append(Source(OPTIONS, options_text(choices).encode()))
        notes.append("The battery and the tariff in the file of options are examples: edit them.")
    names = _free_names(path.parent, sources)
    contents = {names[source.path]: source.data for source in sources}
    contents[path.name] = file.text_with(names).encode()
    _write_new(path.parent, contents)
    return NewCase(path, tuple(notes), path.parent / names[OPTIONS] if is_meter else None)


def _check_choices(choices: Choices, *, has_grid: bool, has_profiles: bool) -> None:
    roles = choices.columns.keys()
    meters = roles & {"load", "net", "import"}
    if "real_time" in roles and "price" not in roles:
        raise PLMPError("--real-time-column needs the day-ahead prices too, as --price-column.")
    if has_grid:
        if choices.unit or roles & {"net", "import", "export"}:
            raise PLMPError("With a --grid, only --load-column and --pv-column choose the power.")
    elif choices.leave_out:
        raise PLMPError("--leave-out needs a --grid: a file, or a network such as cigre_mv.")
    elif not (has_profiles and (meters or roles & {"pv", "real_time"})):
        raise PLMPError(
            "Give a --grid, or --profiles with the columns of a meter (--load-column, --net-column "
            "or --import-column) or of prices (--price-column and --real-time-column)."
        )
    elif len(meters) > 1 or ("export" in roles and "import" not in roles):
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
            usable = not _is_taken(folder / name) or _holds(folder / name, data)
            if usable and name.casefold() not in taken:
                break
        names[path] = name
    return names


def _is_taken(path: Path) -> bool:
    with suppress(OSError):
        return bool(path.lstat())
    return False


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
