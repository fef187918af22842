"""Perfect foresight for lossless batteries that move their own price, and each other's.

**One battery.** Let λ be the marginal value of stored energy. At a given λ each step's best power
is known, so the energy at which the later steps give it the value λ follows backward from the end:

    level_t(λ) = level_{t+1}(λ) − move_t(λ),  clipped to the feasible range

Bisection finds the λ at which the first step's move leads to that level.

**Several** are a quadratic program, which Clarabel solves. The price sensitivity has the rank of
one more than the binding limits, so the batteries meet only in that many sums of their powers. With
those sums as unknowns, the work grows with the number of batteries, not with its square.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from baselines.solvers.compiled import jitable, kernel
from baselines.solvers.stage import Record, power_bounds, store_of
from plmp_gym.arrays import Array, FloatArray, clip
from plmp_gym.errors import PLMPError
from plmp_gym.store import transition, within_envelope

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_BISECTIONS = 50
_TOLERANCE = 1e-10
_SOLVED = ("Solved", "AlmostSolved")


@kernel
def plan(stages: Array, outcomes: Array, energies: FloatArray, steps: int) -> FloatArray:
    """The first best powers [row, step], for stages [step] and outcomes [row, step]."""
    powers = np.empty((len(outcomes), steps))
    for row in range(len(outcomes)):
        energy: Any = energies[row]
        low = high = 0.0
        for step in range(steps):
            rest = outcomes[row, step:]
            # λ changes only where the feasible range binds, so it is kept until then.
            least, most = _consistent(stages[step:], rest, energy, low, high)
            if step == 0 or least > most + 1e-12 * stages[step].energy_max:
                low, high = _bracket(stages[step:], rest, energy)
                least, most = _consistent(stages[step:], rest, energy, low, high)
            lowest, highest = power_bounds(stages[step], rest[0])
            wanted = (clip(energy, least, most) - energy) / stages[step].hours
            energy, powers[row, step] = transition(
                stages[step], energy, clip(wanted, lowest, highest)
            )
    return powers


@jitable
def _move(stage: Record, outcome: Record, value: float) -> Any:
    """The best change of energy at a marginal value."""
    surplus = value - outcome.price
    surplus -= clip(surplus, -stage.wear_cost, stage.wear_cost)
    lowest, highest = power_bounds(stage, outcome)
    return stage.hours * clip(surplus / (2 * stage.impact + 1e-100), lowest, highest)


@jitable
def _level(stages: Array, outcomes: Array, value: float) -> Any:
    """After the first step."""
    level = stages[-1].energy_min
    for step in range(len(stages) - 1, 0, -1):
        level -= _move(stages[step], outcomes[step], value)
        level = clip(level, stages[step - 1].energy_min, stages[step - 1].energy_max)
    return level


@jitable
def _bracket(stages: Array, outcomes: Array, energy: float) -> tuple[float, float]:
    """Values of λ just below and just above the first step's."""
    high = 1e-50
    for step in range(len(stages)):
        stage = stages[step]
        steepest = stage.wear_cost + 2 * stage.impact * (stage.power_max - stage.power_min)
        high = max(high, 1.01 * (abs(outcomes[step].price) + steepest))
    low = -high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if energy + _move(stages[0], outcomes[0], middle) < _level(stages, outcomes, middle):
            low = middle
        else:
            high = middle
    return low, high


@jitable
def _consistent(stages: Array, outcomes: Array, energy: float, low: float, high: float) -> Any:
    """The range of next energies that are both a move and a level of some λ in a bracket."""
    least = max(energy + _move(stages[0], outcomes[0], low), _level(stages, outcomes, high))
    most = min(energy + _move(stages[0], outcomes[0], high), _level(stages, outcomes, low))
    return least, most


