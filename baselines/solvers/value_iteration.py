"""The backward recursion over one store's energy (Bellman, 1957).

    Q_t(e, p) = profit_t(p) + E V_{t+1}(e after p)
    V_t(e)    = max_p Q_t(e, p)

V is in currency. It is stored on a state grid, and is linear in between. For a piecewise-linear
cost, the maximum is `polyline`'s exact one. With discrete actions or a price that moves, it is over a
menu of powers.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.choice import (
    DISCRETE_OPTIONS,
    action_value,
    best_power,
    cost_over_moves,
    price_for,
)
from baselines.solvers.compiled import jitable, kernel
from baselines.solvers.polyline import SCRATCH_LINES, step_back, value_at
from baselines.solvers.stage import MOST_NODES, cost, power_bounds, uncontrolled_cost
from baselines.solvers.state_grid import Grid
from plmp_gym.arrays import Array, FloatArray, clip
from plmp_gym.store import Store, change, idle, transition

_TIE = 3e-7
"""Values are kept in single precision."""


class Menus(NamedTuple):
    """Each [..., option]. Leading axes of length 1 are shared."""

    powers: FloatArray
    prices: FloatArray
    """The delta price at each power. With no options, it is the outcome's."""

    def at(self, index: Any) -> "Menus":
        return Menus(self.powers[index], self.prices[index])


class Recursion:
    """The recursion for some stages on their state grid.

    `after` is always E V_{step+1} [outcome or 1, grid state].

    Args:
        stages: [step]
        grid: For those steps.
        salvage: The value of each MWh that is left after the last.
        menu: [option] The powers to try, where the cost is not piecewise linear.
        discrete: Whether only the first three of them may be asked for.
    """

    def __init__(
        self, stages: Array, grid: Grid, salvage: float, menu: FloatArray, *, discrete: bool
    ) -> None:
        self.stages = stages
        self.grid = grid
        self.discrete = discrete
        self.last_values = salvage * grid[-1][None]
        self._menus = Menus(menu[None], np.empty((1, 0)))

    def values(
        self, outcomes: Array, chance: FloatArray | None = None, curves: Menus | None = None
    ) -> list[FloatArray]:
        """V [1, state] before each of the last steps and after the last, for independent steps.

        Args:
            outcomes: [step, outcome] What each of those steps may bring.
            chance: Their probabilities, in the same shape. By default they are equal.
            curves: Under redispatch, their prices.
        """
        if chance is None:
            chance = np.full(outcomes.shape, 1 / outcomes.shape[1])
        first = len(self.stages) - len(outcomes)
        values = [self.last_values]
        for index in reversed(range(len(outcomes))):
            best = self.backup(
                first + index, values[-1], outcomes[index], curves and curves.at(index)
            )
            values.append(chance[index, None] @ best)
        return values[::-1]

    def foreseen(self, outcomes: Array, curves: Menus | None = None) -> list[FloatArray]:
        """As `values`, but V [row, state] for outcomes [step, row] that are all known."""
        first = len(self.stages) - len(outcomes)
        values = [self.last_values]
        for index in reversed(range(len(outcomes))):
            own_curves = curves and curves.at(index)
            values.append(self.backup(first + index, values[-1], outcomes[index], own_curves))
        return values[::-1]

    def backup(
        self, step: int, after: FloatArray, outcomes: Array, curves: Menus | None = None
    ) -> FloatArray:
        """V_step [outcome, grid state], once the outcome is known."""
        common = (self.stages, step, _dense(outcomes), self.grid[step + 1], _dense(after, float))
        if not self._menus.powers.size:
            return _backup(*common, self.grid[step])
        return _backup_on_menus(*common, self.grid[step], *self._on(curves), self.discrete)

    def best_powers(
        self,
        step: int,
        energy: FloatArray,
        outcomes: Array,
        after: FloatArray,
        curves: Menus | None = None,
    ) -> FloatArray:
        """[batch] The power to ask for, at energies and outcomes [batch]."""
        common = (self.stages, step, _dense(outcomes), self.grid[step + 1], _dense(after, float))
        return _best_powers(*common, _dense(energy), *self._on(curves), self.discrete)

    def action_values(
        self,
        step: int,
        energy: FloatArray,
        outcomes: Array,
        after: FloatArray,
        curves: Menus | None,
        asked: FloatArray,
    ) -> FloatArray:
        """Q [batch, action] of asking for powers [batch, action]; the rest as `best_powers`."""
        common = (self.stages, step, _dense(outcomes), self.grid[step + 1], _dense(after, float))
        return _action_values(*common, _dense(energy), *self._on(curves), _dense(asked))

    def plan(self, outcomes: Array, energy: FloatArray, curves: Menus | None = None) -> FloatArray:
        """The best powers [step, row] in the last steps, for outcomes that are all known."""
        powers = np.empty(outcomes.shape)
        first = len(self.stages) - len(outcomes)
        for index, after in enumerate(self.foreseen(outcomes, curves)[1:]):
            own_curves = curves and curves.at(index)
            powers[index] = self.best_powers(
                first + index, energy, outcomes[index], after, own_curves
            )
            store = Store._make(self.stages[first + index].item()[: len(Store._fields)])
            energy = np.asarray(transition(store, energy, powers[index])[0])
        return powers

    def _on(self, curves: Menus | None) -> tuple[FloatArray, FloatArray]:
        powers, prices = curves or self._menus
        return _dense(powers), _dense(prices)


