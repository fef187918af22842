"""The market file: a case and its solution, as a tree of dataclasses in an archive.

The header mirrors the dataclasses' fields, so renaming or adding one changes the format: raise
FORMAT, and bring older headers up to date in `_rebuild`. A field that an older file lacks takes its
default.
"""

import sys
import warnings
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array, read_only
from plmp_gym.case.distributions import Variable
from plmp_gym.case.model import Case
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPWarning
from plmp_gym.files import PathLike
from plmp_gym.market.solution import Solution

FORMAT = 4


def save(path: PathLike, case: Case, solution: Solution) -> None:
    arrays: dict[str, Array] = {}
    header = {
        "case": flatten(case, "case", arrays),
        "solution": flatten(solution, "solution", arrays),
    }
    write_archive(path, "market", FORMAT, header, arrays)


def load(path: PathLike) -> tuple[Case, Solution]:
    header, arrays = read_archive(path, "market", FORMAT)
    try:
        is_first_format = "shape" in header["case"]["demand"]
        case = _rebuild(header["case"], arrays)
        solution = _rebuild(header["solution"], arrays)
        if solution.dispatch.shape[:2] != (case.days * case.steps, 2 * len(case.generators)):
            raise ValueError("The solution is of another case.")
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, "market") from error
    if is_first_format:
        case = _with_sound_basis(case, path)
    return case, solution


def _with_sound_basis(case: Case, path: PathLike) -> Case:
    """Files of format 1 hold wrong polynomials for a Beta variable with α + β = 2."""
    variables = list(case.germ.variables)
    for i, old in enumerate(variables):
        if old.distribution != "beta":
            continue
        new = Variable.create(old.name, "beta", old.parameters, case.germ.degree)
        if abs(new.mean - old.mean) > 1e-9:
            variables[i] = new
            warnings.warn(
                f"{path} held wrong polynomials for the variable {old.name!r}, and they are now "
                "corrected. If a group's `response` to it is not linear, clear the case again.",
                PLMPWarning,
                stacklevel=4,
            )
    return replace(case, germ=replace(case.germ, variables=tuple(variables)))


def flatten(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """The value as JSON data, its arrays being moved to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if is_dataclass(value):
        members = [field.name for field in fields(value) if field.init]
        tree = {key: flatten(getattr(value, key), f"{name}.{key}", arrays) for key in members}
        return {"class": type(value).__name__, **tree}
    if isinstance(value, tuple | list):
        return [flatten(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    return value


def _rebuild(tree: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(tree, list):
        return tuple(_rebuild(item, arrays) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return read_only(arrays[tree["array"]])
    name = tree.pop("class")
    members = {key: _rebuild(item, arrays) for key, item in tree.items()}
    if name == "Demand" and "shape" in members:  # Format 1 kept the zeros too.
        members["weights"] = Weights.from_dense(members.pop("shape"))
        read_only(members["weights"].series)
    return _classes()[name](**members)


@cache
def _classes() -> dict[str, type]:
    """What a file may name: our dataclasses beside `Case`, `Solution` and their parts."""
    found: dict[str, type] = {}
    waiting: list[Any] = [Case, Solution]
    while waiting:
        kind = waiting.pop()
        is_ours = is_dataclass(kind) and kind.__module__.startswith("plmp_gym.")
        if is_ours and isinstance(kind, type) and kind.__name__ not in found:
            found[kind.__name__] = kind
            waiting += vars(sys.modules[kind.__module__]).values()
    return found
