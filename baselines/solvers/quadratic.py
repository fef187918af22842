"""The best plans for known prices of lossless storages that move each other's prices.

This is a quadratic program. The response has the rank of one more than the binding limits, so
the storages meet only in that many sums of their powers. With those sums as unknowns, the work
grows with the number of storages and not with its square.
"""

import clarabel
import numpy as np
from scipy import sparse

from baselines.solvers.offer import Room
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage
from plmp_gym.errors import PLMPError

_TOLERANCE = 1e-10
_SOLVED = ("Solved", "AlmostSolved")


def plan(storage: Storage, price: Array, root: Array, own: Array, room: Room) -> Array:
    """Maximise −Σ_step (pᵀ·price + |root·p|² + Σ own·p² + wear·Σ|p|) over the powers p, in MW.

    Each episode is solved from a cold start, so its plan does not depend on the others.

    Args:
        storage: With sizes [agent].
        price: [step, episode, agent]
        root: [step, sum, agent] The same for all the episodes, as is `own`.
        own: [step, agent]
        room: Each broadcasts to the shape of `price`.

    Returns:
        Shares of rated power [step, episode, agent].
    """
    steps, _, agents = price.shape
    power = storage.power_mw
    effect = (root**2).sum(axis=1) * power**2
    typical = np.abs(price).mean(axis=(0, 2)) * power.max()
    units = np.maximum(typical, max(effect.max(axis=1).mean(), 1e-300))
    sums = sparse.block_diag([each[each.any(axis=1)] * power for each in root], format="csr")
    norm = np.sqrt(sums.power(2).sum(axis=1)).A1 if sums.shape[0] else np.zeros(0)

    # The unknowns are the states in steps from half full, the sums and, with wear, |shares|.
    inner, count = (steps - 1) * agents, steps * agents
    worn = count if storage.wear_cost else 0
    state, total, size = (
        sparse.eye_array(rows, inner + len(norm) + worn, k=first, format="csr")
        for rows, first in ((inner, 0), (len(norm), inner), (worn, inner + len(norm)))
    )
    share = (sparse.eye_array(count, inner) - sparse.eye_array(count, inner, k=-agents)) @ state
    rows = [sparse.diags_array(1 / norm) @ sums @ share - total, share, -share, state, -state]
    matrix = sparse.vstack([*rows, share[:worn] - size, -share[:worn] - size], format="csc")
    hessian = share.T @ sparse.diags_array((own * power**2).ravel()) @ share
    hessian = sparse.triu(2 * (hessian + total.T @ sparse.diags_array(norm**2) @ total), 0, "csc")
    wear = size.T @ np.tile(storage.wear_cost * power, steps)[:worn]
    cones = [clarabel.ZeroConeT(len(norm)), clarabel.NonnegativeConeT(2 * (count + inner + worn))]

    least, most, lowest, highest = (np.broadcast_to(each, price.shape) for each in room)
    shares = np.empty_like(price)
    for episode, unit in enumerate(units):
        bounds = [
            np.zeros(len(norm)),
            most[:, episode],
            -least[:, episode],
            (highest[:-1, episode] - HALF_FULL) / storage.rise,
            (HALF_FULL - lowest[:-1, episode]) / storage.rise,
            np.zeros(2 * worn),
        ]
        cost = share.T @ (price[:, episode] * power).ravel() + wear
        solution = _solve(hessian / unit, cost / unit, matrix, np.concatenate(bounds, None), cones)
        shares[:, episode] = (share @ solution).reshape(steps, agents)
    return shares


def square_root(response: Array) -> Array:
    """[step, site, site] -> R [step, sum, site] with RᵀR = response, and 0 in unneeded rows."""
    size, direction = np.linalg.eigh(response)
    size[size < 1e-12 * size[:, -1:]] = 0
    return np.sqrt(size.clip(0))[..., None] * direction.mT


def _solve(*program: object) -> Array:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    solution = clarabel.DefaultSolver(*program, settings).solve()
    if str(solution.status) not in _SOLVED:
        raise PLMPError(
            f"Clarabel found no hindsight plan ({solution.status}). The storages' sizes may "
            "differ by too many orders of magnitude."
        )
    return np.array(solution.x)
