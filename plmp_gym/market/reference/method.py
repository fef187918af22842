"""The reference method: the literal model, solved one step after another.

A step takes up to three programs. The first is the clearing itself, whose duals are the prices. If
that is infeasible, the least excess says how far to widen the limits. Where costs leave a tie, the
last picks the dispatch.
"""

import warnings
from functools import cached_property

import cvxpy as cp
import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.market.diagnosis import no_optimum
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.reference.literal import LeastExcess, LiteralModel, TieBreak
from plmp_gym.market.solution import EXTRA_WIDENING, Solution, Widening
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import ProximalTerm, Units
from plmp_gym.progress import progress

_Settings = dict[str, str | float]


def _clarabel(gap: float, feasibility: float, reduced_gap: float, reduced: float) -> _Settings:
    """The `reduced` tolerances are those of a solution that Clarabel calls inaccurate."""
    return {
        "solver": cp.CLARABEL,
        "tol_gap_abs": gap,
        "tol_gap_rel": gap,
        "tol_feas": feasibility,
        "reduced_tol_gap_abs": reduced_gap,
        "reduced_tol_gap_rel": reduced_gap,
        "reduced_tol_feas": reduced,
    }


_ATTEMPTS: dict[str, list[_Settings]] = {
    "clarabel": [_clarabel(1e-12, 1e-11, 1e-8, 1e-7), _clarabel(1e-9, 1e-8, 1e-8, 1e-7)],
    "scs": [{"solver": cp.SCS, "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 200_000}],
}
_TIE_ATTEMPTS = _ATTEMPTS | {
    "clarabel": [*_ATTEMPTS["clarabel"], _clarabel(1e-6, 1e-7, 1e-5, 1e-6)]
}
"""The tie-break has next to no interior, which can stall Clarabel. No price depends on it."""
_LAST_RESORT = _ATTEMPTS["clarabel"][-1] | {"max_step_fraction": 0.9}
"""Shorter steps can get Clarabel through where both solvers have failed."""
_BINDING = 1e-5
"""Interior-point methods leave every multiplier above zero; smaller ones are dropped."""
_NO_EXCESS = 1e-7
"""The same for an excess, as a share of its limit's size."""


class ReferenceMethod:
    """`solve` and `solve_steps` as the fast method has them, on "clarabel" or "scs"."""

    def __init__(self, solver: str) -> None:
        self.solver = solver
        self._fell_back: dict[int, bool] = {}
        """For each step, whether the other solver answered when it was last cleared."""

    def solve(self, case: Case) -> Solution:
        return self.solve_steps(case, LinDistFlow.of(case))

    def solve_steps(
        self,
        case: Case,
        grid: GridModel,
        proximal: ProximalTerm | None = None,
        widened: Widening | None = None,
        start: Solution | None = None,
    ) -> Solution:
        """An interior-point method has no use for `start`."""
        stepper = _Stepper(LiteralModel(Units(case), grid, proximal), self.solver)
        parts = []
        with progress(f"Clearing {case.name} (reference)", len(grid.steps)) as advance:
            for position, step in enumerate(grid.steps.tolist()):
                place = np.array([position])
                parts.append((place, stepper.clear(position, (widened or Widening()).take(place))))
                self._fell_back[step] = stepper.fell_back
                advance(1)
        return Solution.join(parts)

    def fallback_note(self, case: Case) -> str | None:
        """The warning for the steps at which the other solver answered."""
        steps = [step for step, fell_back in self._fell_back.items() if fell_back]
        if not steps:
            return None
        other = _other(self.solver)
        return (
            f'Case {case.name!r}: solver="{self.solver}" found no accurate answer at '
            f"{len(steps):,} of {case.days * case.steps:,} steps, first at "
            f'{case.time(min(steps)):%Y-%m-%d %H:%M}, so "{other}" answered there. To try that '
            f'one first at every step, pass solver="{other}".'
        )


class _Stepper:
    """Clears a model's steps, one at a time."""

    def __init__(self, model: LiteralModel, solver: str) -> None:
        self.model = model
        self.case = model.case
        self.solver = solver
        self.fell_back = False
        """Whether the other solver answered any program of the last step."""
        self.unit_mw = Scale.of(model.units).power_mw
        limits = model.grid.limits
        is_voltage = limits.kind(np.arange(len(limits.bound))) == "voltage"
        self.per_unit = np.where(is_voltage, 1, self.case.base_mva)
        """[row] The z that is 1 in the model."""

    def clear(self, position: int, widened: Widening) -> Solution:
        model = self.model
        step = int(model.grid.steps[position])
        model.move_to(position)
        self.fell_back = False
        if not self._solve_with(widened):
            widened = self._widen(widened)
            if not self._solve_with(widened):
                raise no_optimum(self.case, step)

        # The tie-break overwrites the duals, so they are read first.
        prices = np.stack([model.p_balance.dual_value, model.q_balance.dual_value])
        rows, multiplier = self._binding_limits()
        if not self._break_ties():
            raise no_optimum(self.case, step)

        dispatch_pu = (
            model.steered[0].value if model.units.generators else np.zeros((0, model.terms))
        )
        share = None
        if model.units.plants:
            has_sun = model.available(position)[: model.units.plants, 0] > 0
            share = np.clip(model.share.value, 0, 1).T * has_sun
        return Solution(
            dispatch=dispatch_pu[None] * self.case.base_mva,
            entry_step=np.zeros(len(rows), int),
            entry_row=rows,
            multiplier=multiplier,
            unit_mw=self.unit_mw,
            duals=prices[:, None],
            share=share,
            widened=widened,
        )

    def _binding_limits(self) -> tuple[IntArray, FloatArray]:
        """Their rows, and their multipliers [row, k] as a `Solution` has them."""
        multiplier = np.zeros((len(self.per_unit), self.model.terms))
        for rows, gamma, cone in self.model.cones:
            of_mean, of_deviation = cone.dual_value
            multiplier[rows, 0] = of_mean
            multiplier[rows, 1:] = -gamma * of_deviation.reshape(len(rows), -1)
        rows = np.flatnonzero(multiplier[:, 0] >= _BINDING)
        return rows, multiplier[rows] * (self.case.base_mva / self.per_unit[rows, None])

    def _solve_with(self, widened: Widening) -> bool:
        widening = np.zeros(self.model.widening.size)
        widening[widened.row] = widened.amount / self.per_unit[widened.row]
        self.model.widening.value = widening
        return self._solve(self.model.problem, _ATTEMPTS)

    def _widen(self, before: Widening) -> Widening:
        problem, excess, size = self._least_excess
        if not self._solve(problem, _ATTEMPTS):
            return before
        per_unit = self.per_unit[: len(size)]
        needed = np.zeros(len(size))
        amount = np.zeros(len(size))
        needed[before.row] = before.excess
        amount[before.row] = before.amount
        is_over = excess.value > _NO_EXCESS * size
        needed[is_over] = (amount + excess.value * per_unit)[is_over]
        amount[is_over] = (needed + EXTRA_WIDENING * size * per_unit)[is_over]
        rows = np.flatnonzero(amount)
        return Widening(np.zeros(len(rows), int), rows, needed[rows], amount[rows])

    def _break_ties(self) -> bool:
        if self._tie_break is None:
            return True
        problem, held, tolerance = self._tie_break
        for term, value in held:
            value.value = term.value
        # The first answer is only feasible within the solver's own tolerance.
        for allowed in 1e-9, 1e-8, 1e-7, 1e-6:
            tolerance.value = allowed
            if self._solve(problem, _TIE_ATTEMPTS):
                return True
        return False

    @cached_property
    def _least_excess(self) -> LeastExcess:
        return self.model.least_excess()

    @cached_property
    def _tie_break(self) -> TieBreak | None:
        """None where the costs leave no tie."""
        means_are_unique = self.model.units.quadratic.all()
        rest_is_unique = all(g.variance and np.ptp(g.q_mvar) == 0 for g in self.case.generators)
        return None if means_are_unique and rest_is_unique else self.model.tie_break()

    def _solve(self, problem: cp.Problem, attempts: dict[str, list[_Settings]]) -> bool:
        """Try the chosen solver, and then the other. The result says whether it is solved."""
        for settings in *attempts[self.solver], *attempts[_other(self.solver)], _LAST_RESORT:
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    problem.solve(**settings, warm_start=False)
            except cp.SolverError:
                continue
            if problem.status == cp.INFEASIBLE:
                return False
            # "Inaccurate" counts only where the settings say what it means.
            solver = str(settings["solver"]).lower()
            is_near_enough = problem.status == cp.OPTIMAL_INACCURATE and solver == "clarabel"
            if problem.status == cp.OPTIMAL or is_near_enough:
                self.fell_back |= solver != self.solver
                return True
        return False


def _other(solver: str) -> str:
    return "scs" if solver == "clarabel" else "clarabel"