def plan_together(
    stages: Array, outcomes: Array, initial: FloatArray, root: FloatArray, own: FloatArray
) -> FloatArray:
    """Minimise the batteries' own costs plus Σ_step (|root·p|² + Σ own·p²), over the powers p.

    Each episode is solved from a cold start, so its plan does not depend on the others.

    Args:
        stages: [step, agent] Of one day. Their `impact` is not used.
        outcomes: [episode, step, agent]
        initial: [agent] The energy at both ends.
        root: [step, sum, agent]
        own: [step, agent]

    Returns:
        The powers [episode, step, agent].
    """
    store = store_of(stages)
    rated_mw = stages["power_max"][0]
    has_wear = bool(stages["wear_cost"].any())
    program = _QuadraticProgram.create(rated_mw, root, own, int(has_wear))

    def table(values: Any) -> FloatArray:
        """[episode, step · agent]"""
        return np.broadcast_to(values, outcomes.shape).reshape(len(outcomes), -1)

    lowest, highest = within_envelope(
        store, outcomes["up"], outcomes["down"], stages["flexible_mw"]
    )
    step_mwh = rated_mw * stages["hours"]
    limits = [table(highest / rated_mw), -table(lowest / rated_mw)]
    limits += [table((store.energy_max - initial) / step_mwh)[:, : program.states]]
    limits += [table((initial - store.energy_min) / step_mwh)[:, : program.states]]
    limits += [table(0.0)] * (2 * has_wear)

    slope = table(rated_mw * outcomes["price"]) @ program.action[:, : program.states + program.sums]
    linear = np.hstack([slope, *[table(rated_mw * store.wear_cost)] * has_wear])
    actions = [program.solve(*each) for each in zip(linear, np.hstack(limits), strict=True)]
    return np.reshape(actions, outcomes.shape) * rated_mw


def square_root(response: FloatArray) -> FloatArray:
    """[step, site, site] -> R [step, sum, site] with RᵀR = response, and 0 in unneeded rows."""
    size, direction = np.linalg.eigh(response)
    size[size < 1e-12 * size[:, -1:]] = 0
    return np.sqrt(size.clip(0))[..., None] * direction.mT


class _QuadraticProgram(NamedTuple):
    """The unknowns are the running sums of the actions, the sums of powers, and each |a|."""

    action: csr_array
    """The unknowns -> the actions [step·agent]."""
    hessian: csc_array
    matrix: csc_array
    """Its rows define the sums, then bound the actions and the states, then define |a|."""
    states: int
    sums: int

    @classmethod
    def create(
        cls, power_mw: FloatArray, root: FloatArray, own: FloatArray, wears: int
    ) -> _QuadraticProgram:
        from scipy import sparse

        agents = len(power_mw)
        weights = [each[each.any(axis=1)] * power_mw for each in root]
        norm = np.linalg.norm(np.vstack(weights), axis=1)
        actions = own.size
        states = actions - agents
        sums = len(norm)
        unknowns = sparse.eye_array(states + sums + wears * actions, format="csr")
        state = unknowns[:states]
        total = unknowns[states : states + sums]

        difference = sparse.eye_array(actions, states) - sparse.eye_array(
            actions, states, k=-agents
        )
        action = (difference @ state).tocsr()
        summed = sparse.diags_array(1 / norm) @ sparse.block_diag(weights) @ action
        rows = [summed - total, action, -action, state, -state]
        for first in range(states + sums, unknowns.shape[0], actions):
            distance = unknowns[first : first + actions]
            rows += [action - distance, -action - distance]

        squares = action.T @ sparse.diags_array((own * power_mw**2).ravel()) @ action
        squares += total.T @ sparse.diags_array(norm**2) @ total
        hessian = sparse.triu(2 * squares, 0, "csc")
        return cls(action, hessian, sparse.vstack(rows, "csc"), states, sums)

    def solve(self, linear: FloatArray, limits: FloatArray) -> FloatArray:
        """The best actions [step·agent]."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        unit = np.abs(linear).mean() or 1.0
        cones = [clarabel.ZeroConeT(self.sums), clarabel.NonnegativeConeT(len(limits))]
        right_side = np.pad(limits, (self.sums, 0))
        solution = clarabel.DefaultSolver(
            self.hessian / unit, linear / unit, self.matrix, right_side, cones, settings
        ).solve()
        if str(solution.status) not in _SOLVED:
            raise PLMPError(
                f"Clarabel found no hindsight plan ({solution.status}). The storages' sizes may "
                "differ by too many orders of magnitude."
            )
        return self.action @ np.array(solution.x)
