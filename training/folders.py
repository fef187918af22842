"""Where a command's files go, and how those of another command make room for them."""

import re
import shutil
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from baselines.evaluation.comparison import Comparison
from baselines.evaluation.scores import Benchmark
from baselines.weights.policy_file import Network, completed, is_same
from plmp_gym.errors import PLMPError, PLMPWarning

_TRAINING = ("policy.npz", "model.zip", "curve.csv", "tensorboard")
_RESULTS = ("results.npz", "results.csv", "results-measured.npz", "results-measured.csv")
_REPORT = "report.html"


@dataclass(frozen=True)
class Origin:
    """What made some files. Both members are empty where that is not known."""

    environment: Mapping[str, Any]
    """As `describe` gives it."""
    command: str

    def has_other_environment_than(self, other: "Origin") -> bool:
        own = completed(self.environment)
        # A policy plays on drawn and on measured days, and what is newer than a file is not in it.
        names = (other.environment.keys() & own.keys()) - {"errors"}
        return bool(self.environment) and not all(
            is_same(own[name], other.environment[name]) for name in names
        )

    def is_repeated_by(self, other: "Origin") -> bool:
        return (
            bool(self.command)
            and self.command == other.command
            and not self.has_other_environment_than(other)
        )


def folder_name(case_name: str) -> str:
    """A case's name as that of a folder, in its own alphabet."""
    signs = unicodedata.normalize("NFC", case_name)
    kept = (s if s == "-" or unicodedata.category(s)[0] in "LMN" else "_" for s in signs)
    return re.sub("_+", "_", "".join(kept))[:60]


def make_room(
    folder: Path, new: Origin, *, trains: bool, compares: bool, inputs: Iterable[Path] = ()
) -> None:
    """Move aside what a command would replace or not belong with, and say so.

    Only the same command in the same environment replaces its files. A policy stays if it is
    among the `inputs`. Files that no command writes are never touched.
    """
    training, results = _present(folder, _TRAINING), _present(folder, (*_RESULTS, _REPORT))
    results += figures_in(folder)
    policy, comparison = _origin(folder / "policy.npz"), _origin(folder / "results.npz")
    if (folder / "checkpoint.npz").exists():  # The log is then that of a training to be resumed.
        training = [path for path in training if path.name != "tensorboard"]
    if trains:
        keeps_training = not training or policy.is_repeated_by(new)
    else:
        is_read = {path.resolve() for path in inputs} & {path.resolve() for path in training}
        keeps_training = bool(is_read) or not policy.has_other_environment_than(new)
    if compares:
        keeps_results = comparison.is_repeated_by(new)
    else:
        keeps_results = keeps_training and not comparison.has_other_environment_than(new)
    leaving = training * (not keeps_training) + results * (not keeps_results)
    if leaving:
        case = (comparison if keeps_training else policy).environment.get("case", "unknown")
        _move(folder, leaving, folder_name(case))


def make_room_for_scores(path: Path, new: Benchmark) -> None:
    """Move the benchmark's file aside, unless it holds these very scores."""
    with suppress(PLMPError):
        if Benchmark.load(path) == new:
            return
    if path.exists():
        _move(path.parent, [path], "benchmark")


def figures_in(folder: Path) -> list[Path]:
    """The files of the figures that the folder's report names."""
    try:
        page = (folder / _REPORT).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return []
    names = dict.fromkeys(re.findall(r"figures/([\w-]+)\.svg", page))
    return _present(folder, (f"figures/{name}.{kind}" for name in names for kind in ("png", "svg")))


def _present(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / name for name in names if (folder / name).exists()]


def _origin(path: Path) -> Origin:
    try:
        if path.name == "policy.npz":
            network = Network.load(path)
            return Origin(network.environment, network.command)
        comparison = Comparison.load(path)
        return Origin(comparison.settings, comparison.command)
    except PLMPError:
        return Origin({}, "")


def _move(folder: Path, paths: list[Path], label: str) -> None:
    earlier = folder / "earlier"
    try:
        earlier.mkdir(exist_ok=True)
        number = next(n for n in count(1) if not any(earlier.glob(f"{n}-*")))
        aside = earlier / f"{number}-{label}"
        for path in paths:
            target = aside / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
    except OSError as error:
        raise PLMPError(
            f"Cannot move the earlier results in {folder} aside: {error.strerror or error}. Close "
            "any program that has them open, or choose another folder with --out."
        ) from error
    message = f"Moved the results of another case, option or command to {aside}"
    warnings.warn(message, PLMPWarning, stacklevel=3)
