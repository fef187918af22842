"""The best plans for known prices of lossless storages that move each other's prices.

This is a quadratic program. The response has the rank of one more than the binding limits, so
the storages meet only in that many sums of their powers. With those sums as unknowns, the work
grows with the number of storages and not with its square.
"""

from typing import Any, NamedTuple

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
    program, power = _Program.create(storage, root, own), storage.power_mw
    least, most, lowest, highest = (np.broadcast_to(each, price.shape) for each in room)
    above, below = ((edge[:-1] - HALF_FULL) / storage.rise for edge in (highest, lowest))
    shares = np.empty_like(price)
    for episode in range(price.shape[1]):
        cost = price[:, episode] * power
        bounds = [most[:, episode], -least[:, episode], above[:, episode], -below[:, episode]]
        solved = program.solve(cost.ravel(), np.concatenate(bounds, None))
        shares[:, episode] = solved.reshape(cost.shape)
    return shares


def square_root(response: Array) -> Array:
    """[step, site, site] -> R [step, sum, site] with RᵀR = response, and 0 in unneeded rows."""
    size, direction = np.linalg.eigh(response)
    size[size < 1e-12 * size[:, -1:]] = 0
    return np.sqrt(size.clip(0))[..., None] * direction.mT


class _Program(NamedTuple):
    """The unknowns are the states in steps from half full, the sums and, with wear, |shares|."""

    share: Any
    """The unknowns -> the shares [step·agent]."""
    hessian: Any
    wear: Array
    matrix: Any
    """Its rows define the sums, then bound the shares and the states, then define |shares|."""
    sums: int

    @classmethod
    def create(cls, storage: Storage, root: Array, own: Array) -> "_Program":
        (steps, agents), power = own.shape, storage.power_mw
        weights = [each[each.any(axis=1)] * power for each in root]
        norm = np.linalg.norm(np.vstack(weights), axis=1)
        inner, count, sums = (steps - 1) * agents, steps * agents, len(norm)
        worn = count if storage.wear_cost else 0
        state, total, size = (
            sparse.eye_array(rows, inner + sums + worn, k=first, format="csr")
            for rows, first in ((inner, 0), (sums, inner), (worn, inner + sums))
        )
        share = (sparse.eye_array(count, inner) - sparse.eye_array(count, inner, k=-agents)) @ state
        summed = sparse.diags_array(1 / norm) @ sparse.block_diag(weights) @ share
        rows = [summed - total, share, -share, state, -state]
        rows += [way * share[:worn] - size for way in (1, -1)]
        squares = share.T @ sparse.diags_array((own * power**2).ravel()) @ share
        squares += total.T @ sparse.diags_array(norm**2) @ total
        wear = size.T @ np.tile(storage.wear_cost * power, steps)[:worn]
        return cls(
            share, sparse.triu(2 * squares, 0, "csc"), wear, sparse.vstack(rows, "csc"), sums
        )

    def solve(self, cost: Array, bounds: Array) -> Array:
        """The best shares [step·agent]."""
        unit = np.abs(cost).mean() or 1.0
        settings, inequalities = clarabel.DefaultSettings(), self.matrix.shape[0] - self.sums
        settings.verbose, settings.direct_solve_method = False, "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        solution = clarabel.DefaultSolver(
            self.hessian / unit,
            (self.share.T @ cost + self.wear) / unit,
            self.matrix,
            np.pad(bounds, (self.sums, inequalities - len(bounds))),
            [clarabel.ZeroConeT(self.sums), clarabel.NonnegativeConeT(inequalities)],
            settings,
        ).solve()
        if str(solution.status) not in _SOLVED:
            raise PLMPError(
                f"Clarabel found no hindsight plan ({solution.status}). The storages' sizes may "
                "differ by too many orders of magnitude."
            )
        return self.share @ np.array(solution.x)
