"""A run's folder: the files that belong together, and how another command's make room."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines import Comparison
from baselines.weights.policy_file import Network, is_same
from plmp_gym.errors import PLMPError
from plmp_gym.files import move_aside

POLICY = "policy.npz"
MODEL = "model.zip"
CURVE = "curve.csv"
LOG = "tensorboard"
CHECKPOINT = "checkpoint.npz"
RESULTS = "results.npz"
_REPORT = "report.html"
_TABLES = (RESULTS, "results.csv", "results-measured.npz", "results-measured.csv")


@dataclass(frozen=True)
class Origin:
    """What made some files. Both members are empty where that is not known."""

    environment: Mapping[str, Any]
    """As `describe` gives it."""
    command: str

    def has_other_environment_than(self, other: "Origin") -> bool:
        own = self.environment
        # A policy plays on drawn and on measured days.
        names = (other.environment.keys() & own.keys()) - {"errors"}
        return not all(is_same(own[name], other.environment[name]) for name in names)

    def is_repeated_by(self, other: "Origin") -> bool:
        return (
            bool(self.command)
            and self.command == other.command
            and not self.has_other_environment_than(other)
        )


def make_room_for_policy(folder: Path, new: Origin) -> None:
    """Move aside another training's files, and results that do not belong with the new policy.

    Only the same command in the same environment replaces its files. Files that no command
    writes are never touched.
    """
    training = _training_files(folder)
    policy, comparison = _origins(folder)
    if training and not policy.is_repeated_by(new):
        _move(folder, training + _result_files(folder), policy)
    elif comparison.has_other_environment_than(new):
        _move(folder, _result_files(folder), comparison)


def make_room_for_results(folder: Path, new: Origin, inputs: Iterable[Path] = ()) -> None:
    """Move aside another command's results, and a policy of another environment.

    That policy stays if it is among the command's `inputs`.
    """
    training = _training_files(folder)
    policy, comparison = _origins(folder)
    results = [] if comparison.is_repeated_by(new) else _result_files(folder)
    is_read = {path.resolve() for path in inputs} & {path.resolve() for path in training}
    if policy.has_other_environment_than(new) and not is_read:
        _move(folder, training + results, policy)
    else:
        _move(folder, results, comparison)


def figures_in(folder: Path) -> list[Path]:
    """The files of the figures that the folder's report names."""
    try:
        page = (folder / _REPORT).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return []
    names = dict.fromkeys(re.findall(r"figures/([\w-]+)\.svg", page))
    return _present(folder, (f"figures/{name}.{kind}" for name in names for kind in ("png", "svg")))


def _training_files(folder: Path) -> list[Path]:
    """Those of a finished training. The log of an unfinished one stays with its checkpoint."""
    files = _present(folder, (POLICY, MODEL, CURVE))
    is_unfinished = not files and (folder / CHECKPOINT).exists()
    return files if is_unfinished else files + _present(folder, [LOG])


def _result_files(folder: Path) -> list[Path]:
    return _present(folder, (*_TABLES, _REPORT)) + figures_in(folder)


def _present(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / name for name in names if (folder / name).exists()]


def _origins(folder: Path) -> tuple[Origin, Origin]:
    """Of the folder's policy, and of its results."""
    policy = comparison = Origin({}, "")
    with suppress(PLMPError):
        network = Network.load(folder / POLICY)
        policy = Origin(network.environment, network.command)
    with suppress(PLMPError):
        results = Comparison.load(folder / RESULTS)
        comparison = Origin(results.settings, results.command)
    return policy, comparison


def _move(folder: Path, paths: list[Path], origin: Origin) -> None:
    if paths:
        move_aside(folder, paths, origin.environment.get("case", "unknown"))
