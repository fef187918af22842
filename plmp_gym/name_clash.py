"""Living beside a user's own `baselines` or `training` folder, as many RL projects have.

Python gives each name to one package. Where that is ours, the user's modules are found through it.
"""

import sys
import warnings
from collections.abc import MutableSequence
from pathlib import Path

from plmp_gym.errors import PLMPWarning, shortlist

NAMES = ("baselines", "training")
_HOME = Path(__file__).parents[1]


def theirs(name: str) -> list[Path]:
    """The user's files and folders of this name, such as "baselines/rule.py", on Python's path."""
    entries = [Path(entry) for entry in sys.path if not Path(entry, "plmp_gym").is_dir()]
    return [(entry / name).absolute() for entry in entries if (entry / name).exists()]


def clashes() -> list[Path]:
    """The user's folders and modules that have the name of one of our packages."""
    return [path for name in NAMES for path in theirs(name) + theirs(f"{name}.py")]


def admit(name: str, search_path: MutableSequence[str]) -> None:
    """Add the user's folders of this name to our package's `__path__`."""
    for folder in theirs(name):
        if str(folder) in search_path:
            continue
        search_path.append(str(folder))
        if hidden := sorted(_modules_in(_HOME / name) & _modules_in(folder)):
            warnings.warn(
                f"plmp-gym's package `{name}` hides {shortlist(hidden)} in {folder}, so an import "
                "of those gets ours. Rename the folder.",
                PLMPWarning,
                stacklevel=3,
            )


def put_ours_first() -> None:
    """For the commands, which need our packages even where a user's come first on the path."""
    if clashes():
        sys.path.insert(0, str(_HOME))


def _modules_in(folder: Path) -> set[str]:
    files = {path.stem for path in folder.glob("*.py")} - {"__init__"}
    return files | {path.parent.name for path in folder.glob("*/*.py")}
