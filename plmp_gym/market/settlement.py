"""Who pays whom: everyone's expected payment at the prices of their own bus.

The basis is orthonormal, so the mean of price × power is Σ_k λ_k·P_k + μ_k·Q_k.
"""

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.network.model import GridModel
from plmp_gym.market.quantities import Quantities

_SLACK = -2
_SURPLUS = -1


def parties(quantities: Quantities) -> list[str]:
    return [*quantities.case.demand.names, *quantities.units.names, "slack", "surplus"]


def payments(quantities: Quantities, steps: slice) -> FloatArray:
    """[step, party] What each pays the operator, in currency per hour. The surplus is the sum."""
    terms = quantities.used_terms
    owner = _owners(quantities)
    paid = np.zeros((steps.stop - steps.start, len(parties(quantities))))
    for block in quantities.blocks(steps):
        for _, grid, amounts in quantities.grid.chunks(block, terms):
            place = grid.steps - steps.start
            np.add.at(paid, (place[:, None], owner), _by_source(quantities, grid, amounts))
            energy_price = quantities.energy_price(grid, amounts, terms)
            paid[place, _SLACK] -= (energy_price * grid.imported(amounts)).sum(axis=1)
    paid[:, _SURPLUS] = paid.sum(axis=1)
    return paid


def _by_source(quantities: Quantities, grid: GridModel, amounts: FloatArray) -> FloatArray:
    """[step, source]"""
    steps, sources, terms = amounts.shape
    nodes = np.arange(quantities.limits.nodes)
    prices = np.empty((steps, len(nodes), terms))
    paid = np.zeros((steps, sources))
    for reactive, pattern in zip((False, True), grid.pattern, strict=True):
        quantities.price(grid, amounts, quantities.used_terms, nodes, reactive=reactive, out=prices)
        paid += np.einsum("tsk,tsk->ts", pattern.T @ prices, amounts)
    return paid


def _owners(quantities: Quantities) -> IntArray:
    """[source] Its party. What a plant gives up comes off its own group's sales."""
    plants = quantities.case.curtailable
    groups = np.arange(len(quantities.case.demand.names))
    generators = len(groups) + np.arange(quantities.units.generators)
    of_plants = np.array([p.group for p in plants] + [p.q_group for p in plants], int)
    return np.concatenate([groups, generators, generators, of_plants])
