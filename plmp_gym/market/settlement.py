"""Who pays whom: everyone's expected payment at the prices of their own bus.

The basis is orthonormal, so the mean of price × power is Σ_k λ_k·P_k + μ_k·Q_k.
"""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import IMPORT, GridModel
from plmp_gym.market.quantities import Quantities


def parties(quantities: Quantities) -> list[str]:
    return [*quantities.case.demand.names, *quantities.units.names, "slack", "surplus"]


def payments(quantities: Quantities, steps: slice) -> Array:
    """[step, party] What each pays the operator, in currency per hour. The surplus is the sum."""
    owner = _owners(quantities)
    paid = np.zeros((steps.stop - steps.start, len(parties(quantities))))
    for block in quantities.blocks(steps):
        for _, grid, amounts in quantities.grid.chunks(block, quantities.used_terms):
            rows = grid.steps - steps.start
            np.add.at(paid, (rows[:, None], owner), _by_source(quantities, grid, amounts))
            imported = grid.values(np.array([IMPORT]), amounts)[:, 0]
            paid[rows, -2] -= (
                quantities.pricing.energy(grid, amounts, quantities.used_terms) * imported
            ).sum(axis=1)
    paid[:, -1] = paid.sum(axis=1)
    return paid


def _by_source(quantities: Quantities, grid: GridModel, amounts: Array) -> Array:
    """[step, source]"""
    nodes, paid = np.arange(quantities.limits.nodes), np.zeros(amounts.shape[:2])
    prices = np.empty((len(amounts), len(nodes), amounts.shape[2]))
    for reactive, pattern in zip((False, True), grid.pattern, strict=True):
        quantities.pricing.fill(prices, grid, amounts, quantities.used_terms, nodes, reactive)
        paid += np.einsum("tsk,tsk->ts", pattern.T @ prices, amounts)
    return paid


def _owners(quantities: Quantities) -> Array:
    """[source] Its party. What a plant gives up comes off its own group's sales."""
    groups, plants = len(quantities.case.demand.names), quantities.case.curtailable
    generators = groups + np.arange(quantities.units.generators)
    own = [plant.group for plant in plants] + [plant.q_group for plant in plants]
    return np.concatenate([np.arange(groups), generators, generators, np.array(own, int)])
