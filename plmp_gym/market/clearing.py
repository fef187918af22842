"""`clear`: from a case, its name or its path to a `Market`, through the cache.

The solvers are imported only when something must be solved, so that a warm cache loads none.
"""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, PLMPWarning, suggest
from plmp_gym.files import PathLike
from plmp_gym.market import store
from plmp_gym.market.cache import cached
from plmp_gym.market.market import Market
from plmp_gym.market.solution import Solution
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.load import build_case, warn_of_doubts

_SOLVERS = {"fast": ("clarabel",), "reference": ("clarabel", "scs")}


def clear(
    case: Case | PathLike, *, cache: bool = True, method: str = "fast", solver: str = "clarabel"
) -> Market:
    """Clear every step of a case a day ahead, under its chance constraints.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case file or of its folder.
        cache: Whether to look in the cache folder first, and to leave the result there.
        method: "fast", or "reference" for the literal cvxpy model, which takes about a thousand
            times as long.
        solver: "clarabel", or "scs" for the reference model. Where that one fails the other
            answers, with a warning.

    Returns:
        The market, with a price distribution for every bus and step.

    Raises:
        InfeasibleError: At some step no dispatch keeps the limits, and the case's `infeasible`
            is "error"; or the AC power flow has no solution.

    Examples:
        >>> from plmp_gym import clear
        >>> market = clear("congestion")
        >>> market.day_ahead.shape  # day, step, bus
        (366, 24, 15)
        >>> one_day = clear(market.case.select_days(71, 72), cache=False)
        >>> one_day.day_ahead[0, 12, [8, 9]].round(1)  # before and behind the congested line
        array([35.2, 63.9])
    """
    _check_method(method, solver)
    if str(case).lower().endswith(".npz"):
        raise PLMPError(
            f"{case} is no case file. Open a saved market in Python with `Market.load`, and pass "
            "that as the case."
        )
    source = case if isinstance(case, Case) else CaseFile.read(case)

    def build() -> tuple[Case, Solution]:
        loaded = source if isinstance(source, Case) else build_case(source)
        return loaded, _solve(loaded, method, solver)

    def load(path: Path) -> tuple[Case, Solution]:
        loaded, solution = store.load(path)
        if isinstance(source, CaseFile) and not source.is_built_in:
            warn_of_doubts(loaded)  # A warm cache must not silence what reading warns of.
        return loaded, solution

    def save(parts: tuple[Case, Solution], path: Path) -> None:
        store.save(path, *parts)

    key = f"{_key(source)} {method} {solver}" if cache else None
    loaded, solution = build() if key is None else cached(source.name, key, build, load, save)
    if len(solution.widened):
        from plmp_gym.market.diagnosis import relaxation_note

        _warn([relaxation_note(loaded, solution)])
    _warn(solution.notes)
    return Market(loaded, solution, key)


def _check_method(method: str, solver: str) -> None:
    if method not in _SOLVERS:
        raise PLMPError(f"There is no method {method!r}. {suggest(method, _SOLVERS)}")
    if solver not in _SOLVERS[method]:
        raise PLMPError(
            f"Method {method!r} has no solver {solver!r}. {suggest(solver, _SOLVERS[method])}"
        )


def _solve(case: Case, method: str, solver: str) -> Solution:
    from plmp_gym.market import ac_clearing
    from plmp_gym.market.diagnosis import refuse_if_widened
    from plmp_gym.market.solver import fast

    is_ac = case.network == "ac" and case.has_grid
    notes = []
    if method == "reference":
        from plmp_gym.market.reference.method import ReferenceMethod

        reference = ReferenceMethod(solver)
        solution = (
            ac_clearing.solve(case, reference.solve_steps) if is_ac else reference.solve(case)
        )
        notes.append(reference.fallback_note(case))
    elif is_ac:
        solution = ac_clearing.solve(case, fast.solve_steps)
    else:
        solution = fast.solve(case, may_refuse=case.infeasible != "relax")
    refuse_if_widened(case, solution)
    return replace(solution, notes=tuple(filter(None, notes)))


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, PLMPWarning, stacklevel=3)


def _key(source: Case | CaseFile) -> str:
    """The hash of the case's files or, for a case made or changed in Python, of its arrays."""
    if isinstance(source, CaseFile):
        return source.key
    if source.source_key:
        return source.source_key
    arrays: dict[str, Array] = {}
    digest = hashlib.sha256(repr(store.flatten(source, "case", arrays)).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
