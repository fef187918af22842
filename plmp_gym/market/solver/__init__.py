"""The fast clearing. docs/clearing.md explains the method.

| file | job |
|---|---|
| `scale.py`, `columns.py`, `program.py`, `cones.py` | State steps as small cone programs. |
| `rounds.py` | Finds the few grid limits that each step needs. |
| `triangles.py`, `families.py`, `dual.py` | Reduce a program to those limits' multipliers. |
| `newton.py`, `line_search.py` | The main method: Newton's, on those multipliers. |
| `conic.py` | The fallback: Clarabel. |
| `relax.py` | Widens the limits of a step that cannot clear. |
| `worst.py` | Finds the worst of many such steps, for the error. |
| `readout.py` | Reads a `Solution` off the answer. |
"""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError
from plmp_gym.market.diagnosis import no_optimum, refusal
from plmp_gym.market.grid_model import GridModel
from plmp_gym.market.limits import Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.solution import Solution, Widening
from plmp_gym.market.solver import readout, worst
from plmp_gym.market.solver.program import Program, used_terms
from plmp_gym.market.solver.relax import widen
from plmp_gym.market.solver.rounds import Settled, settle
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.sources import source_demand
from plmp_gym.market.units import Pull, Units
from plmp_gym.progress import progress

__all__ = ["Pull", "solve", "solve_steps"]

_NUMBERS_AT_ONCE = 4_000_000
"""Steps × sources × terms that are cleared together."""
_FEW_INFEASIBLE = 24


def solve(case: Case, may_refuse: bool = False) -> Solution:
    """Clear every step under LinDistFlow. Limits are widened as in `solve_steps`.

    Raises:
        InfeasibleError: If it `may_refuse`, and more than a few steps cannot clear. Widening them
            all could take far longer than a year's clearing.
    """
    units, steps = Units(case), np.arange(case.days * case.steps)
    if not units.all and not case.has_grid:
        nothing = np.zeros(0, int)
        dispatch = np.zeros((len(steps), 0, 1))
        return Solution(
            dispatch,
            nothing,
            nothing,
            np.zeros((0, 1)),
            Scale.of(units).power,
            terms=np.zeros(1, int),
        )
    grid, scale = LinDistFlow(Limits(case), source_demand(case), steps), Scale.of(units)
    per_step = grid.pattern.shape[2] * len(used_terms(units)) + len(case.feeder)
    parts, failed = [], []
    with progress(f"Clearing {case.name}", len(steps)) as advance:
        for chunk in _chunks(units, steps, max(_NUMBERS_AT_ONCE // per_step, 1)):
            program = Program(units, scale, grid.take(chunk), None)
            first = _settle_all(program, None)
            if may_refuse and len(left := np.flatnonzero(~first.solved)):
                failed.append((chunk[left], worst.ceilings(program, left)))
            if sum(len(some) for some, _ in failed) <= _FEW_INFEASIBLE:
                parts.append((chunk, _finish(program, first)))
            advance(len(chunk))
    if sum(len(some) for some, _ in failed) > _FEW_INFEASIBLE:
        raise _refusal(case, grid, *map(np.concatenate, zip(*failed, strict=True)))
    return Solution.join(parts) if len(parts) > 1 else parts[0][1]


def solve_steps(
    case: Case,
    grid: GridModel,
    pull: Pull | None = None,
    widened: Widening | None = None,
    start: Solution | None = None,
) -> Solution:
    """Clear the grid's steps, which the arguments and the result count from 0.

    A step that cannot clear gets wider limits, whatever `case.infeasible` says: see `judge`.

    Args:
        pull: An added cost.
        widened: Limits that are wider from the start. They grow only if they must.
        start: The solution of a similar problem, which saves time.
    """
    units = Units(case)
    program = Program(units, Scale.of(units), grid, pull)
    program.widened = widened or Widening()
    return _finish(program, _settle_all(program, start))


def _chunks(units: Units, steps: Array, width: int) -> list[Array]:
    """Of up to `width` steps. Where several are needed, the nights go together and lose the PV."""
    if len(steps) <= width:
        return [steps]
    day = np.concatenate(
        [units.has_sun(steps[start : start + width]).any(axis=1) for start in steps[::width]]
    )
    kinds = [kind for kind in (steps[~day], steps[day]) if len(kind)]
    return [chunk for kind in kinds for chunk in np.array_split(kind, -(-len(kind) // width))]


def _refusal(case: Case, grid: GridModel, steps: Array, ceilings: Array) -> PLMPError:
    widened = worst.contenders(
        grid.limits, steps, ceilings, lambda some: solve_steps(case, grid.take(some)).widened
    )
    return refusal(case, widened, steps) if len(widened) else no_optimum(case, int(steps.min()))


def _settle_all(program: Program, start: Solution | None) -> Settled:
    return settle(program, np.arange(len(program.grid.steps)), *program.guess(start))


def _finish(program: Program, first: Settled) -> Solution:
    """Clear the steps that are left with wider limits, and read the solution."""
    if len(left := np.flatnonzero(~first.solved)):
        program.widened = widen(program, left)
        rows, point = program.guess(None)
        second = settle(program, left, rows[left], point.take(left))
        if not second.solved.all():
            raise no_optimum(program.case, int(program.grid.steps[left[~second.solved][0]]))
        first.x[left], first.u[left] = second.x, second.u
        first.binding.extend(second.binding)
    return readout.solution(program, first.x, first.u, first.binding)
