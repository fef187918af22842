"""How the cleared market answers a deviation of demand that it was not cleared for.

At the optimum every k ≥ 1 solves one weighted least squares over the generators' coefficients:
the `variance` costs, plus (η·γ/2σ)·z² for each binding limit z with multiplier η. A deviation
is one more right-hand side of it. Curtailed shares stay as they are.

A generator's own limits only add to its own weight h. So with the slopes A of the import and of
the binding grid limits in the generators, their weights W, and their slopes D in the demand,

    S = Dᵀ (A h⁻¹ Aᵀ + W⁻¹)⁻¹ D

and the matrix to invert has a row for each of those limits, however many generators there are.
"""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.cleared_grid import ClearedGrid
from plmp_gym.market.grid_model import IMPORT, GridModel, spread
from plmp_gym.market.solution import Solution
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import Units

_LEAST_SIGMA = 1e-10
"""A binding limit with σ = 0 is a hard constraint; this scaled σ makes it a very heavy weight."""
_NO_WEIGHT = 1e-30


@dataclass(frozen=True)
class Response:
    price: Array
    """[step, site, site] S: the delta price per MWh, for each MW or Mvar of extra demand."""
    dispatch: Array
    """[step, 2·generator, site] The MW or Mvar that each generator adds for it."""


def respond(case: Case, solution: Solution, nodes: Array, reactive: bool = False) -> Response:
    """The sites are the nodes' active demand, followed by their reactive demand if asked for."""
    units, total, sites = Units(case), len(solution.dispatch), (1 + reactive) * len(nodes)
    scale = Scale.of(units, solution.unit_mw)
    price, dispatch = (
        np.empty((total, sites, sites)),
        np.empty((total, 2 * units.generators, sites)),
    )
    for place, grid, amounts in ClearedGrid(case, solution).chunks(terms=solution.terms):
        part = solution.take(grid.steps)
        rows, slopes, weight = _coupling(units, scale, part, grid, amounts)
        give = _give(units, scale, part, grid)[..., None]
        # QR of this factor of the matrix loses half as many digits as the matrix itself would.
        own = np.eye(rows.shape[1]) / np.sqrt(np.maximum(weight, _NO_WEIGHT))[:, None]
        left, triangle = np.linalg.qr(np.concatenate([give * slopes.mT, own], axis=1))
        of_sites = grid.demand_slopes(rows, nodes)[:, :, : 1 + reactive]
        root = np.linalg.solve(triangle.mT, of_sites.reshape(*rows.shape, sites))
        price[place] = root.mT @ root * (scale.price / scale.power)
        dispatch[place] = -give * (left[:, : give.shape[1]] @ root)
    return Response(price, dispatch)


def _coupling(
    units: Units, scale: Scale, solution: Solution, grid: GridModel, amounts: Array
) -> tuple[Array, Array, Array]:
    """The import and the binding grid limits [step, row], A, and the scaled W [step, row]."""
    rows, entry = solution.grid_entries(grid.limits.grid_rows)
    rows = np.column_stack([np.full(len(rows), IMPORT), rows])
    every, groups = grid.slopes(rows), len(units.case.demand.names)
    slopes = every[..., groups : groups + 2 * units.generators]
    # σ = 0 is measured against the row's slope in the generators, or else in the other sources.
    unit = np.linalg.norm(slopes[:, 1:], axis=2)
    unit = np.where(unit > 1e-13 * np.abs(every[:, 1:]).max(axis=2), unit, 1)
    sigma = np.maximum(spread(every[:, 1:] @ amounts) / scale.power, _LEAST_SIGMA * unit)
    eta = np.append(solution.multiplier[:, 0], 0)[entry] / scale.price
    weight = eta * grid.limits.gamma[rows[:, 1:]] / sigma
    return rows, slopes, np.column_stack([np.full(len(rows), scale.slack[1]), weight])


def _give(units: Units, scale: Scale, solution: Solution, grid: GridModel) -> Array:
    """[step, 2·generator] 1 / √h, which is 0 for a P or Q that has no range."""
    count, (low, high) = 2 * units.generators, units.bounds(grid.steps)
    own = np.flatnonzero(solution.entry_row >= grid.limits.grid_rows)
    step, source = (
        solution.entry_step[own],
        (solution.entry_row[own] - grid.limits.grid_rows) % max(count, 1),
    )
    eta = np.zeros(low.shape)
    np.add.at(eta, (step, source), solution.multiplier[own, 0] / scale.price)
    sigma = np.maximum(spread(solution.dispatch) / scale.power, _LEAST_SIGMA)
    weight = scale.with_ties(grid.constant)[1, :count] + eta * units.case.gamma / sigma
    return (low < high) / np.sqrt(weight)
