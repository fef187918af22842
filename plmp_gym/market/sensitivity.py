"""The price sensitivity S: how a cleared market answers demand that it was not cleared for.

At the optimum, every coefficient k ≥ 1 solves one weighted least squares over the generators'
coefficients: the `variance` costs, plus (η·γ / 2σ)·z² for each binding limit z with the multiplier
η. A deviation of demand is one more right-hand side of it. Curtailed shares stay as they are.

A generator's own limits only add to its own weight h. So with the slopes A of the import and of
the binding grid limits in the generators, their weights W, and their slopes D in the demand,

    S = Dᵀ (A h⁻¹ Aᵀ + W⁻¹)⁻¹ D.

The matrix to invert has a row for each of those limits, however many generators there are. It is
never formed: the QR decomposition of its factor [A h^−½, W^−½]ᵀ loses half as many digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.market.network.cleared import ClearedGrid
from plmp_gym.market.network.model import IMPORT, GridModel
from plmp_gym.market.solution import Solution, std_of
from plmp_gym.market.solver.scale import Scale
from plmp_gym.market.units import Units

_LEAST_SIGMA = 1e-10
"""A binding limit with σ = 0 is a hard constraint; this scaled σ makes it a very heavy weight."""
_NO_WEIGHT = 1e-30


@dataclass(frozen=True)
class Sensitivity:
    price: FloatArray
    """[step, site, site] S: the delta price per MWh, for each MW or Mvar of extra demand."""
    dispatch: FloatArray
    """[step, 2·generator, site] The MW or Mvar that each generator adds for it."""


class _Rows(NamedTuple):
    """The import and the binding grid limits."""

    rows: IntArray
    """[step, row]"""
    slopes: FloatArray
    """[step, row, 2·generator] A"""
    weight: FloatArray
    """[step, row] W, scaled."""


def sensitivity(
    case: Case, solution: Solution, nodes: IntArray, *, reactive: bool = False
) -> Sensitivity:
    """The sites are the nodes' active demand, followed by their reactive demand if asked for."""
    units = Units(case)
    scale = Scale.of(units, solution.unit_mw)
    parts = 2 if reactive else 1
    sites = parts * len(nodes)
    price = np.empty((len(solution.dispatch), sites, sites))
    dispatch = np.empty((len(solution.dispatch), 2 * units.generators, sites))
    for place, grid, amounts in ClearedGrid(case, solution).chunks(terms=solution.terms):
        own = solution.take(grid.steps)
        rows, slopes, weight = _binding_rows(units, scale, own, grid, amounts)
        inverse_root_h = _inverse_root_h(units, scale, own, grid)[..., None]
        inverse_root_w = np.eye(rows.shape[1]) / np.sqrt(np.maximum(weight, _NO_WEIGHT))[:, None]
        q, r = np.linalg.qr(np.concatenate([inverse_root_h * slopes.mT, inverse_root_w], axis=1))

        demand_slopes = grid.demand_slopes(rows, nodes)[:, :, :parts].reshape(*rows.shape, sites)
        root_of_s = np.linalg.solve(r.mT, demand_slopes)
        price[place] = root_of_s.mT @ root_of_s * (scale.price / scale.power_mw)
        dispatch[place] = -inverse_root_h * (q[:, : 2 * units.generators] @ root_of_s)
    return Sensitivity(price, dispatch)


def _binding_rows(
    units: Units, scale: Scale, solution: Solution, grid: GridModel, amounts: FloatArray
) -> _Rows:
    limits, entry = solution.grid_entries(grid.limits.grid_rows)
    rows = np.column_stack([np.full(len(limits), IMPORT), limits])
    in_sources = grid.slopes(rows)
    groups = len(units.case.demand.names)
    in_generators = in_sources[..., groups : groups + 2 * units.generators]

    # σ = 0 is measured against the limit's slope in the generators, if it has any.
    size = np.linalg.norm(in_generators[:, 1:], axis=2)
    size = np.where(size > 1e-13 * np.abs(in_sources[:, 1:]).max(axis=2), size, 1)
    sigma = np.maximum(std_of(in_sources[:, 1:] @ amounts) / scale.power_mw, _LEAST_SIGMA * size)
    eta = np.append(solution.multiplier[:, 0], 0)[entry] / scale.price  # Padding reads the 0.
    of_limits = eta * grid.limits.gamma[limits] / sigma
    of_import = np.full(len(rows), scale.import_curvature[1])
    return _Rows(rows, in_generators, np.column_stack([of_import, of_limits]))


def _inverse_root_h(units: Units, scale: Scale, solution: Solution, grid: GridModel) -> FloatArray:
    """[step, 2·generator] 1 / √h, which is 0 for a P or Q that has no range."""
    sources = 2 * units.generators
    low, high = units.bounds(grid.steps)
    entries = np.flatnonzero(solution.entry_row >= grid.limits.grid_rows)
    step = solution.entry_step[entries]
    source = (solution.entry_row[entries] - grid.limits.grid_rows) % max(sources, 1)
    eta = np.zeros(low.shape)
    np.add.at(eta, (step, source), solution.multiplier[entries, 0] / scale.price)
    sigma = np.maximum(std_of(solution.dispatch) / scale.power_mw, _LEAST_SIGMA)
    variance_cost = scale.with_ties(lossless=grid.is_constant)[1, :sources]
    return (low < high) / np.sqrt(variance_cost + eta * units.case.gamma / sigma)
