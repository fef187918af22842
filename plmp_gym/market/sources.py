"""All demand and generation as sources: a fixed pattern over the nodes times an amount.

The sources are the demand groups, and then those that `Units` steers.
"""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.case.weights import Steps
from plmp_gym.market.solution import Solution
from plmp_gym.market.units import Units


def source_demand(case: Case) -> Array:
    """[2, node, source] The demand that one unit of each source makes."""
    groups = np.stack([case.demand.p_mw.T, case.demand.q_mvar.T])
    return np.concatenate([groups, Units(case).pattern()], axis=2)


def source_amounts(
    case: Case, solution: Solution, steps: Steps, terms: Array | None = None
) -> Array:
    """[step, source, k] Each source's cleared amount, for all k or for the ascending `terms`."""
    steered = Units(case).injection(solution, steps, terms)
    return np.concatenate([case.demand.weights.dense(steps, terms), steered], axis=1)
