"""The best plan for known prices, as a mathematical program.

**One device** with a piecewise-linear cost is a linear program in the states s and in how much x
of each segment of the cost a step uses:

    minimise    Σ_t Σ_k  marginal_cost_{k,t} · x_{k,t}
    subject to  s_{t+1} = retention · s_t − drain_t + least_move_t + Σ_k x_{k,t}
                0 ≤ x_{k,t} ≤ width_{k,t},   s_{t+1} in the feasible range

Where the marginal costs descend, as with losses at a negative price, a binary variable lets the
segments above be used only once those below are full (the incremental model; Vielma, Ahmed and
Nemhauser, 2010). HiGHS solves it. `base_stock` is hundreds of times faster, so it goes first,
and the program gets the days for which it finds no optimum.

**Several devices that move each other's prices** are a quadratic program, which Clarabel solves.
The price sensitivity has the rank of one more than the binding limits, so the devices meet only in
that many sums of their powers. With those sums as unknowns, the work grows with the number of
devices and not with its square.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from baselines.solvers import base_stock
from baselines.solvers.piecewise import Segments, shape_of
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.problem import Stage, Value, map_arrays

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_TOLERANCE = 1e-10
_SOLVED = ("Solved", "AlmostSolved")


def plan(stages: Stage, initial_soc: Value) -> FloatArray:
    """The best actions for stages [step, ...], each from its initial state [...]."""
    actions, is_optimal = base_stock.plan(stages, initial_soc)
    whole = map_arrays(lambda values: np.broadcast_to(values, actions.shape), stages)
    start = np.broadcast_to(initial_soc, is_optimal.shape)
    for index in map(tuple, np.argwhere(~is_optimal)):
        day = (slice(None), *index)
        actions[day] = plan_by_milp(whole.select(day), start[index])
    return actions


def plan_by_milp(stages: Stage, initial_soc: float) -> FloatArray:
    """The best actions for one day's stages [step], with any piecewise-linear cost."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    dynamics, bounds, cost = stages
    if not cost.is_piecewise_linear:
        raise PLMPError("With price impact, hindsight needs a convex cost. Leave the losses out.")
    (steps,) = shape_of(stages)
    segments = Segments.of(stages)
    move = np.array([np.broadcast_to(each, steps) for each in segments.move])
    marginal_cost = np.array([np.broadcast_to(each, steps) for each in segments.marginal_cost])
    width = np.diff(move, axis=0)

    # The unknowns: each segment's used share [segment, step], the states, and the binaries.
    below, above, binary = _ordering(marginal_cost, width)
    binaries = binary.max(initial=-1) + 1
    unknowns = sparse.eye_array(width.size + steps + binaries, format="csr")
    used = unknowns[: width.size]
    state = unknowns[width.size : width.size + steps]
    is_past = unknowns[width.size + steps + binary]

    retention = np.broadcast_to(dynamics.retention, steps)
    kept = sparse.eye_array(steps) - sparse.diags_array(retention[1:], offsets=-1)
    moved = sparse.hstack([sparse.diags_array(each) for each in width])
    inflow = move[0] - dynamics.drain
    inflow[0] += retention[0] * initial_soc
    constraints = [LinearConstraint(kept @ state - moved @ used, inflow, inflow)]
    if binaries:
        in_order = sparse.vstack([used[below] - is_past, is_past - used[above]])
        constraints.append(LinearConstraint(in_order, 0, np.inf))

    objective = used.T @ (marginal_cost * width).ravel()
    lower = state.T @ np.broadcast_to(bounds.soc_min, steps)
    upper = 1 + state.T @ (np.broadcast_to(bounds.soc_max, steps) - 1)
    result = milp(
        objective / (np.abs(objective).mean() or 1.0),
        integrality=np.arange(len(objective)) >= width.size + steps,
        bounds=Bounds(lower, upper),
        constraints=constraints,
        options={"mip_rel_gap": 0},
    )
    if not result.success:
        raise PLMPError(
            f"HiGHS found no hindsight plan ({result.message}). Check the options' sizes."
        )
    return dynamics.action_for(move[0] + moved @ (used @ result.x))


