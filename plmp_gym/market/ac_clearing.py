"""Clearing under AC power flow, by successive linearisation.

Each iteration linearises the grid at a *centre* c, which holds the steered sources' means, and
clears the linear program. The aim is a centre at which clearing returns the means x = c.

Linearised, losses have no curvature, so units with flat costs would jump from bound to bound. Each
iteration therefore adds the proximal term ½ weight · ρ_u · (x_u − c_u)² for every steered source u.
Here ρ is half the diagonal of the losses' curvature H, and the weight is about the size of the
price. The term vanishes at the end. What H has off its diagonal enters the centre's update,

    c ← c + α (H + ρ)⁻¹ ρ (x − c),

which is the alternating direction method of multipliers with over-relaxation α (Boyd et al., 2011).
Anderson acceleration (Walker and Ni, 2011) extrapolates from the last few updates.

The losses that deviations cause are of second order, and the case's back-off leaves room for them.
A step at which they may need more is cleared once more, with those limits narrowed by the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.errors import InfeasibleError, PLMPError
from plmp_gym.market.diagnosis import when
from plmp_gym.market.network.ac_jacobian import AcJacobian
from plmp_gym.market.network.cleared import ClearedGrid, steps_at_once
from plmp_gym.market.network.curvature import Curvature
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.network.power_flow import ComplexArray
from plmp_gym.market.solution import MEAN, Solution, Widening, std_of
from plmp_gym.market.solver.program import solved_terms
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import ProximalTerm, Units
from plmp_gym.progress import progress

MAX_ITERATIONS = 200
_TOLERANCES = 10 ** np.interp(range(MAX_ITERATIONS), [0, 30, 120], [-6, -4, -3])
"""[iteration] The share of the price by which a step may be off. Few steps need more than ten, and
those that creep along a nearly flat valley are asked for less as time goes by."""
_STICKY_FROM = 15
"""From this iteration on, a widened limit stays so, or the extra could make it come and go."""
_RETREATS = 10

_REACTIVE_LOSSES = 0.05
"""Limits bend with reactive losses too, so this share of |impedance| is added to the resistance."""
_RELAXATION = 1.6
"""α"""
_LEAST_WEIGHT = 0.1
"""As a share of the typical price."""
_STIFFENING = 3.0
"""The weight grows by this factor when the means oscillate. Binding limits add curvature to H."""
_MEMORY = 6
"""Iterations that Anderson acceleration looks back."""
_RIDGE = 1e-3
"""The regularisation of its least squares."""
_HARMLESS_SIGMAS = 0.1
"""An error below so many of z's standard deviations hardly moves its chance of breaking."""


class LinearMethod(Protocol):
    """Either method's `solve_steps`."""

    def __call__(
        self,
        case: Case,
        grid: GridModel,
        proximal: ProximalTerm | None = None,
        widened: Widening | None = None,
        start: Solution | None = None,
    ) -> Solution: ...


def solve(case: Case, solve_steps: LinearMethod) -> Solution:
    """Clear every step. Limits are widened as in `solve_steps`."""
    clearing = _Clearing(case, solve_steps)
    steps = clearing.lossless.steps
    solution = clearing.clear(steps, Widening())
    narrowed = _room_for_losses(case, solution) if case.back_off else Widening()
    if len(narrowed) == 0:
        return solution

    # A step that cannot keep the narrower limits stays as it was.
    needy = np.unique(narrowed.step)
    second = clearing.clear(needy, narrowed.take(needy))
    gave_way = second.widened.step[second.widened.amount > second.widened.excess]
    better = np.setdiff1d(np.arange(len(needy)), gave_way)
    second = replace(second, widened=Widening()).take(better)
    others = np.setdiff1d(steps, needy[better])
    return Solution.join([(others, solution.take(others)), (needy[better], second)])


