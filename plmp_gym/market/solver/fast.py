"""The fast method's entry: from a case, or from a grid's steps, to a `Solution`."""

import math

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError
from plmp_gym.market.diagnosis import no_optimum, refusal
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.solution import MEAN, Solution, Widening
from plmp_gym.market.solver.constraint_generation import Optima, generate_constraints
from plmp_gym.market.solver.infeasibility import excess_upper_bounds, widen, widen_the_worst
from plmp_gym.market.solver.program import Program, solved_terms
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import ProximalTerm, Units
from plmp_gym.progress import progress

_NUMBERS_AT_ONCE = 4_000_000
"""Steps × sources × terms that are cleared together."""
_FEW_INFEASIBLE = 24


def solve(case: Case, *, may_refuse: bool = False) -> Solution:
    """Clear every step under LinDistFlow. Limits are widened as in `solve_steps`.

    Raises:
        InfeasibleError: If it `may_refuse`, and more than a few steps cannot clear. Widening them
            all could take far longer than a year's clearing.
    """
    units = Units(case)
    scale = Scale.of(units)
    if not units.all and not case.has_grid:
        return _nothing_to_decide(case, scale)

    grid = LinDistFlow.of(case)
    parts: list[tuple[IntArray, Solution]] = []
    failed: list[IntArray] = []
    upper_bounds: list[FloatArray] = []
    with progress(f"Clearing {case.name}", len(grid.steps)) as advance:
        for chunk in _chunks(units, grid):
            program = Program(units, scale, grid.take(chunk))
            optima = _solve_all(program)
            unsolved = np.flatnonzero(~optima.solved)
            if may_refuse and len(unsolved):
                failed.append(chunk[unsolved])
                upper_bounds.append(excess_upper_bounds(program, unsolved))
            if sum(map(len, failed)) <= _FEW_INFEASIBLE:
                parts.append((chunk, _finish(program, optima)))
            advance(len(chunk))
    if sum(map(len, failed)) > _FEW_INFEASIBLE:
        raise _refusal(case, grid, np.concatenate(failed), np.concatenate(upper_bounds))
    return Solution.join(parts) if len(parts) > 1 else parts[0][1]


def solve_steps(
    case: Case,
    grid: GridModel,
    proximal: ProximalTerm | None = None,
    widened: Widening | None = None,
    start: Solution | None = None,
) -> Solution:
    """Clear the grid's steps, which the arguments and the result count from 0.

    A step that cannot clear gets wider limits, whatever `case.infeasible` says.

    Args:
        case: What is cleared.
        grid: Its grid, at the steps to clear.
        proximal: An added cost.
        widened: Limits that are wider from the start, or narrower. They grow only if they must.
        start: The solution of a similar problem, which saves time.
    """
    units = Units(case)
    program = Program(units, Scale.of(units), grid, proximal, widened)
    return _finish(program, _solve_all(program, start))


def _nothing_to_decide(case: Case, scale: Scale) -> Solution:
    """For a single bus with no units, whose price is the slack's marginal cost."""
    return Solution(
        dispatch=np.zeros((case.days * case.steps, 0, 1)),
        entry_step=np.zeros(0, int),
        entry_row=np.zeros(0, int),
        multiplier=np.zeros((0, 1)),
        unit_mw=scale.power_mw,
        terms=MEAN,
    )


def _chunks(units: Units, grid: GridModel) -> list[IntArray]:
    """Where several are needed, the nights go together, and so have no plants as unknowns."""
    steps = grid.steps
    per_step = grid.pattern.shape[2] * len(solved_terms(units.case)) + grid.limits.nodes
    width = max(_NUMBERS_AT_ONCE // per_step, 1)
    if len(steps) <= width:
        return [steps]
    is_day = np.concatenate(
        [units.has_sun(steps[start : start + width]).any(axis=1) for start in steps[::width]]
    )
    chunks = []
    for alike in steps[~is_day], steps[is_day]:
        if len(alike):
            chunks += np.array_split(alike, math.ceil(len(alike) / width))
    return chunks


def _solve_all(program: Program, start: Solution | None = None) -> Optima:
    rows, point = program.cold_start() if start is None else program.warm_start(start)
    return generate_constraints(program, np.arange(len(program.grid.steps)), rows, point)


def _finish(program: Program, optima: Optima) -> Solution:
    """Clear the unsolved steps with wider limits, and read the solution."""
    unsolved = np.flatnonzero(~optima.solved)
    if len(unsolved):
        program.widened = widen(program, unsolved)
        rows, point = program.cold_start()
        second = generate_constraints(program, unsolved, rows[unsolved], point.take(unsolved))
        if not second.solved.all():
            first_failure = unsolved[~second.solved][0]
            raise no_optimum(program.case, int(program.grid.steps[first_failure]))
        optima.x[unsolved] = second.x
        optima.u[unsolved] = second.u
        optima.binding.extend(second.binding)
    return program.solution(optima.x, optima.u, optima.binding)


def _refusal(case: Case, grid: GridModel, steps: IntArray, upper_bounds: FloatArray) -> PLMPError:
    def widening_at(some: IntArray) -> Widening:
        return solve_steps(case, grid.take(some)).widened

    widened = widen_the_worst(grid.limits, steps, upper_bounds, widening_at)
    if len(widened) == 0:
        return no_optimum(case, int(steps.min()))
    return refusal(case, widened, steps)
