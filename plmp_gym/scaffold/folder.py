"""`plmp-gym new`: a folder with a commented case that clears as it stands."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.clearing import clear
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import DATA_FOLDER, DEFAULT_FILE_NAME, CaseFile
from plmp_gym.readers.grids.cells import LeaveOut
from plmp_gym.readers.source import Source
from plmp_gym.scaffold.grid_case import grid_case
from plmp_gym.scaffold.inputs import Choices, Profile, grid_source, read_tables
from plmp_gym.scaffold.price_case import price_case

NOTICE = "NOTICE.md"


@dataclass(frozen=True)
class NewCase:
    path: Path
    """The case file."""
    notes: tuple[str, ...]
    """What was chosen for the user, and what reading their files warned of."""


def new_case(
    folder: PathLike,
    *,
    grid: str | None = None,
    profiles: Profile | list[Profile] | None = None,
    template: str | None = None,
    load_column: str | None = None,
    pv_column: str | None = None,
    price_column: str | None = None,
    real_time_column: str | None = None,
    test_from: str | None = None,
    leave_out: LeaveOut | None = None,
    **keys: object,
) -> NewCase:
    """Write `case.toml` into a folder, with the files that it names beside it.

    The case is made for a `grid` (a file, or the name of a pandapower network) and optional
    `profiles`, or for a table of prices alone, or else copied from a `template` (a built-in name or
    a case file). `keys` are those of an entry of `profiles`, and hold for all. No file is ever
    replaced, and nothing is written unless the case clears.
    """
    path = Path(folder) / DEFAULT_FILE_NAME
    if not isinstance(profiles, list):
        profiles = [profiles] if profiles else []
    keys = {key: value for key, value in keys.items() if value is not None}
    choices = Choices(
        load_column, pv_column, price_column, real_time_column, test_from, leave_out or {}
    )
    _check_options(grid, profiles, template, keys, choices)
    if _is_taken(path):
        raise PLMPError(f"{path} exists already. Choose another folder, or move that file away.")

    if grid is not None:
        source = grid_source(grid)
        file, notes = grid_case(path, source, read_tables(profiles, keys, source), choices)
    elif profiles:
        file, notes = price_case(path, read_tables(profiles, keys, grid=None), choices)
    else:
        file = CaseFile.read(template or "balancing")
        notes = []
    case = assemble(file)
    notes += case.notes
    if gap := ac_gap_note(clear(case, cache=False)):
        notes.append(gap)

    sources = _with_notice(file.files)
    names = _free_names(path.parent, sources)
    contents = {names[source.path]: source.data for source in sources}
    contents[path.name] = file.text_with(names).encode()
    _write_new(path.parent, contents)
    return NewCase(path, tuple(notes))


def _check_options(
    grid: str | None,
    profiles: list[Profile],
    template: str | None,
    keys: Mapping[str, object],
    choices: Choices,
) -> None:
    given = ["--profiles", *choices.options] if profiles else choices.options
    if template is not None and (grid is not None or given):
        raise PLMPError("--from copies a case with its own grid and profiles. Give it alone.")
    if given and grid is None:
        cure = "needs a --grid: a file, or a network such as cigre_mv."
        for option in ("--load-column", "--pv-column", "--leave-out"):
            if option in given:
                raise PLMPError(f"{option} {cure}")
        if not (profiles and choices.price_column and choices.real_time_column):
            raise PLMPError(
                f"{given[0]} {cure} For a case of prices alone, give all of --profiles, "
                "--price-column and --real-time-column."
            )
    if choices.real_time_column and not choices.price_column:
        raise PLMPError("--real-time-column needs the day-ahead prices too, as --price-column.")
    if keys and not profiles:
        option = next(iter(keys)).replace("_", "-")
        raise PLMPError(f"--{option} is for reading your --profiles. Give them too.")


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