def _room_for_losses(case: Case, solution: Solution) -> Widening:
    """As negative widenings, the limits that lack room beside their back-off."""
    cleared = ClearedGrid(case, solution)
    limits = cleared.limits
    steps = np.setdiff1d(np.arange(case.days * case.steps), solution.widened.step)
    parts = []
    for _, grid, amounts in cleared.chunks(steps, case.used_terms):
        curvature = Curvature(grid, amounts, nodes=np.zeros(0, int), power_mw=np.zeros(0))
        rows, _ = grid.excess(amounts, curvature.highest())
        z = grid.values(rows, amounts)
        std = std_of(z)
        back_off = limits.bound[rows] - limits.target[rows]
        needed = curvature.bound(rows).by_germ - back_off - _HARMLESS_SIGMAS * std
        headroom = limits.target[rows] - z[..., 0] - limits.gamma[rows] * std
        step, slot = np.nonzero(needed > np.maximum(headroom, 0))
        amount = -needed[step, slot]
        parts.append((grid.steps, Widening(step, rows[slot], amount, amount)))
    return Widening.join(parts)


class _Clearing:
    def __init__(self, case: Case, solve_steps: LinearMethod) -> None:
        self.case = case
        self.solve_steps = solve_steps
        self.units = Units(case)
        self.lossless = LinDistFlow.of(case)
        self.losses = _Losses(self.units)

    def clear(self, steps: IntArray, narrowed: Widening) -> Solution:
        """These ascending steps, which `narrowed` and the result count from 0."""
        width = steps_at_once(self.case, self.lossless.pattern, len(solved_terms(self.case)))
        parts: list[tuple[IntArray, Solution]] = []
        with progress(f"Clearing {self.case.name} (AC)", len(steps)) as advance:
            for chunk in np.split(np.arange(len(steps)), range(width, len(steps), width)):
                parts += self._iterate(steps[chunk], narrowed.take(chunk), advance)
        return Solution.join(parts)

    def _iterate(
        self, steps: IntArray, narrowed: Widening, advance: Callable[[int], None]
    ) -> list[tuple[IntArray, Solution]]:
        """The steps that converge in each iteration, and their solution."""
        case = self.case
        solution = self.solve_steps(case, self.lossless.take(steps))
        upstream = case.slack.linear.ravel()[steps]
        search = _Search.start(
            self.losses, self._means(solution, steps), self._ends(steps), upstream
        )
        last_centre = np.zeros_like(search.centre)
        guess = None
        parts = []
        for iteration in range(MAX_ITERATIONS):
            grid = self._linearise(steps, search, last_centre, guess)
            proximal = ProximalTerm(search.curvature(self.losses), search.centre)
            widened = solution.widened if iteration >= _STICKY_FROM else narrowed
            solution = self.solve_steps(case, grid, proximal, widened, solution)
            solution = replace(solution, linearised_at=search.centre)

            means = self._means(solution, steps)
            has_converged = search.error(self.losses, means) <= _TOLERANCES[iteration]
            done = np.flatnonzero(has_converged)
            parts.append((steps[done], solution.take(done)))
            advance(len(done))
            if has_converged.all():
                return parts

            rest = np.flatnonzero(~has_converged)
            steps = steps[rest]
            solution = solution.take(rest)
            search = search.take(rest)
            narrowed = narrowed.take(rest)
            guess = grid.phasor.take(rest, axis=1)
            last_centre = search.centre
            search.advance(self.losses, means[rest])
        raise PLMPError(
            f"Case {case.name!r} at {when(case, int(steps[0]))}: clearing under AC power flow did "
            f"not settle in {MAX_ITERATIONS} iterations, so there is no price. Give the generators "
            "a small `quadratic` cost, loosen the tightest limit a little, or set "
            '`network = "linear"`.'
        )

    def _linearise(
        self,
        steps: IntArray,
        search: "_Search",
        last_centre: FloatArray,
        guess: ComplexArray | None,
    ) -> AcJacobian:
        """At the search's centre, which retreats where the grid cannot carry it."""
        groups = self.case.demand.weights.mean(steps)
        for _ in range(_RETREATS):
            mean = np.hstack([groups, search.centre])
            grid = AcJacobian(self.lossless.limits, self.lossless.pattern, steps, mean, guess)
            diverged = np.isnan(grid.point[0, 0])
            if not diverged.any():
                return grid
            if np.array_equal(search.centre[diverged], last_centre[diverged]):
                break
            search.retreat(diverged, last_centre)
        raise InfeasibleError(
            f"Case {self.case.name!r} at {when(self.case, int(steps[diverged][0]))}: the AC power "
            "flow does not converge, so there is no price. The grid cannot carry that much power, "
            "whatever its limits. Check that its powers are in MW, not kW, and its impedances in "
            "ohms, or `scale` the load or the PV down."
        )

    def _means(self, solution: Solution, steps: IntArray) -> FloatArray:
        """[step, steered source] From a solution of these steps alone."""
        dispatch = self.units.dispatch(solution, slice(None), MEAN)[..., 0]
        if solution.share is None:
            return dispatch
        given_up = np.tile(solution.share, 2) * self.units.available(steps, MEAN)[..., 0]
        return np.hstack([dispatch, -given_up])

    def _ends(self, steps: IntArray) -> FloatArray:
        """[step, 2, steered source] The lowest and the highest mean."""
        all_given_up = -self.units.available(steps, MEAN)[..., 0]
        of_plants = np.stack([np.minimum(all_given_up, 0), np.maximum(all_given_up, 0)])
        return np.concatenate([self.units.bounds(steps), of_plants], axis=2).swapaxes(0, 1)


