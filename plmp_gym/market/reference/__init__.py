"""The reference clearing: the literal model, solved one step after another."""

import warnings
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.diagnosis import no_optimum
from plmp_gym.market.grid_model import GridModel
from plmp_gym.market.limits import Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.reference.literal import LiteralModel
from plmp_gym.market.solution import ROOM, Solution, Widening
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.sources import source_demand
from plmp_gym.market.units import Pull, Units
from plmp_gym.progress import progress

_Attempts = dict[str, list[dict[str, Any]]]
_SETTINGS: _Attempts = {
    "clarabel": [
        {"solver": cp.CLARABEL, "tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": 10 * tol}
        | {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-7}
        for tol in (1e-12, 1e-9)
    ],
    "scs": [{"solver": cp.SCS, "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 200_000}],
}
_ROUGH = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}
_ROUGH |= {"reduced_tol_gap_abs": 1e-5, "reduced_tol_gap_rel": 1e-5, "reduced_tol_feas": 1e-6}
_TIE_SETTINGS = _SETTINGS | {"clarabel": [*_SETTINGS["clarabel"], _ROUGH]}
"""The tie-break has next to no interior, which can stall Clarabel. No price depends on it."""
_BINDING = 1e-5
"""Interior-point methods leave every multiplier above zero; smaller ones are dropped."""
_NO_EXCESS = 1e-7
"""The same for an excess, as a share of its limit's size."""


def fallback_note(case: Case, solver: str, fallbacks: set[int]) -> str | None:
    """The warning for the steps at which the other solver answered."""
    if not fallbacks:
        return None
    other = "scs" if solver == "clarabel" else "clarabel"
    return (
        f'Case {case.name!r}: solver="{solver}" found no accurate answer at {len(fallbacks):,} of '
        f"{case.days * case.steps:,} steps, first at {case.time(min(fallbacks)):%Y-%m-%d %H:%M}, "
        f'so "{other}" answered there. To use one solver throughout, pass solver="{other}".'
    )


def solve(case: Case, solver: str, fallbacks: set[int]) -> Solution:
    """As the fast clearing's `solve`."""
    steps = np.arange(case.days * case.steps)
    grid = LinDistFlow(Limits(case), source_demand(case), steps)
    return solve_steps(case, grid, solver=solver, fallbacks=fallbacks)


def solve_steps(
    case: Case,
    grid: GridModel,
    pull: Pull | None = None,
    widened: Widening | None = None,
    start: Solution | None = None,
    *,
    solver: str,
    fallbacks: set[int],
) -> Solution:
    """As the fast clearing's `solve_steps`. An interior-point method has no use for `start`."""
    reference, parts = _Reference(Units(case), grid, pull, solver), []
    with progress(f"Clearing {case.name} (reference)", len(grid.steps)) as advance:
        for position in np.arange(len(grid.steps))[:, None]:
            before = (widened or Widening()).take(position)
            parts.append((position, reference.clear(int(position[0]), before)))
            step = int(grid.steps[position[0]])
            (fallbacks.add if reference.fell_back else fallbacks.discard)(step)
            advance(1)
    return Solution.join(parts)


class _Reference:
    def __init__(self, units: Units, grid: GridModel, pull: Pull | None, solver: str) -> None:
        self.units, self.case, self.grid, self.solver = units, units.case, grid, solver
        self.model, self.leeway = LiteralModel(units, grid, pull), cp.Parameter(nonneg=True)
        self.unit_mw = Scale.of(units).power
        rows = np.arange(len(grid.limits.bound))
        self.per_unit = np.where(grid.limits.kind(rows) == "voltage", 1, self.case.base_mva)
        """[row] The z that is 1 in the model. Voltage is the only one that is not in MW."""

    def clear(self, position: int, widened: Widening) -> Solution:
        """The solution of one step."""
        model, units = self.model, self.units
        model.move_to(position)
        self.fell_back = False
        if not self._optimum(widened):
            widened = self._widen(widened)
            if not self._optimum(widened):
                raise no_optimum(self.case, int(self.grid.steps[position]))
        duals = np.stack([model.p_balance.dual_value, model.q_balance.dual_value])
        multiplier = np.zeros((len(self.per_unit), model.terms))
        for rows, gamma, cone in model.cones:
            mean, deviations = cone.dual_value
            multiplier[rows] = np.column_stack([mean, -gamma * deviations.reshape(len(rows), -1)])
        rows = np.flatnonzero(multiplier[:, 0] >= _BINDING)
        multiplier = multiplier[rows] * (self.case.base_mva / self.per_unit[rows, None])
        if not self._break_ties():
            raise no_optimum(self.case, int(self.grid.steps[position]))
        dispatch = model.steered[0].value if units.generators else np.zeros((0, model.terms))
        share = None
        if units.plants:
            has_sun = model.available(position)[: units.plants, 0] > 0
            share = np.clip(model.share.value, 0, 1).T * has_sun
        return Solution(
            dispatch[None] * self.case.base_mva,
            np.zeros(len(rows), int),
            rows,
            multiplier,
            self.unit_mw,
            duals[:, None],
            share=share,
            widened=widened,
        )

    def _optimum(self, widened: Widening) -> bool:
        wider = np.zeros(self.model.wider.size)
        wider[widened.row] = widened.amount / self.per_unit[widened.row]
        self.model.wider.value = wider
        return self._solved(self.model.problem, _SETTINGS)

    def _widen(self, before: Widening) -> Widening:
        problem, excess, size = self._least_excess
        if not self._solved(problem, _SETTINGS):
            return before
        over, per_unit = excess.value > _NO_EXCESS * size, self.per_unit[: len(size)]
        needed, amount = np.zeros((2, len(size)))
        needed[before.row], amount[before.row] = before.excess, before.amount
        needed[over] = (amount + excess.value * per_unit)[over]
        amount[over] = (needed + ROOM * size * per_unit)[over]
        rows = np.flatnonzero(amount)
        return Widening(np.zeros(len(rows), int), rows, needed[rows], amount[rows])

    @cached_property
    def _least_excess(self) -> tuple[Any, Any, Array]:
        return self.model.least_excess()

    @cached_property
    def _tie_break(self) -> tuple[Any, list[tuple[Any, Any]]] | None:
        """None where the costs leave no tie."""
        units, generators = self.units, self.case.generators
        if units.quadratic.all() and all(g.variance and np.ptp(g.q_mvar) == 0 for g in generators):
            return None
        return self.model.tie_break(self.leeway)

    def _break_ties(self) -> bool:
        if self._tie_break is None:
            return True
        problem, held = self._tie_break
        for z, value in held:
            value.value = z.value
        # The first answer is only feasible within the solver's tolerance, so it may need leeway.
        for leeway in 1e-9, 1e-8, 1e-7, 1e-6:
            self.leeway.value = leeway
            if self._solved(problem, _TIE_SETTINGS):
                return True
        return False

    def _solved(self, problem: Any, attempts: _Attempts) -> bool:
        solved = _solved(problem, self.solver, attempts)
        if solved and problem.solver_stats.solver_name.lower() != self.solver:
            self.fell_back = True
        return solved


def _solved(problem: Any, solver: str, attempts: _Attempts) -> bool:
    """Try the chosen solver, then the other. "Inaccurate" counts only where we set its meaning."""
    for name in sorted(attempts, key=solver.__ne__):
        for settings in attempts[name]:
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    problem.solve(**settings, warm_start=False)
            except cp.SolverError:
                continue
            if problem.status == cp.INFEASIBLE:
                return False
            near_enough = problem.status == cp.OPTIMAL_INACCURATE and name == "clarabel"
            if problem.status == cp.OPTIMAL or near_enough:
                return True
    return False