def _dense(values: Array, kind: type | None = None) -> Array:
    """Numba compiles a kernel again for each layout of its arrays."""
    return np.ascontiguousarray(values, kind)


@jitable
def _load(line: FloatArray, grid: FloatArray, after: FloatArray, row: int) -> None:
    """Make the polyline that of this row, unless all rows share one that is there already."""
    if row < len(after):
        for state in range(len(grid)):
            line[state, 0] = grid[state]
            line[state, 1] = after[row, state]


@kernel
def _backup(
    stages: Array,
    step: int,
    outcomes: Array,
    next_grid: FloatArray,
    after: FloatArray,
    grid: FloatArray,
) -> FloatArray:
    stage = stages[step]
    values = np.empty((len(outcomes), len(grid)))
    line = np.empty((len(next_grid), 2))
    scratch = np.empty((SCRATCH_LINES, 4 * MOST_NODES * (len(next_grid) + MOST_NODES), 2))
    powers = np.empty(MOST_NODES)
    costs = np.empty((MOST_NODES, 2))
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        nodes = cost_over_moves(stage, outcomes[row], powers, costs)
        which, count = step_back(line, len(line), costs, nodes, scratch)
        before = scratch[which]
        spared = uncontrolled_cost(stage, outcomes[row])
        place = 0
        for state in range(len(grid)):
            value, place = value_at(before, count, idle(stage, grid[state]), place)
            values[row, state] = value + spared
    return values


@kernel
def _backup_on_menus(
    stages: Array,
    step: int,
    outcomes: Array,
    next_grid: FloatArray,
    after: FloatArray,
    grid: FloatArray,
    menus: FloatArray,
    menu_prices: FloatArray,
    is_discrete: bool,
) -> FloatArray:
    """It leaves out the powers that only lead to a grid state, so it can be a little low."""
    stage = stages[step]
    values = np.full((len(outcomes), len(grid)), -np.inf)
    line = np.empty((len(next_grid), 2))
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        outcome = outcomes[row]
        menu = menus[row % len(menus)]
        prices = menu_prices[row % len(menu_prices)]
        lowest, highest = power_bounds(stage, outcome)
        spared = uncontrolled_cost(stage, outcome)
        for option in range(DISCRETE_OPTIONS if is_discrete else len(menu)):
            asked: Any = clip(menu[option], lowest, highest)
            paid = cost(stage, outcome, price_for(outcome, menu, prices, asked), asked)
            moved: Any = change(stage, asked)
            place = 0
            for state in range(len(grid)):
                reached: Any = idle(stage, grid[state]) + moved
                profit = spared - paid
                if not stage.energy_min <= reached <= stage.energy_max:
                    if option >= DISCRETE_OPTIONS:
                        continue  # It ends where full power does.
                    reached, power = transition(stage, grid[state], asked)
                    price = price_for(outcome, menu, prices, power)
                    profit = spared - cost(stage, outcome, price, power)
                later, place = value_at(line, len(line), reached, place)
                values[row, state] = max(values[row, state], profit + later)
    return values


@kernel
def _best_powers(
    stages: Array,
    step: int,
    outcomes: Array,
    next_grid: FloatArray,
    after: FloatArray,
    energy: FloatArray,
    menus: FloatArray,
    menu_prices: FloatArray,
    is_discrete: bool,
) -> FloatArray:
    best = np.empty(len(outcomes))
    line = np.empty((len(next_grid), 2))
    candidates = np.empty(2 * MOST_NODES + len(next_grid))
    costs = np.empty((MOST_NODES, 2))
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        menu = menus[row % len(menus)]
        prices = menu_prices[row % len(menu_prices)]
        best[row] = best_power(
            stages[step],
            outcomes[row],
            energy[row],
            line,
            len(line),
            menu,
            prices,
            is_discrete,
            _TIE,
            candidates,
            costs,
        )
    return best


@kernel
def _action_values(
    stages: Array,
    step: int,
    outcomes: Array,
    next_grid: FloatArray,
    after: FloatArray,
    energy: FloatArray,
    menus: FloatArray,
    menu_prices: FloatArray,
    asked: FloatArray,
) -> FloatArray:
    stage = stages[step]
    q = np.empty(asked.shape)
    line = np.empty((len(next_grid), 2))
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        outcome = outcomes[row]
        menu = menus[row % len(menus)]
        prices = menu_prices[row % len(menu_prices)]
        for action in range(asked.shape[1]):
            value, _ = action_value(
                stage, outcome, energy[row], asked[row, action], line, len(line), menu, prices
            )
            q[row, action] = value + uncontrolled_cost(stage, outcome)
    return q