def _ordering(marginal_cost: FloatArray, width: FloatArray) -> IntArray:
    """[3, pair] Two segments of a step, as indices into [segment · step], and their binary.

    There is a binary for each breakpoint at which the marginal cost falls. It pairs every segment
    below that breakpoint with every one above.
    """
    segments, steps = width.shape
    pairs = []
    binary = 0
    last_cost = np.full(steps, -np.inf)
    for split in range(segments):
        exists = width[split] > 0
        for step in np.flatnonzero(exists & (marginal_cost[split] < last_cost)):
            for low in range(split):
                for high in range(split, segments):
                    pairs.append((low * steps + step, high * steps + step, binary))
            binary += 1
        last_cost = np.where(exists, marginal_cost[split], last_cost)
    return np.array(pairs, int).reshape(-1, 3).T


def plan_together(
    stages: Stage, initial_soc: FloatArray, power_mw: FloatArray, root: FloatArray, own: FloatArray
) -> FloatArray:
    """Minimise the devices' own costs plus Σ_step (|root·p|² + Σ own·p²), over the powers p in MW.

    Each episode is solved from a cold start, so its plan does not depend on the others.

    Args:
        stages: [step, episode, agent] Of ideal devices on one day. Their `impact` is not used.
        initial_soc: [agent]
        power_mw: [agent] The rated powers.
        root: [step, sum, agent]
        own: [step, agent]

    Returns:
        Shares of rated power [step, episode, agent].
    """
    dynamics, bounds, cost = stages
    if not dynamics.is_ideal or any(np.any(k.above + k.below < 0) for k in cost.kinks):
        raise PLMPError("With price impact, a fleet's plan needs lossless devices.")
    shape = shape_of(stages)
    rise = np.broadcast_to(dynamics.rise, shape)[0, 0]
    program = _QuadraticProgram.create(power_mw, root, own, len(cost.kinks))

    def table(values: Value) -> FloatArray:
        """[episode, step·agent]"""
        return np.broadcast_to(values, shape).swapaxes(0, 1).reshape(shape[1], -1)

    # A kink is a slope plus a multiple of |a − at|.
    slope = table(power_mw * (cost.price + sum((k.above - k.below) / 2 for k in cost.kinks)))
    kink_costs = [table(power_mw * (k.above + k.below) / 2) for k in cost.kinks]
    highest = table((bounds.soc_max - initial_soc) / rise)
    lowest = table((bounds.soc_min - initial_soc) / rise)
    if np.any(highest[:, program.states :]):
        raise PLMPError("With price impact, a fleet's devices must end the day as they began.")
    limits = [table(bounds.power_max), -table(bounds.power_min)]
    limits += [highest[:, : program.states], -lowest[:, : program.states]]
    limits += [table(sign * k.at) for k in cost.kinks for sign in (1, -1)]

    linear = np.hstack([slope @ program.action[:, : program.states + program.sums], *kink_costs])
    actions = [program.solve(*each) for each in zip(linear, np.hstack(limits), strict=True)]
    return np.reshape(actions, (shape[1], shape[0], shape[2])).swapaxes(0, 1)


def square_root(response: FloatArray) -> FloatArray:
    """[step, site, site] -> R [step, sum, site] with RᵀR = response, and 0 in unneeded rows."""
    size, direction = np.linalg.eigh(response)
    size[size < 1e-12 * size[:, -1:]] = 0
    return np.sqrt(size.clip(0))[..., None] * direction.mT


class _QuadraticProgram(NamedTuple):
    """The unknowns are the running sums of the actions, the sums of powers, and each |a − at|."""

    action: csr_array
    """The unknowns -> the actions [step·agent]."""
    hessian: csc_array
    matrix: csc_array
    """Its rows define the sums, then bound the actions and the states, then define |a − at|."""
    states: int
    sums: int

    @classmethod
    def create(
        cls, power_mw: FloatArray, root: FloatArray, own: FloatArray, kinks: int
    ) -> _QuadraticProgram:
        from scipy import sparse

        agents = len(power_mw)
        weights = [each[each.any(axis=1)] * power_mw for each in root]
        norm = np.linalg.norm(np.vstack(weights), axis=1)
        actions = own.size
        states = actions - agents
        sums = len(norm)
        unknowns = sparse.eye_array(states + sums + kinks * actions, format="csr")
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
