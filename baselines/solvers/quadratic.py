"""The best plan for known prices of lossless storages that move them: a quadratic program."""

import numpy as np
import osqp
from scipy import sparse

from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage
from plmp_gym.errors import PLMPError

_TOLERANCES = (1e-5, 1e-7, 1e-9)
"""OSQP's polish is exact once the binding set is right, which a loose tolerance mostly finds."""
_EXACT = 1e-9


def plan(storage: Storage, price: Array, response: Array) -> Array:
    """Maximise −Σ_step (pᵀ·price + pᵀ·response·p + wear·Σ|p|) over the powers p, in MW.

    Args:
        storage: With sizes [agent].
        price: [episode, step, agent]
        response: [step, agent, agent] Positive semidefinite, and the same for all the episodes.

    Returns:
        Shares of rated power [episode, step, agent].
    """
    steps, agents = price.shape[1:]
    count, power = steps * agents, storage.power_mw
    unit = power.max() * max(np.abs(price).mean(), np.abs(response).mean() * power.max(), 1e-300)
    hessian = sparse.block_diag(list(2 * response * np.outer(power, power) / unit))

    # The unknowns are the shares, the states in steps from half full and, with wear, |shares|.
    one = sparse.eye_array(count)
    room = np.outer(np.arange(steps) < steps - 1, HALF_FULL / storage.rise).ravel()
    blocks = [[one, None], [None, one], [-one, one - sparse.eye_array(count, k=-agents)]]
    high = np.concatenate([np.ones(count), room, np.zeros(count)])
    low, rest = -high, np.zeros(count)
    if storage.wear_cost:
        blocks = [[*row, None] for row in blocks] + [[one, None, one], [-one, None, one]]
        low, high = np.append(low, np.zeros(2 * count)), np.append(high, np.full(2 * count, np.inf))
        rest = np.append(rest, np.tile(storage.wear_cost * power / unit, steps))
    hessian = sparse.block_diag([sparse.triu(hessian), sparse.csc_array((len(rest), len(rest)))])

    solver, shares = osqp.OSQP(), np.empty_like(price)
    costs = [np.append(each * power / unit, rest) for each in price]
    solver.setup(
        sparse.csc_matrix(hessian),
        costs[0],
        sparse.csc_matrix(sparse.block_array(blocks)),
        low,
        high,
        verbose=False,
        polishing=True,
        polish_refine_iter=10,
        max_iter=200_000,
        adaptive_rho_interval=50,  # By default it follows the clock, and results would vary.
    )
    for episode, cost in enumerate(costs):
        solver.update(q=cost)
        shares[episode] = _solve(solver)[:count].reshape(steps, agents)
    return shares


def _solve(solver: osqp.OSQP) -> Array:
    accepted = None
    for tolerance in _TOLERANCES:
        solver.update_settings(eps_abs=tolerance, eps_rel=tolerance)
        result = solver.solve(raise_error=False)
        residual = max(result.info.prim_res, result.info.dual_res)
        if residual < 1e-6:
            accepted = result.x.copy()
        if residual < _EXACT:
            break
    if accepted is None:
        raise PLMPError(
            f"OSQP found no hindsight plan ({result.info.status}). The storages' sizes may "
            "differ by too many orders of magnitude."
        )
    return accepted
