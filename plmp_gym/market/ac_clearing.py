"""Clearing under AC power flow: clear, linearise again near the new means, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.errors import InfeasibleError, PLMPError
from plmp_gym.market.ac_jacobian import AcJacobian
from plmp_gym.market.ac_search import Losses, Search
from plmp_gym.market.cleared_grid import steps_at_once
from plmp_gym.market.limits import Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.quantities import MEAN
from plmp_gym.market.solution import Solution
from plmp_gym.market.solver import Pull
from plmp_gym.market.solver.program import used_terms
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.sources import source_demand
from plmp_gym.market.units import Units
from plmp_gym.progress import progress

MAX_ROUNDS = 200
_TOLERANCES = 10 ** np.interp(range(MAX_ROUNDS), [0, 30, 120], [-6, -4, -3])
"""[round] The share of the price by which a step may be off. Few steps need more than ten rounds,
and those that creep along a nearly flat valley are asked for less as the rounds go by."""
_STICKY_FROM = 15
"""From this round on, a widened limit stays so. Its extra room could make it come and go."""
_RETREATS = 10


def solve(case: Case, solve_steps: Callable[..., Solution]) -> Solution:
    """Clear every step with either method's `solve_steps`. Limits are widened as there."""
    clearing, steps = _Clearing(case, solve_steps), np.arange(case.days * case.steps)
    width = steps_at_once(case, clearing.linear.pattern, len(used_terms(clearing.units)))
    parts: list[tuple[Array, Solution]] = []
    with progress(f"Clearing {case.name} (AC)", len(steps)) as advance:
        for chunk in np.split(steps, range(width, len(steps), width)):
            parts += clearing.settle(chunk, advance)
    return Solution.join(parts)


class _Clearing:
    def __init__(self, case: Case, solve_steps: Callable[..., Solution]) -> None:
        self.case, self.solve_steps, self.units = case, solve_steps, Units(case)
        steps = np.arange(case.days * case.steps)
        self.linear = LinDistFlow(Limits(case), source_demand(case), steps)
        self.losses = Losses(self.units, Scale.of(self.units).price)

    def settle(self, steps: Array, advance: Callable[[int], None]) -> list[tuple[Array, Solution]]:
        """The steps that settle in each round, and their solution."""
        case, losses, parts = self.case, self.losses, []
        solution = self.solve_steps(case, self.linear.take(steps))
        upstream = case.slack.linear.ravel()[steps]
        search = Search.start(losses, self._means(solution, steps), self._ends(steps), upstream)
        last_centre, guess = np.zeros_like(search.centre), None
        for number in range(MAX_ROUNDS):
            grid = self._linearise(steps, search, last_centre, guess)
            pull = Pull(search.curvature(losses), search.centre)
            widened = solution.widened if number >= _STICKY_FROM else None
            solution = self.solve_steps(case, grid, pull, widened, solution)
            solution = replace(solution, linearised_at=search.centre)
            means = self._means(solution, steps)
            settled = search.error(losses, means) <= _TOLERANCES[number]
            done, going = np.flatnonzero(settled), np.flatnonzero(~settled)
            parts.append((steps[done], solution.take(done)))
            advance(len(done))
            if len(going) == 0:
                return parts
            steps, solution, search = steps[going], solution.take(going), search.take(going)
            last_centre, guess = search.centre, grid.phasor.take(going, axis=1)
            search.advance(losses, means[going])
        raise PLMPError(
            f"Case {case.name!r} at {self._when(steps)}: clearing under AC power flow did not "
            f"settle in {MAX_ROUNDS} rounds, so there is no price. Give the generators a small "
            '`quadratic` cost, loosen the tightest limit a little, or set `network = "linear"`.'
        )

    def _linearise(
        self, steps: Array, search: Search, last_centre: Array, guess: Array | None
    ) -> AcJacobian:
        """At the search's centre, which retreats where the grid cannot carry it."""
        groups = self.case.demand.weights.mean(steps)
        for _ in range(_RETREATS):
            mean = np.hstack([groups, search.centre])
            grid = AcJacobian(self.linear.limits, self.linear.pattern, steps, mean, guess)
            if not (lost := np.isnan(grid.point[0, 0])).any():
                return grid
            if np.array_equal(search.centre[lost], last_centre[lost]):
                break
            search.retreat(lost, last_centre)
        raise InfeasibleError(
            f"Case {self.case.name!r} at {self._when(steps[lost])}: the AC power flow does not "
            "converge, so there is no price. The grid cannot carry that much power, whatever its "
            "limits. Check that its powers are in MW, not kW, and its impedances in ohms, or "
            "`scale` the load or the PV down."
        )

    def _means(self, solution: Solution, steps: Array) -> Array:
        """[step, steered source] From a solution of these steps alone."""
        dispatch = self.units.dispatch(solution, slice(None), MEAN)[..., 0]
        if solution.share is None:
            return dispatch
        given_up = np.tile(solution.share, 2) * self.units.available(steps, MEAN)[..., 0]
        return np.hstack([dispatch, -given_up])

    def _ends(self, steps: Array) -> Array:
        """[step, 2, steered source] The lowest and the highest mean."""
        whole = -self.units.available(steps, MEAN)[..., 0]
        plants = np.stack([np.minimum(whole, 0), np.maximum(whole, 0)])
        return np.concatenate([self.units.bounds(steps), plants], axis=2).swapaxes(0, 1)

    def _when(self, steps: Array) -> str:
        (day, step), time = divmod(int(steps[0]), self.case.steps), self.case.time(int(steps[0]))
        return f"{time:%Y-%m-%d %H:%M} (day {day}, step {step})"