class _Losses:
    """The losses' curvature in the steered sources, per MW, and the update that follows from it."""

    def __init__(self, units: Units) -> None:
        case = units.case
        feeder = case.feeder
        self.typical_price = Scale.of(units).price
        ranges = [g.p_mw for g in case.generators] + [g.q_mvar for g in case.generators]
        can_move = [bool(np.any(low < high)) for low, high in ranges]
        can_move += [plant.p_mw != 0 for plant in case.curtailable]
        can_move += [plant.q_mvar != 0 for plant in case.curtailable]

        # Losses are about Σ_branch r·(P² + Q²).
        impedance = np.hypot(feeder.resistance, feeder.reactance)
        resistance = feeder.resistance + _REACTIVE_LOSSES * impedance
        flows = np.stack([feeder.sum_behind(part) for part in units.pattern() * can_move])
        self.curvature: FloatArray = 2 * (flows.mT @ (resistance[:, None] * flows)).sum(axis=0)
        """[source, source] H"""
        self.rho: FloatArray = np.diag(self.curvature) / 2
        """[source] ρ"""

        # A source whose own cost is much more curved than the losses goes straight to its mean.
        own = np.where(self.rho > 0, 0.0, 1.0)
        own[units.sources[0]] += 2 * units.quadratic / (case.base_mva * self.typical_price)
        system = self.curvature + np.diag(own + self.rho)
        self.update: FloatArray = np.linalg.solve(system, np.diag(own + _RELAXATION * self.rho)).T
        """[source, source] From x − c to the change of c."""


