"""`plmp-gym new`: a folder with a commented case that clears as it stands."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.market.clearing import clear
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import (
    DATA_FOLDER,
    DEFAULT_FILE_NAME,
    CaseFile,
    attach_files,
)
from plmp_gym.readers.grids.opening import grid_json, open_grid
from plmp_gym.readers.source import Source
from plmp_gym.scaffold.first_case import first_case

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
    profiles: Path | None = None,
    template: str | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    fill_gaps: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> NewCase:
    """Write `case.toml` into a folder, with the files that it names beside it.

    The case is made for a `grid` (a file, or the name of a pandapower network) and optional
    `profiles`, or else copied from a `template` (a built-in name or a case file). The other
    arguments are the case keys that say how to read the profiles. No file is ever replaced, and
    nothing is written unless the case clears.
    """
    path = Path(folder) / DEFAULT_FILE_NAME
    reading = {
        "timezone": timezone,
        "time_format": time_format,
        "fill_gaps": fill_gaps,
        "decimal": decimal,
        "encoding": encoding,
    }
    reading = {key: value for key, value in reading.items() if value is not None}
    _check_choice(grid, profiles, template, reading)
    if _is_taken(path):
        raise PLMPError(f"{path} exists already. Choose another folder, or move that file away.")
    notes: list[str] = []
    if grid is None:
        file = CaseFile.read(template or "balancing")
    else:
        table = _read_inputs(grid=grid, profiles=profiles or DATA_FOLDER / "profiles.csv")
        file, notes = first_case(path, table["grid"], table["profiles"][0], reading)
    case = assemble(file)
    clear(case, cache=False)
    sources = _with_notice(file.files)
    names = _free_names(path.parent, sources)
    contents = {names[source.path]: source.data for source in sources}
    _write_new(path.parent, contents | {path.name: file.text_with(names).encode()})
    return NewCase(path, (*notes, *case.notes))


def _check_choice(
    grid: str | None, profiles: Path | None, template: str | None, reading: Mapping[str, object]
) -> None:
    if template is not None and (grid is not None or profiles is not None):
        raise PLMPError("--from copies a case with its own grid and profiles. Give it alone.")
    if profiles is not None and grid is None:
        raise PLMPError("--profiles needs a --grid: a file, or a network such as cigre_mv.")
    if reading and profiles is None:
        raise PLMPError(f"`{next(iter(reading))}` is for reading your --profiles. Give them too.")


def _read_inputs(**paths: PathLike) -> dict[str, Any]:
    table = attach_files(paths, Path())
    for file in (table["grid"], *table["profiles"]):
        if isinstance(file, PLMPError):
            raise file
    if isinstance(name := table["grid"], str):
        # Saved as a file, the network can be edited and does not move with pandapower's versions.
        table["grid"] = Source(Path(f"{name}.json"), grid_json(open_grid(name)).encode())
    return table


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
