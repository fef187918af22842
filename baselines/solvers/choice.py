"""One store's best power at one step, given the value of the energy that it leaves.

Among equally good powers it takes the one that exchanges least with the grid, and then the one that
moves the store least.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.compiled import allocating, jitable
from baselines.solvers.polyline import SCRATCH_LINES, place_of, step_back, value_at
from baselines.solvers.stage import MOST_NODES, Record, bends, cost, power_bounds
from plmp_gym.arrays import FloatArray, clip
from plmp_gym.store import change, idle, power_for, transition

DISCRETE_OPTIONS = 3


class Menu(NamedTuple):
    """Powers to try, where the cost is not piecewise linear or the actions are discrete."""

    powers: FloatArray
    """[option] The first three are rest, full discharge and full charge."""
    prices: FloatArray
    """[option] Under redispatch, the delta price at each. Otherwise it is empty."""
    is_discrete: bool
    """Whether only the first three may be asked for."""


class Workspace(NamedTuple):
    """The arrays that a kernel uses again and again."""

    line: FloatArray
    """For a value's polyline."""
    scratch: FloatArray
    powers: FloatArray
    costs: FloatArray
    """For a cost's polyline."""


@allocating
def no_menu() -> Menu:
    return Menu(np.empty(0), np.empty(0), False)


@allocating
def workspace(points: int) -> Workspace:
    """For values and costs of so many points."""
    room = 4 * MOST_NODES * (points + MOST_NODES)
    scratch = np.empty((SCRATCH_LINES, room, 2))
    return Workspace(np.empty((room, 2)), scratch, np.empty(room), np.empty((room, 2)))


@jitable
def cost_over_moves(stage: Record, outcome: Record, work: Workspace) -> int:
    """Write the cost as a polyline over what the power adds to the energy. Return its count."""
    nodes = bends(stage, outcome, work.powers)
    for node in range(nodes):
        work.costs[node, 0] = change(stage, work.powers[node])
        work.costs[node, 1] = cost(stage, outcome, outcome.price, work.powers[node])
    return nodes


@jitable
def value_before(
    stage: Record, outcome: Record, after: FloatArray, work: Workspace
) -> tuple[int, int]:
    """The Bellman step: the best of the value `after` less the cost, over the idle energy.

    Returns:
        Which of the scratch lines holds it, and its count.
    """
    nodes = cost_over_moves(stage, outcome, work)
    return step_back(after, work.costs[:nodes], work.scratch)


@jitable
def cost_on(menu: Menu, stage: Record, outcome: Record, power: Any) -> Any:
    """Under redispatch, at the best price among the menu's powers that go at least as far."""
    if not len(menu.prices):
        return cost(stage, outcome, outcome.price, power)
    best = np.inf
    for option in range(len(menu.powers)):
        offered = menu.powers[option]
        if offered * power > 0 and abs(power) <= abs(offered) * (1 + 1e-9):
            best = min(best, menu.prices[option] * np.sign(power))
    return cost(stage, outcome, best * np.sign(power) if best < np.inf else menu.prices[0], power)


@jitable
def action_value(
    stage: Record, outcome: Record, energy: float, asked: float, after: FloatArray, menu: Menu
) -> tuple[float, Any]:
    """The value after a power that is asked for, less its cost, and the power as it is applied."""
    lowest, highest = power_bounds(stage, outcome)
    reached: Any
    reached, power = transition(stage, energy, clip(asked, lowest, highest))
    later, _ = value_at(after, reached, place_of(after, reached))
    return later - cost_on(menu, stage, outcome, power), power


@jitable
def best_power(
    stage: Record,
    outcome: Record,
    energy: float,
    after: FloatArray,
    menu: Menu,
    tolerance: float,
    work: Workspace,
) -> float:
    """The power to ask for. Values that agree within the `tolerance`, as a share, are a tie."""
    candidates = 0
    options = DISCRETE_OPTIONS
    if not menu.is_discrete:
        candidates = _candidates(stage, outcome, energy, after, len(menu.prices) > 0, work)
        options = len(menu.prices)
    price_level = abs(stage.buy + outcome.price) + abs(stage.sell)
    money = price_level * stage.hours * (stage.power_max - stage.power_min)
    best_value = -np.inf
    best = best_asked = 0.0
    for place in range(candidates + options):
        asked = work.powers[place] if place < candidates else menu.powers[place - candidates]
        value, power = action_value(stage, outcome, energy, asked, after, menu)
        margin = tolerance * (money + abs(value))
        exchange = abs(outcome.own_load + power) - abs(outcome.own_load + best)
        is_quieter = exchange < 0 or (exchange == 0 and abs(power) < abs(best))
        if value > best_value + margin or (value >= best_value - margin and is_quieter):
            best = power
            best_asked = asked
        best_value = max(best_value, value)
    return best_asked if menu.is_discrete else best


@jitable
def _candidates(
    stage: Record,
    outcome: Record,
    energy: float,
    after: FloatArray,
    has_curve: bool,
    work: Workspace,
) -> int:
    """Write the powers among which the best one is, and return their number.

    Those are rest, the cost's bends, and the states at which the value less the cost has a peak.
    Under price impact that has the top of a parabola in each cell.
    """
    powers = work.powers
    costs = work.costs
    nodes = cost_over_moves(stage, outcome, work)
    powers[nodes] = 0.0
    found = nodes + 1
    resting: Any = idle(stage, energy)
    for node in range(nodes - 1):
        start = resting + costs[node, 0]
        stop = resting + costs[node + 1, 0]
        slope = (costs[node + 1, 1] - costs[node, 1]) / (stop - start)
        row = place_of(after, start)
        rose = True
        while row < len(after) - 1 and after[row, 0] < stop:
            width = after[row + 1, 0] - after[row, 0]
            surplus = (after[row + 1, 1] - after[row, 1]) / width - slope
            flat = 1e-7 * abs(slope)
            if stage.impact > 0:
                # The slope is the chord's, and so the parabola's own at the middle.
                top = (start + stop) / 2 + surplus * stage.hours / (2 * stage.impact)
                top = clip(top, after[row, 0], after[row + 1, 0])
                powers[found] = power_for(stage, top - resting)
                found += 1
            elif has_curve or (rose and surplus <= flat and after[row, 0] > start):
                powers[found] = power_for(stage, after[row, 0] - resting)
                found += 1
            rose = surplus >= -flat
            row += 1
    return found
