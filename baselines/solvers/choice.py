"""One store's best power at one step, given the value of the energy that it leaves.

Among equally good powers it takes the one that exchanges least with the grid, and then the one that
moves the store least.

A *menu* lists powers to try, each with its own delta price under redispatch. Its first three are
rest, full discharge and full charge, which are all that a discrete action may ask for.
"""

from typing import Any

import numpy as np

from baselines.solvers.compiled import jitable
from baselines.solvers.polyline import place_of, value_at
from baselines.solvers.stage import Record, bends, cost, power_bounds
from plmp_gym.arrays import FloatArray, clip
from plmp_gym.store import change, idle, power_for, transition

DISCRETE_OPTIONS = 3


@jitable
def cost_over_moves(stage: Record, outcome: Record, powers: FloatArray, costs: FloatArray) -> int:
    """Write the cost as a polyline over what the power adds to the energy. Return its count."""
    nodes = bends(stage, outcome, powers)
    for node in range(nodes):
        costs[node, 0] = change(stage, powers[node])
        costs[node, 1] = cost(stage, outcome, outcome.price, powers[node])
    return nodes


@jitable
def price_for(outcome: Record, menu: FloatArray, prices: FloatArray, power: Any) -> float:
    """The best delta price among the menu's powers that go at least as far."""
    if not len(prices):
        return outcome.price
    best = np.inf
    for option in range(len(menu)):
        if menu[option] * power > 0 and abs(power) <= abs(menu[option]) * (1 + 1e-9):
            best = min(best, prices[option] * np.sign(power))
    return best * np.sign(power) if best < np.inf else prices[0]


@jitable
def action_value(
    stage: Record,
    outcome: Record,
    energy: float,
    asked: float,
    after: FloatArray,
    count: int,
    menu: FloatArray,
    prices: FloatArray,
) -> tuple[float, Any]:
    """The value after a power that is asked for, less its cost, and the power as it is applied."""
    lowest, highest = power_bounds(stage, outcome)
    reached: Any
    reached, power = transition(stage, energy, clip(asked, lowest, highest))
    later, _ = value_at(after, count, reached, place_of(after, count, reached))
    return later - cost(stage, outcome, price_for(outcome, menu, prices, power), power), power


@jitable
def best_power(
    stage: Record,
    outcome: Record,
    energy: float,
    after: FloatArray,
    count: int,
    menu: FloatArray,
    prices: FloatArray,
    is_discrete: bool,
    tolerance: float,
    candidates: FloatArray,
    costs: FloatArray,
) -> float:
    """The power to ask for. Values that agree within the `tolerance`, as a share, are a tie.

    `after` is a polyline. The last two arrays are for scratch work.
    """
    tried = DISCRETE_OPTIONS
    if not is_discrete:
        tried = _candidates(
            stage, outcome, energy, after, count, len(prices) > 0, candidates, costs
        )
    # The menu follows the candidates, and is all there is for a discrete action.
    own = 0 if is_discrete else tried
    tried += 0 if is_discrete or not len(prices) else len(menu)
    price_level = abs(stage.buy + outcome.price) + abs(stage.sell)
    money = price_level * stage.hours * (stage.power_max - stage.power_min)
    best_value = -np.inf
    best = best_asked = 0.0
    for place in range(tried):
        asked = candidates[place] if place < own else menu[place - own]
        value, power = action_value(stage, outcome, energy, asked, after, count, menu, prices)
        margin = tolerance * (money + abs(value))
        exchange = abs(outcome.own_load + power) - abs(outcome.own_load + best)
        is_quieter = exchange < 0 or (exchange == 0 and abs(power) < abs(best))
        if value > best_value + margin or (value >= best_value - margin and is_quieter):
            best = power
            best_asked = asked
        best_value = max(best_value, value)
    return best_asked if is_discrete else best


@jitable
def _candidates(
    stage: Record,
    outcome: Record,
    energy: float,
    after: FloatArray,
    count: int,
    has_curve: bool,
    powers: FloatArray,
    costs: FloatArray,
) -> int:
    """Write the powers among which the best one is, and return their number.

    Those are rest, the cost's bends, and the states at which the value less the cost has a peak.
    Under price impact that has the top of a parabola in each cell.
    """
    nodes = cost_over_moves(stage, outcome, powers, costs)
    powers[nodes] = 0.0
    found = nodes + 1
    resting: Any = idle(stage, energy)
    for node in range(nodes - 1):
        start = resting + costs[node, 0]
        stop = resting + costs[node + 1, 0]
        slope = (costs[node + 1, 1] - costs[node, 1]) / (stop - start)
        row = place_of(after, count, start)
        rose = True
        while row < count - 1 and after[row, 0] < stop:
            width = after[row + 1, 0] - after[row, 0]
            surplus = (after[row + 1, 1] - after[row, 1]) / width - slope
            flat = 1e-7 * abs(slope)
            if stage.impact > 0:
                # The slope is the chord's, and so the parabola's own at the middle.
                top = (start + stop) / 2 + surplus * stage.hours / (2 * stage.impact)
                powers[found] = power_for(
                    stage, clip(top, after[row, 0], after[row + 1, 0]) - resting
                )
                found += 1
            elif has_curve or (rose and surplus <= flat and after[row, 0] > start):
                powers[found] = power_for(stage, after[row, 0] - resting)
                found += 1
            rose = surplus >= -flat
            row += 1
    return found
