"""The baseline for the clearing's speed: a plain loop that gives Clarabel one program per step.

The program is sparse. Its unknowns are the generators' coefficients, the plants' shares and the
import. It starts with the units' own bounds, and gains grid limits as they are broken, the worst
few at a time. All that is the same at every step is built once. It breaks no ties, keeps Clarabel's
default tolerances and returns no more than each step's cost and prices.
"""

import clarabel
import numpy as np
from scipy import sparse

from plmp_gym import Case
from plmp_gym.market.grid_model import IMPORT
from plmp_gym.market.limits import Limits
from plmp_gym.market.lindistflow import LinDistFlow
from plmp_gym.market.sources import source_demand
from plmp_gym.market.units import Units

ADDED_AT_ONCE = 5


class PlainLoop:
    """The unknowns are [source, k] for the generators and the import, and then the shares."""

    def __init__(self, case: Case) -> None:
        self.case, self.units, limits = case, Units(case), Limits(case)
        grid = LinDistFlow(limits, source_demand(case), np.zeros(1, int))
        rows = np.flatnonzero(np.isfinite(limits.bound[: limits.grid_rows]))
        rows = np.append(rows, IMPORT)
        self.room = np.append(limits.bound[rows[:-1]], 0) - grid.offsets(rows)[0]
        self.gamma, self.size = limits.gamma[rows[:-1]], limits.size(rows[:-1])
        self.at_buses = grid.demand_slopes(rows, case.feeder.bus_node)[0, :, 0]
        groups, count = len(case.demand.names), self.units.generators
        slopes = np.split(grid.slopes(rows)[0], [groups, groups + 2 * count], axis=1)
        self.used = np.flatnonzero(self.units.bounds(slice(None)).any(axis=(0, 1)))
        self.of_groups, self.of_vectors, self.of_plants = (
            slopes[0],
            slopes[1][:, self.used],
            slopes[2],
        )
        self.terms = len(case.germ.terms)
        self.vectors = (len(self.used) + 1) * self.terms
        self.own = self._own_bounds()
        costs = np.zeros((2 * count + 1, self.terms))
        costs[:count, 0], costs[:count, 1:] = (
            self.units.quadratic[:count],
            self.units.variance[:count, None],
        )
        costs[-1, 0], costs[-1, 1:] = case.slack.quadratic, case.slack.variance
        self.curvature = 2 * costs[[*self.used, -1]].ravel() / case.base_mva
        self.settings = clarabel.DefaultSettings()
        self.settings.verbose = False

    def _own_bounds(self) -> sparse.csr_array:
        """The rows of two cones for each generator's P and Q, and of 0 ≤ share ≤ 1."""
        stretch = np.tile([1] + [self.case.gamma] * (self.terms - 1), len(self.used))
        cones = sparse.diags_array(stretch, shape=(len(stretch), self.vectors), dtype=float)
        shares = sparse.eye_array(self.units.plants)
        blocks = [[cones, None], [-cones, None], [None, shares], [None, -shares]]
        return sparse.block_array(blocks, format="csr")

    def clear(self, step: int) -> tuple[float, np.ndarray]:
        """The cost per hour, and the active price [bus, k]."""
        case, units, terms, at = self.case, self.units, self.terms, np.array([step])
        count, plants = units.generators, units.plants
        weights, available = case.demand.weights.dense(at)[0], units.available(at)[0]
        constant = self.of_groups @ weights
        constant[:, 0] -= self.room
        linear = np.zeros((len(self.used) + 1, terms))
        prices = units.linear(at)[0]
        linear[:-1, 0] = np.append(prices[:count], np.zeros(count))[self.used]
        linear[-1, 0] = case.slack.linear.flat[step]
        linear = np.append(linear, prices[count:] * available[:plants, 0])
        squares = units.quadratic[count:] * available[:plants, 0] ** 2
        squares += units.variance[count:] * (available[:plants, 1:] ** 2).sum(axis=1)
        hessian = _diagonal(np.append(self.curvature, 2 * squares / case.base_mva))
        ends = np.zeros((2, len(self.used), terms))
        ends[..., 0] = units.bounds(at)[::-1, 0, self.used] * [[1], [-1]]
        own_room = np.concatenate([ends.ravel(), np.ones(plants), np.zeros(plants)])
        own_cones = [clarabel.SecondOrderConeT(terms)] * (2 * len(self.used))
        own_cones += [clarabel.NonnegativeConeT(2 * plants), clarabel.ZeroConeT(terms)]

        rows = [-1]
        while True:
            stretch = np.ones((len(rows), terms))
            stretch[1:, 1:] = self.gamma[rows[1:], None]
            slopes = np.column_stack([self.of_vectors[rows], -np.eye(len(rows), 1)])
            given_up = -self.of_plants[rows, None] * available.T
            coupling = np.hstack(
                [
                    np.kron(slopes, np.eye(terms)),
                    (given_up[..., :plants] + given_up[..., plants:]).reshape(stretch.size, plants),
                ]
            )
            matrix = sparse.vstack([self.own, sparse.csr_array(stretch.reshape(-1, 1) * coupling)])
            result = clarabel.DefaultSolver(
                hessian,
                linear,
                matrix.tocsc(),
                np.append(own_room, -stretch * constant[rows]),
                own_cones + [clarabel.SecondOrderConeT(terms)] * (len(rows) - 1),
                self.settings,
            ).solve()
            if "Solved" not in str(result.status):
                raise RuntimeError(f"Step {step}: {result.status}")
            x, shares = np.split(np.array(result.x), [self.vectors])
            z = constant + self.of_vectors @ x.reshape(-1, terms)[:-1]
            z -= self.of_plants @ (np.tile(shares, 2)[:, None] * available)
            excess = (z[:-1, 0] + self.gamma * np.linalg.norm(z[:-1, 1:], axis=1)) / self.size
            excess[rows[1:]] = 0
            worst = np.argsort(-excess)[:ADDED_AT_ONCE]
            if excess[worst[0]] <= 1e-6:
                multipliers = stretch * np.reshape(result.z[-stretch.size :], stretch.shape)
                return result.obj_val, self.at_buses[rows].T @ multipliers
            rows += worst[excess[worst] > 1e-6].tolist()


def _diagonal(values: np.ndarray) -> sparse.csc_array:
    places = np.arange(len(values) + 1)
    return sparse.csc_array((values, places[:-1], places))


def clear_plainly(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The cost [step] and the active price [step, bus, k]."""
    loop = PlainLoop(case)
    costs, prices = zip(*map(loop.clear, range(case.days * case.steps)), strict=True)
    return np.array(costs), np.array(prices)
