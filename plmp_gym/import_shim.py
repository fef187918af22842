"""Living beside a user's own `baselines` or `training` folder, as many RL projects have."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from plmp_gym.errors import PLMPWarning, shortlist

_NAMES = ("baselines", "training")
_HOME = Path(__file__).parents[1]
_Result = TypeVar("_Result")


def admit(name: str) -> None:
    """Let a user's folder of this name be imported through our package, which would hide it.

    Python prefers any package on its path to a folder that has no `__init__.py`.
    """
    path = sys.modules[name].__path__
    for folder in _folders(name):
        path.append(str(folder))
        ours = _modules_in(Path(path[0]))
        if hidden := sorted(ours & _modules_in(folder) - {"__init__"}):
            warnings.warn(
                f"plmp-gym's package `{name}` hides {shortlist(hidden)} in {folder}. To import "
                "yours, rename the folder, or give it an __init__.py and put it first.",
                PLMPWarning,
                stacklevel=3,
            )


def import_ours() -> None:
    """Import our two packages, even where a user's come first on the path."""
    with _looking_in([str(_HOME)]), warnings.catch_warnings(action="ignore", category=PLMPWarning):
        for name in _NAMES:
            import_module(name)


def with_theirs(load: Callable[[], _Result]) -> _Result:
    """Call a function that imports a user's code, with their packages in the place of ours.

    If it cannot import what it asks for from theirs, it gets ours.
    """
    names = [name for name in _NAMES if PathFinder.find_spec(name, _their_path())]
    if not names:
        return load()
    try:
        with _swapped(names):
            return load()
    except (ImportError, AttributeError) as fault:
        try:
            return load()
        except (ImportError, AttributeError):
            raise fault from None


@contextmanager
def _swapped(names: list[str]) -> Iterator[None]:
    """Afterwards ours are back, and also hold all of theirs that has another name."""
    ours = {key: sys.modules.pop(key) for key in list(sys.modules) if key.split(".")[0] in names}
    try:
        with _looking_in(_their_path()):
            yield
    finally:
        for name in ours.keys() & sys.modules.keys() & set(names):
            _merge(sys.modules[name], ours[name])
        sys.modules.update(ours)


def _merge(theirs: ModuleType, ours: ModuleType) -> None:
    for key, value in vars(theirs).items():
        if not key.startswith("__"):
            vars(ours).setdefault(key, value)
    for folder in set(getattr(theirs, "__path__", ())) - set(ours.__path__):
        ours.__path__.append(folder)


@contextmanager
def _looking_in(entries: list[str]) -> Iterator[None]:
    class Finder:
        def find_spec(self, name: str, *unused: Any, **also: Any) -> ModuleSpec | None:
            return PathFinder.find_spec(name, entries) if name in _NAMES else None

    sys.meta_path.insert(0, finder := Finder())
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


def _their_path() -> list[str]:
    return [entry for entry in sys.path if not Path(entry, "plmp_gym").is_dir()]


def _folders(name: str) -> list[Path]:
    found = dict.fromkeys(Path(entry, name).absolute() for entry in _their_path())
    return [folder for folder in found if folder.is_dir()]


def _modules_in(folder: Path) -> set[str]:
    files = {path.stem for path in folder.glob("*.py")}
    return files | {path.parent.name for path in folder.glob("*/*.py")}