@dataclass
class _Search:
    """The search for the centre, at each step that has not converged."""

    centre: FloatArray
    """[step, source] In MW and Mvar."""
    ends: FloatArray
    """[step, 2, source] The lowest and highest mean."""
    price: FloatArray
    """[step] The size of the upstream price, per MWh."""
    weight: FloatArray
    """[step] Of the proximal term, per MWh."""
    updates: FloatArray
    """[step, iteration, source] Where the last plain updates led; NaN if forgotten."""
    residuals: FloatArray
    """[step, iteration, source] Their √ρ · (x − c)."""
    is_extrapolated: BoolArray
    """[step] Whether `centre` is."""

    @classmethod
    def start(
        cls, losses: _Losses, means: FloatArray, ends: FloatArray, upstream: FloatArray
    ) -> "_Search":
        steps, sources = means.shape
        price = np.maximum(np.abs(upstream), _LEAST_WEIGHT * losses.typical_price)
        return cls(
            centre=means,
            ends=ends,
            price=price,
            weight=price.copy(),
            updates=np.full((steps, 1, sources), np.nan),
            residuals=np.zeros((steps, 1, sources)),
            is_extrapolated=np.zeros(steps, bool),
        )

    def take(self, steps: IntArray) -> "_Search":
        return _Search(*(getattr(self, each.name)[steps] for each in fields(self)))

    def curvature(self, losses: _Losses) -> FloatArray:
        """[step, source] Of the proximal term."""
        return np.outer(self.weight, losses.rho)

    def error(self, losses: _Losses, means: FloatArray) -> FloatArray:
        """[step] The share of the price by which these means may be off the AC optimum's."""
        distance = means - self.centre
        proximal_bias = self.curvature(losses) * distance / self.price[:, None]
        loss_factor_error = distance @ losses.curvature
        return np.abs(np.hstack([proximal_bias, loss_factor_error])).max(axis=1, initial=0)

    def advance(self, losses: _Losses, means: FloatArray) -> None:
        """Choose the next centre, from the means that the last one gave."""
        distance = means - self.centre
        update = self.centre + distance @ losses.update
        residual = distance * np.sqrt(losses.rho)
        last_residual = self.residuals[:, -1]
        norm = np.linalg.norm(residual, axis=1)
        last_norm = np.linalg.norm(last_residual, axis=1)

        # A plain update never raises the residual, unless the weight is too low.
        has_turned = (residual * last_residual).sum(axis=1) < 0
        oscillates = ~self.is_extrapolated & (norm > 0.9 * last_norm) & has_turned
        self.weight[oscillates] *= _STIFFENING
        update[oscillates] = (self.centre + (update - self.centre) / _STIFFENING)[oscillates]

        # An extrapolation that raised it is undone.
        was_misled = self.is_extrapolated & (norm > last_norm)
        update[was_misled] = self.updates[was_misled, -1]
        residual[was_misled] = last_residual[was_misled]

        self.updates[oscillates | was_misled] = np.nan
        self.updates = np.hstack([self.updates[:, -_MEMORY:], update[:, None]])
        self.residuals = np.hstack([self.residuals[:, -_MEMORY:], residual[:, None]])
        correction, self.is_extrapolated = self._extrapolate(update - self.centre)
        low, high = self.ends.swapaxes(0, 1)
        self.centre = np.clip(update + correction, 2 * low - high, 2 * high - low)
        self.updates[oscillates, -1] = np.nan  # It belongs to the old weight.

    def retreat(self, steps: BoolArray, centre: FloatArray) -> None:
        """Go half the way back to an earlier centre [step, source], at these steps."""
        self.centre[steps] = (self.centre[steps] + centre[steps]) / 2
        self.updates[steps] = np.nan
        self.is_extrapolated[steps] = False

    def _extrapolate(self, move: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Anderson's correction of the last update [step, source], and whether it is used [step].

        It mixes the last updates with the coefficients that would leave the least residual.
        """
        update_changes = self.updates[:, -1:] - self.updates[:, :-1]
        is_known = np.asarray(np.isfinite(update_changes).all(axis=2, keepdims=True))
        last = self.residuals[:, -1:]
        changes = (last - self.residuals[:, :-1]) * is_known
        ridge = _RIDGE * ((changes**2).sum(axis=2) + (last**2).sum(axis=2)) + 1e-300
        normal_matrix = changes @ changes.mT + ridge[..., None] * np.eye(ridge.shape[1])
        coefficients = np.linalg.solve(normal_matrix, changes @ last.mT)
        correction = -(coefficients.mT @ np.where(is_known, update_changes, 0))[:, 0]
        # At a negative price losses pay. Going back would then lead to the worst point.
        goes_onward = ((move + correction) * move).sum(axis=1) > 0
        is_used = is_known.any(axis=(1, 2)) & goes_onward
        return correction * is_used[:, None], is_used
