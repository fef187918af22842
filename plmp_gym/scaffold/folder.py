"""`plmp-gym new`: a folder with a commented case that clears as it stands."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.clearing import clear
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import (
    DATA_FOLDER,
    DEFAULT_FILE_NAME,
    CaseFile,
)
from plmp_gym.readers.source import Source
from plmp_gym.scaffold.first_case import Wishes, first_case
from plmp_gym.scaffold.inputs import Profile, grid_source, read_tables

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
    leave_out: Mapping[str, Any] | None = None,
    **keys: Any,
) -> NewCase:
    """Write `case.toml` into a folder, with the files that it names beside it.

    The case is made for a `grid` (a file, or the name of a pandapower network) and optional
    `profiles`, or else copied from a `template` (a built-in name or a case file). `keys` are those
    of an entry of `profiles`, and hold for all. No file is ever replaced, and nothing is written
    unless the case clears.
    """
    path = Path(folder) / DEFAULT_FILE_NAME
    tables = profiles if isinstance(profiles, list) else [profiles] if profiles else []
    keys = {key: value for key, value in keys.items() if value is not None}
    wishes = Wishes(load_column, pv_column, price_column, leave_out or {})
    _check_choice(grid, tables, template, keys, wishes)
    if _is_taken(path):
        raise PLMPError(f"{path} exists already. Choose another folder, or move that file away.")
    notes: list[str] = []
    if grid is None:
        file = CaseFile.read(template or "balancing")
    else:
        source = grid_source(grid)
        file, notes = first_case(path, source, read_tables(tables, keys, source), wishes)
    case = assemble(file)
    gap = ac_gap_note(clear(case, cache=False))
    sources = _with_notice(file.files)
    names = _free_names(path.parent, sources)
    contents = {names[source.path]: source.data for source in sources}
    _write_new(path.parent, contents | {path.name: file.text_with(names).encode()})
    return NewCase(path, (*notes, *case.notes, *([gap] if gap else [])))


def _check_choice(
    grid: str | None,
    profiles: list[Profile],
    template: str | None,
    keys: Mapping[str, object],
    wishes: Wishes,
) -> None:
    options = {"profiles": profiles, **vars(wishes)}
    given = [f"--{name.replace('_', '-')}" for name, value in options.items() if value]
    if template is not None and (grid is not None or given):
        raise PLMPError("--from copies a case with its own grid and profiles. Give it alone.")
    if given and grid is None:
        raise PLMPError(f"{given[0]} needs a --grid: a file, or a network such as cigre_mv.")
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
