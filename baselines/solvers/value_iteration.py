"""The backward recursion over one store's energy (Bellman, 1957).

    Q_t(e, p) = profit_t(p) + E V_{t+1}(e after p)
    V_t(e)    = max_p Q_t(e, p)

V is in currency. It is stored on a state grid, and is linear in between. For a piecewise-linear
cost, the maximum is `polyline`'s exact one. With discrete actions or a price that moves, it is over
a menu of powers.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.choice import (
    DISCRETE_OPTIONS,
    Menu,
    action_value,
    best_power,
    cost_on,
    value_before,
    workspace,
)
from baselines.solvers.compiled import allocating, jitable, kernel
from baselines.solvers.polyline import value_at
from baselines.solvers.stage import power_bounds, store_of, uncontrolled_cost
from baselines.solvers.state_grid import Grid
from plmp_gym.arrays import Array, FloatArray, clip
from plmp_gym.store import change, idle, transition

_TIE = 3e-7
"""Values are kept in single precision."""
_Step = tuple[Array, int, Array, FloatArray, FloatArray]
_MenuRows = tuple[FloatArray, FloatArray, bool]
"""What the kernels take. Numba is much quicker to read a plain tuple than a named one."""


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
            own_curves = curves and curves.at(index)
            best = self.backup(first + index, values[-1], outcomes[index], own_curves)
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
        common = self._arguments(step, outcomes, after)
        if not self._menus.powers.size:
            return _backup(*common, self.grid[step])
        return _backup_on_menus(*common, self.grid[step], self._on(curves))

    def best_powers(
        self,
        step: int,
        energy: FloatArray,
        outcomes: Array,
        after: FloatArray,
        curves: Menus | None = None,
        *,
        tie: float = _TIE,
    ) -> FloatArray:
        """[batch] The power to ask for, at energies and outcomes [batch]; see `choice`."""
        common = self._arguments(step, outcomes, after)
        return _best_powers(*common, _dense(energy), self._on(curves), tie)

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
        common = self._arguments(step, outcomes, after)
        return _action_values(*common, _dense(energy), self._on(curves), _dense(asked))

    def plan(self, outcomes: Array, energy: FloatArray, curves: Menus | None = None) -> FloatArray:
        """The best powers [step, row] in the last steps, for outcomes that are all known."""
        powers = np.empty(outcomes.shape)
        first = len(self.stages) - len(outcomes)
        for index, after in enumerate(self.foreseen(outcomes, curves)[1:]):
            step = first + index
            own_curves = curves and curves.at(index)
            powers[index] = self.best_powers(step, energy, outcomes[index], after, own_curves)
            energy = np.asarray(transition(store_of(self.stages[step]), energy, powers[index])[0])
        return powers

    def _arguments(self, step: int, outcomes: Array, after: FloatArray) -> _Step:
        return self.stages, step, _dense(outcomes), self.grid[step + 1], _dense(after, float)

    def _on(self, curves: Menus | None) -> _MenuRows:
        powers, prices = curves or self._menus
        return _dense(powers), _dense(prices), self.discrete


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
    work = workspace(len(next_grid))
    line = work.line[: len(next_grid)]
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        which, count = value_before(stage, outcomes[row], line, work)
        before = work.scratch[which][:count]
        spared = uncontrolled_cost(stage, outcomes[row])
        place = 0
        for state in range(len(grid)):
            resting: Any = idle(stage, grid[state])
            value, place = value_at(before, resting, place)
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
    menus: _MenuRows,
) -> FloatArray:
    """It leaves out the powers that only lead to a grid state, so it can be a little low."""
    stage = stages[step]
    values = np.full((len(outcomes), len(grid)), -np.inf)
    line = np.empty((len(next_grid), 2))
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        outcome = outcomes[row]
        menu = _menu(menus, row)
        lowest, highest = power_bounds(stage, outcome)
        spared = uncontrolled_cost(stage, outcome)
        for option in range(DISCRETE_OPTIONS if menu.is_discrete else len(menu.powers)):
            asked: Any = clip(menu.powers[option], lowest, highest)
            paid = cost_on(menu, stage, outcome, asked)
            moved: Any = change(stage, asked)
            place = 0
            for state in range(len(grid)):
                reached: Any = idle(stage, grid[state]) + moved
                profit = spared - paid
                if not stage.energy_min <= reached <= stage.energy_max:
                    if option >= DISCRETE_OPTIONS:
                        continue  # It ends where full power does.
                    reached, power = transition(stage, grid[state], asked)
                    profit = spared - cost_on(menu, stage, outcome, power)
                later, place = value_at(line, reached, place)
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
    menus: _MenuRows,
    tie: float,
) -> FloatArray:
    best = np.empty(len(outcomes))
    work = workspace(len(next_grid))
    line = work.line[: len(next_grid)]
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        menu = _menu(menus, row)
        best[row] = best_power(stages[step], outcomes[row], energy[row], line, menu, tie, work)
    return best


@kernel
def _action_values(
    stages: Array,
    step: int,
    outcomes: Array,
    next_grid: FloatArray,
    after: FloatArray,
    energy: FloatArray,
    menus: _MenuRows,
    asked: FloatArray,
) -> FloatArray:
    stage = stages[step]
    q = np.empty(asked.shape)
    line = np.empty((len(next_grid), 2))
    for row in range(len(outcomes)):
        _load(line, next_grid, after, row)
        outcome = outcomes[row]
        menu = _menu(menus, row)
        for action in range(asked.shape[1]):
            value, _ = action_value(stage, outcome, energy[row], asked[row, action], line, menu)
            q[row, action] = value + uncontrolled_cost(stage, outcome)
    return q


@allocating
def _menu(menus: _MenuRows, row: int) -> Menu:
    powers, prices, is_discrete = menus
    return Menu(powers[row % len(powers)], prices[row % len(prices)], is_discrete)
