"""LinDistFlow, forward and in reverse. Both are linear, so they serve every k alike."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.model import Case

VOLTAGE, ACTIVE_FLOW, REACTIVE_FLOW = range(3)
"""The first axis of a grid state."""


def grid_state(feeder: Feeder, demand: Array) -> Array:
    """Demand [2, node, column], in MW and Mvar -> the state [3, node, column] that it causes.

    The state is the change of squared voltage from no load, and the two flows into each node.
    """
    active, reactive = feeder.sum_behind(demand[0]), feeder.sum_behind(demand[1])
    gain = feeder.gain[:, None]
    drop = 2 * (feeder.resistance[:, None] * active + feeder.reactance[:, None] * reactive)
    return np.stack([-gain * feeder.sum_along_path(drop / gain), active, reactive])


def demand_slopes(feeder: Feeder, weights: Array) -> Array:
    """Weights on the state [3, node, column] -> their sum's slope in demand [2, node, column].

    This is the transpose of `grid_state`.
    """
    gain = feeder.gain[:, None]
    per_drop = -2 * feeder.sum_behind(gain * weights[VOLTAGE]) / gain
    active = weights[ACTIVE_FLOW] + feeder.resistance[:, None] * per_drop
    reactive = weights[REACTIVE_FLOW] + feeder.reactance[:, None] * per_drop
    return np.stack([feeder.sum_along_path(active), feeder.sum_along_path(reactive)])


def no_load_voltage(feeder: Feeder) -> Array:
    """[node] Squared voltage."""
    return feeder.gain * feeder.slack_voltage_pu**2


def source_demand(case: Case) -> Array:
    """[2, node, source] The demand that one unit of each source makes.

    The sources are the demand groups, then each generator's P, then each generator's Q.
    """
    count = len(case.generators)
    nodes = [case.feeder.node(generator.bus) for generator in case.generators]
    generation = np.zeros((2, len(case.feeder), 2 * count))
    generation[0, nodes, range(count)] = generation[1, nodes, range(count, 2 * count)] = 1
    groups = np.stack([case.demand.p_mw.T, case.demand.q_mvar.T])
    return np.concatenate([groups, -generation], axis=2)
