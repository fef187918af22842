"""The baseline for the clearing's speed: a plain loop that gives Clarabel one program per step.

The program is sparse. Its unknowns are the generators' coefficients, the import's, and the plants'
shares. It starts with the units' own bounds, and gains grid limits as they are broken, the worst
few at a time. All that is the same at every step is built once. It breaks no ties, keeps Clarabel's
default tolerances and returns no more than each step's prices.
"""

import clarabel
import numpy as np
from scipy import sparse

from plmp_gym import Case
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.network.model import IMPORT
from plmp_gym.market.units import Units, source_demand

ADDED_AT_ONCE = 5


class PlainLoop:
    """For these steps of a case. Row −1 is the import."""

    def __init__(self, case: Case, steps: np.ndarray) -> None:
        self.case, self.units, self.terms = case, Units(case), len(case.germ.terms)
        self.weights = case.demand.weights.dense(steps)
        self.available = self.units.available(steps)
        bounds = self.units.bounds(steps)
        self.used = np.flatnonzero(bounds.any(axis=(0, 1)))
        self.vectors = (len(self.used) + 1) * self.terms
        self._set_grid()
        self._set_costs(steps)
        self._set_own_bounds(bounds[..., self.used])
        self.settings = clarabel.DefaultSettings()
        self.settings.verbose = False

    def _set_grid(self) -> None:
        case, limits = self.case, Limits(self.case)
        grid = LinDistFlow(limits, source_demand(case), np.zeros(1, int))
        rows = np.append(np.flatnonzero(np.isfinite(limits.bound[: limits.grid_rows])), IMPORT)
        self.room = np.append(limits.bound[rows[:-1]], 0) - grid.offsets(rows)[0]
        self.gamma, self.size = limits.gamma[rows[:-1]], limits.size(rows[:-1])
        self.at_buses = grid.demand_slopes(rows, case.feeder.bus_node)[0, :, 0]
        ends = np.cumsum([len(case.demand.names), 2 * self.units.generators])
        slopes = [part.copy() for part in np.split(grid.slopes(rows)[0], ends, axis=1)]
        self.of_groups, self.of_vectors, self.of_plants = slopes
        self.of_vectors = self.of_vectors.take(self.used, axis=1)

    def _set_costs(self, steps: np.ndarray) -> None:
        """[step, unknown] The linear cost and the curvature."""
        case, units, count = self.case, self.units, self.units.generators
        costs = np.zeros((2, len(steps), 2 * count + 1, self.terms))
        prices, sun = units.linear(steps), self.available[:, : units.plants]
        costs[0, :, :count, 0], costs[0, :, -1, 0] = (
            prices[:, :count],
            case.slack.linear.flat[steps],
        )
        costs[1, :, :count, 0], costs[1, :, -1, 0] = units.quadratic[:count], case.slack.quadratic
        costs[1, :, :count, 1:] = units.variance[:count, None]
        costs[1, :, -1, 1:] = case.slack.variance
        costs = costs[:, :, [*self.used, -1]].reshape(2, len(steps), -1)
        squares = units.quadratic[count:] * sun[..., 0] ** 2
        squares += units.variance[count:] * (sun[..., 1:] ** 2).sum(axis=2)
        self.linear = np.hstack([costs[0], prices[:, count:] * sun[..., 0]])
        self.curvature = 2 * np.hstack([costs[1], squares]) / case.base_mva

    def _set_own_bounds(self, bounds: np.ndarray) -> None:
        """Two cones for each generator's P and Q, and 0 ≤ share ≤ 1."""
        steps, plants = bounds.shape[1], self.units.plants
        stretch = np.tile([1] + [self.case.gamma] * (self.terms - 1), len(self.used))
        cones = sparse.diags_array(stretch, shape=(len(stretch), self.vectors), dtype=float)
        shares = sparse.eye_array(plants)
        blocks = [[cones, None], [-cones, None], [None, shares], [None, -shares]]
        self.own = sparse.block_array(blocks, format="csr")
        ends = np.zeros((steps, 2, len(self.used), self.terms))
        ends[:, 0, :, 0], ends[:, 1, :, 0] = bounds[1], -bounds[0]
        of_shares = np.tile(np.repeat([1, 0], plants), (steps, 1))
        self.own_room = np.hstack([ends.reshape(steps, -1), of_shares])
        self.own_cones = [clarabel.SecondOrderConeT(self.terms)] * (2 * len(self.used))
        self.own_cones += [clarabel.NonnegativeConeT(2 * plants), clarabel.ZeroConeT(self.terms)]

    def clear(self, position: int) -> np.ndarray:
        """The active price [bus, k]."""
        constant, rows = self.of_groups @ self.weights[position], [-1]
        constant[:, 0] -= self.room
        while True:
            x, shares, multipliers = self._solve(position, rows, constant[rows])
            z = constant + self.of_vectors @ x.reshape(-1, self.terms)[:-1]
            if shares.max(initial=0) > 1e-6:
                z -= self.of_plants @ (np.tile(shares, 2)[:, None] * self.available[position])
            excess = (z[:-1, 0] + self.gamma * np.linalg.norm(z[:-1, 1:], axis=1)) / self.size
            excess[rows[1:]] = 0
            if excess.max() <= 1e-6:
                return self.at_buses[rows].T @ multipliers
            worst = np.argsort(-excess)[:ADDED_AT_ONCE]
            rows += worst[excess[worst] > 1e-6].tolist()

    def _solve(self, position: int, rows: list[int], constant: np.ndarray) -> list[np.ndarray]:
        """The coefficients, the shares, and the rows' multipliers [row, k]."""
        terms, plants = self.terms, self.units.plants
        stretch = np.ones((len(rows), terms))
        stretch[1:, 1:] = self.gamma[rows[1:], None]
        slopes = np.column_stack([self.of_vectors[rows], -np.eye(len(rows), 1)])
        given_up = -self.of_plants[rows, None] * self.available[position].T
        given_up = (given_up[..., :plants] + given_up[..., plants:]).reshape(stretch.size, plants)
        coupling = stretch.reshape(-1, 1) * np.hstack([np.kron(slopes, np.eye(terms)), given_up])
        places = np.arange(coupling.shape[1] + 1)
        result = clarabel.DefaultSolver(
            sparse.csc_array((self.curvature[position], places[:-1], places)),
            self.linear[position],
            _stacked(self.own, coupling),
            np.append(self.own_room[position], -stretch * constant),
            self.own_cones + [clarabel.SecondOrderConeT(terms)] * (len(rows) - 1),
            self.settings,
        ).solve()
        if "Solved" not in str(result.status):
            raise RuntimeError(f"Step {position}: {result.status}")
        multipliers = stretch * np.reshape(result.z[-stretch.size :], stretch.shape)
        return [*np.split(np.array(result.x), [self.vectors]), multipliers]


def _stacked(top: sparse.csr_array, dense: np.ndarray) -> sparse.csc_array:
    """`sparse.vstack`, without the checks that would take as long as a small solve."""
    row, column = np.nonzero(dense)
    ends = top.nnz + np.cumsum(np.bincount(row, minlength=len(dense)))
    parts = np.append(top.data, dense[row, column]), np.append(top.indices, column)
    shape = top.shape[0] + len(dense), top.shape[1]
    return sparse.csr_array((*parts, np.append(top.indptr, ends)), shape).tocsc()


def clear_plainly(case: Case, every: int = 1) -> np.ndarray:
    """The active price [step, bus, k], of all steps or of one in so many."""
    steps = np.arange(0, case.days * case.steps, every)
    return np.array(list(map(PlainLoop(case, steps).clear, range(len(steps)))))
