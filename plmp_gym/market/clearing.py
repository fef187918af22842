"""`clear`: from a case, its name or its path to a Market, through the cache."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, PLMPWarning, suggest
from plmp_gym.files import PathLike
from plmp_gym.market import store
from plmp_gym.market.cache import cached
from plmp_gym.market.diagnosis import judge, relaxation_note
from plmp_gym.market.market import Market
from plmp_gym.market.solution import Solution
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.load import build_case

_SOLVERS = {"fast": ("clarabel",), "reference": ("clarabel", "scs")}


def clear(
    case: Case | PathLike, *, cache: bool = True, method: str = "fast", solver: str = "clarabel"
) -> Market:
    """Clear every step of a case.

    Args:
        case: A `Case`, a built-in case's name, or the path of a case file.
        cache: Whether to look in the cache folder first, and to leave the result there.
        method: "fast", or "reference" for the literal cvxpy model.
        solver: "clarabel", or "scs" for the reference model.

    Raises:
        InfeasibleError: At some step no dispatch keeps the limits, and the case's `infeasible`
            is "error"; or the AC power flow has no solution.
    """
    solve = _solver(method, solver)
    if str(case).lower().endswith(".npz"):
        raise PLMPError(
            f"{case} is no case file. Open a saved market in Python with `Market.load`, and pass "
            "that as the case."
        )
    source = case if isinstance(case, Case) else CaseFile.read(case)
    was_cleared = False

    def build() -> tuple[Case, Solution]:
        nonlocal was_cleared
        loaded, was_cleared = source if isinstance(source, Case) else build_case(source), True
        return loaded, solve(loaded)

    if not cache:
        return Market(*build())
    key = f"{_key(source)} {method} {solver}"
    loaded, solution = cached(
        source.name, key, build, store.load, lambda parts, path: store.save(path, *parts)
    )
    if not was_cleared:  # A warm cache must not silence what reading and clearing warn of.
        notes = () if isinstance(source, Case) or source.is_built_in else loaded.notes
        for note in filter(None, [*notes, relaxation_note(loaded, solution), *solution.notes]):
            warnings.warn(note, PLMPWarning, stacklevel=2)
    return Market(loaded, solution, key)


def _solver(method: str, solver: str) -> Callable[[Case], Solution]:
    if method not in _SOLVERS:
        raise PLMPError(f"There is no method {method!r}. {suggest(method, _SOLVERS)}")
    if solver not in _SOLVERS[method]:
        raise PLMPError(
            f"Method {method!r} has no solver {solver!r}. {suggest(solver, _SOLVERS[method])}"
        )

    def solve(case: Case) -> Solution:
        from plmp_gym.market import ac_clearing
        from plmp_gym.market import solver as fast

        solve_linear: Callable[[Case], Solution] = partial(
            fast.solve, may_refuse=case.infeasible != "relax"
        )
        solve_steps: Callable[..., Solution] = fast.solve_steps
        fallbacks: set[int] = set()
        if method == "reference":
            from plmp_gym.market import reference

            solve_linear = partial(reference.solve, solver=solver, fallbacks=fallbacks)
            solve_steps = partial(reference.solve_steps, solver=solver, fallbacks=fallbacks)
        is_ac = case.network == "ac" and case.has_grid
        solution = ac_clearing.solve(case, solve_steps) if is_ac else solve_linear(case)
        judge(case, solution)
        notes = []
        if method == "reference":
            notes.append(reference.fallback_note(case, solver, fallbacks))
        if is_ac:
            from plmp_gym.market.ac_gap import back_off_note

            notes.append(back_off_note(Market(case, solution)))
        solution = replace(solution, notes=tuple(filter(None, notes)))
        for note in solution.notes:
            warnings.warn(note, PLMPWarning, stacklevel=2)
        return solution

    return solve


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
