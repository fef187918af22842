"""The fast clearing. docs/clearing.md explains the method.

| file | job |
|---|---|
| `scale.py`, `columns.py`, `program.py`, `cones.py` | State steps as small cone programs. |
| `rounds.py` | Finds the few grid limits that each step needs. |
| `triangles.py`, `families.py`, `dual.py` | Reduce a program to those limits' multipliers. |
| `newton.py`, `line_search.py` | The main method: Newton's, on those multipliers. |
| `conic.py` | The fallback: Clarabel. |
| `relax.py` | Widens the limits of a step that cannot clear. |
| `readout.py` | Reads a `Solution` off the answer. |
"""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.diagnosis import no_optimum
from plmp_gym.market.grid_model import GridModel
from plmp_gym.market.limits import Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.solution import Solution, Widening
from plmp_gym.market.solver import readout
from plmp_gym.market.solver.program import Program, used_terms
from plmp_gym.market.solver.relax import widen
from plmp_gym.market.solver.rounds import settle
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.sources import source_demand
from plmp_gym.market.units import Pull, Units
from plmp_gym.progress import progress

__all__ = ["Pull", "solve", "solve_steps"]

_NUMBERS_AT_ONCE = 4_000_000
"""Steps × sources × terms that are cleared together."""


def solve(case: Case) -> Solution:
    """Clear every step under LinDistFlow. Limits are widened as in `solve_steps`."""
    units, steps = Units(case), np.arange(case.days * case.steps)
    grid, scale = LinDistFlow(Limits(case), source_demand(case), steps), Scale.of(units)
    per_step = grid.pattern.shape[2] * len(used_terms(units)) + len(case.feeder)
    parts = []
    with progress(f"Clearing {case.name}", len(steps)) as advance:
        for chunk in _chunks(units, steps, max(_NUMBERS_AT_ONCE // per_step, 1)):
            parts.append((chunk, _clear(Program(units, scale, grid.take(chunk), None), None)))
            advance(len(chunk))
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
    return _clear(program, start)


def _chunks(units: Units, steps: Array, width: int) -> list[Array]:
    """Of up to `width` steps. Where several are needed, the nights go together and lose the PV."""
    if len(steps) <= width:
        return [steps]
    day = np.concatenate(
        [units.has_sun(steps[start : start + width]).any(axis=1) for start in steps[::width]]
    )
    kinds = [kind for kind in (steps[~day], steps[day]) if len(kind)]
    return [chunk for kind in kinds for chunk in np.array_split(kind, -(-len(kind) // width))]


def _clear(program: Program, start: Solution | None) -> Solution:
    at = np.arange(len(program.grid.steps))
    first = settle(program, at, *program.guess(start))
    if len(left := at[~first.solved]):
        program.widened = widen(program, left)
        rows, point = program.guess(None)
        second = settle(program, left, rows[left], point.take(left))
        if not second.solved.all():
            raise no_optimum(program.case, int(program.grid.steps[left[~second.solved][0]]))
        first.x[left], first.u[left] = second.x, second.u
        first.binding.extend(second.binding)
    return readout.solution(program, first.x, first.u, first.binding)
