"""The backward recursion over the state of charge (Bellman, 1957), for any stage.

    Q_t(s, a) = profit_t(a) + E V_{t+1}(s after a)
    V_t(s)    = max_a Q_t(s, a),    V_T = 0

The feasible range makes every day end at its final state, so the end needs no penalty. V is stored
on a state grid and is linear in between. Values are per MWh of `Prosumer.step_mwh`.

The general method tries *candidates*: the power bounds, the actions at which the cost bends, and
those that lead to a grid state. Between two neighbours Q is linear, or a parabola under price
impact, so its maximum is exact. Two faster methods take over where the data allow it: a sliding
maximum for a piecewise-linear cost, and a sweep over the sampled powers of a price curve.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.solvers.piecewise import Segments, bends, locate, sliding_maximum, value_at
from baselines.solvers.price_curves import Curve, is_covered
from baselines.solvers.state_grid import Grid
from plmp_gym.arrays import FloatArray, IntArray, distinct
from plmp_gym.problem import Stage, StageCost, Value, clip, map_arrays, transition

_FEW_CANDIDATES = 8
"""Up to this many, trying each is quicker than a sliding maximum."""
_CACHED_NUMBERS = 65_536
"""So many numbers stay in the processor's cache."""
_MOST_REMEMBERED = 4096


class _Candidates(NamedTuple):
    """Each [candidate, state, ...]."""

    asked: FloatArray
    applied: FloatArray
    position: FloatArray
    """Of the next state, on its grid."""


class Recursion:
    """The recursion on one day's state grid, which other days may share.

    A stage's arrays have any axes [...], such as outcomes and days. `after` is E V_{step+1}
    [grid state, ...], whose other axes broadcast against those.
    """

    def __init__(self, grid: Grid, *, discrete: bool = False) -> None:
        self.grid = grid
        self.discrete = discrete
        self._shared_candidates: dict[tuple[object, ...], _Candidates] = {}

    def values(self, stages: Stage, chance: FloatArray | None = None) -> list[FloatArray]:
        """V [state, row] before each of the day's last steps, and after the last.

        Args:
            stages: [step, outcome, row] What each of those steps may bring, independently.
            chance: The outcomes' probabilities, in the same shape. By default they are equal.
        """
        count, _, rows = stages.cost.price.shape
        first = len(self.grid) - 1 - count
        values = [np.zeros((1, rows))]
        for index in reversed(range(count)):
            best = self.backup(first + index, values[-1][:, None], stages.select(index))
            mean = best.mean(axis=1) if chance is None else (best * chance[index]).sum(axis=1)
            values.append(mean)
        return values[::-1]

    def backup(self, step: int, after: FloatArray, stage: Stage) -> FloatArray:
        """V_step [grid state, ...], once the stage is known."""
        stage = _with_shared_data_as_floats(stage)
        cost = stage.cost
        soc = self.grid[step].reshape(-1, *[1] * (after.ndim - 1))
        next_grid = self.grid[step + 1]
        if not self.discrete and _suits_sweep(stage):
            return _sweep_curve(stage, soc, next_grid, after)

        key = _sharing_key(stage, may_widen=self._is_quadratic(cost))
        can_slide = cost.is_piecewise_linear and not self.discrete
        if key is None and can_slide:
            return value_by_sliding(stage, soc, next_grid, after)
        if key is None:
            candidates = self._candidates(step, soc, stage)
        else:
            candidates = self._candidates_from_grid(step, soc, stage, key)
        if can_slide and len(candidates.asked) > _FEW_CANDIDATES:
            return value_by_sliding(stage, soc, next_grid, after)
        return self._value_by_candidates(stage, candidates, after)

    def best_action(
        self, step: int, soc: FloatArray, stage: Stage, after: FloatArray, row: IntArray
    ) -> FloatArray:
        """[batch] The share of rated power to ask for, in states and stages [batch].

        Each takes its `row` of `after` [state, row].
        """
        cost = stage.cost
        asked, action, position = self._candidates(step, soc, stage)
        partial = value_at(after, position, row) - _kink_cost(cost, action)
        if self._is_quadratic(cost):
            action, q = _best_between((action[:-1], partial[:-1]), (action[1:], partial[1:]), stage)
        else:
            q = partial - action * cost.price_at(action)
        chosen = asked if self.discrete else action
        return chosen[q.argmax(axis=0), np.arange(len(row))]

    def action_values(
        self,
        step: int,
        soc: FloatArray,
        stage: Stage,
        after: FloatArray,
        row: IntArray,
        action: FloatArray,
    ) -> FloatArray:
        """Q [action, batch] of asking for actions [action, batch]; the rest as `best_action`."""
        next_soc, applied = transition(stage.dynamics, stage.bounds, soc, action)
        later = value_at(after, locate(next_soc, self.grid[step + 1]), row)
        return stage.cost.profit(applied) + later

    def plan(self, stages: Stage, initial_soc: FloatArray) -> FloatArray:
        """The best actions [step, row] for stages [step, row] that are all known."""
        values = self.values(stages.select(np.s_[1:, None]))
        row = np.arange(len(initial_soc))
        soc = initial_soc
        actions = np.empty((len(values), len(row)))
        for step, after in enumerate(values):
            stage = stages.select(step)
            asked = self.best_action(step, soc, stage, after, row)
            soc, applied = transition(stage.dynamics, stage.bounds, soc, asked)
            actions[step] = asked if self.discrete else applied
        return actions

    def first_action(self, stages: Stage, soc: FloatArray) -> FloatArray:
        """[row] The best first action for the day's last stages [step, row], all known."""
        values = self.values(stages.select(np.s_[1:, None]))
        step = len(self.grid) - 1 - len(values)
        return self.best_action(step, soc, stages.select(0), values[0], np.arange(len(soc)))

    def _is_quadratic(self, cost: StageCost) -> bool:
        return cost.impact is not None and not self.discrete

    def _candidates(self, step: int, soc: FloatArray, stage: Stage) -> _Candidates:
        """Zero power comes first, so that a tie rests the device. With price impact they ascend."""
        dynamics, bounds, cost = stage
        next_grid = self.grid[step + 1]
        wanted: list[Value] = [0.0, -1.0, 1.0]
        if not self.discrete:
            idle = dynamics.idle(soc)
            first = np.searchsorted(next_grid, idle + dynamics.change(bounds.power_min) + 1e-6)
            stop = np.searchsorted(next_grid, idle + dynamics.change(bounds.power_max) - 1e-6)
            in_reach = np.add.outer(np.arange((stop - first).max()), first)
            wanted.extend(dynamics.action_for(next_grid.take(in_reach, mode="clip") - idle))
            wanted.extend(bends(stage, always_zero=True)[1:])
            if isinstance(cost.curve, Curve):
                wanted.extend(cost.curve.actions)
                wanted.extend(action for action, _ in cost.curve.breakpoints())

        shapes = {np.shape(each) for each in (soc, *wanted, *dynamics, *bounds)}
        asked = np.empty((len(wanted), *np.broadcast_shapes(*shapes)))
        for place, action in enumerate(wanted):
            asked[place] = action
        if self._is_quadratic(cost):
            asked.sort(axis=0)
        next_soc, applied = transition(dynamics, bounds, soc, asked)
        return _Candidates(asked, applied, locate(next_soc, next_grid))

    def _candidates_from_grid(
        self, step: int, soc: FloatArray, stage: Stage, key: tuple[object, ...]
    ) -> _Candidates:
        """Those that all outcomes share. They are kept, since other days have them too."""
        known = self._shared_candidates
        key = (step, soc.ndim, *key)
        if key not in known:
            if len(known) > _MOST_REMEMBERED:
                known.clear()
            found = self._candidates(step, soc, _with_widest_power(stage))
            # Without the rounding error, a grid state's value needs no interpolation.
            known[key] = found._replace(position=found.position.round(11))
        return known[key]

    def _value_by_candidates(
        self, stage: Stage, candidates: _Candidates, after: FloatArray
    ) -> FloatArray:
        """One candidate at a time, so that the arrays stay in the processor's cache."""
        cost = stage.cost
        actions = candidates.applied
        later: Iterator[FloatArray] = (
            value_at(after, position) for position in candidates.position
        )
        if cost.kinks:
            later = map(np.subtract, later, _kink_cost(cost, actions))
        partials = zip(actions, later, strict=True)
        if self._is_quadratic(cost):
            q = (_best_between(low, high, stage)[1] for low, high in pairwise(partials))
        else:
            q = (partial - action * cost.price_at(action) for action, partial in partials)
        uncontrolled_cost = cost.uncontrolled * cost.price + _kink_cost(cost, cost.uncontrolled)
        return reduce(np.maximum, q) + uncontrolled_cost


class ValuesByDay:
    """Value functions [step + 1][state] of the days met so far.

    Args:
        solve: Days [day] that share a state grid -> their V [step + 1][state, day].
    """

    def __init__(self, solve: Callable[[IntArray], list[FloatArray]]) -> None:
        self._solve = solve
        self._values: dict[int, list[FloatArray]] = {}

    def before(self, step: int, day: IntArray) -> tuple[FloatArray, IntArray]:
        """V_step [state, row], and the row [batch] of each of some days that share a grid."""
        distinct_days, row = distinct(day)
        days = distinct_days.tolist()
        new = [each for each in days if each not in self._values]
        if new:
            solved = self._solve(np.array(new))
            for column, each in enumerate(new):
                self._values[each] = [values[:, column] for values in solved]
        values = np.array([self._values[each][step] for each in days])
        return values.T.copy(), row


def value_by_sliding(
    stage: Stage, soc: FloatArray, next_grid: FloatArray, after: FloatArray
) -> FloatArray:
    """V at any states [state, ...], for continuous actions and a piecewise-linear cost.

    On a segment with marginal cost c, Q is V_{t+1}(s′) − c·s′ plus a constant. So its maximum is at
    one of the segment's ends, or is the sliding maximum over the grid states between them.
    """
    dynamics, bounds, cost = stage
    segments = Segments.of(stage)
    idle = dynamics.idle(soc)
    next_soc = next_grid.reshape(-1, *[1] * (after.ndim - 1))

    start = clip(idle + segments.move[0], bounds.soc_min, bounds.soc_max)
    start_position = locate(start, next_grid)
    profit = cost.profit(dynamics.action_for(start - idle))
    best = profit + value_at(after, start_position)
    for move, marginal_cost in zip(segments.move[1:], segments.marginal_cost, strict=True):
        stop = clip(idle + move, bounds.soc_min, bounds.soc_max)
        stop_position = locate(stop, next_grid)
        constant = profit + marginal_cost * start
        inside = sliding_maximum(after - marginal_cost * next_soc, start_position, stop_position)
        profit = constant - marginal_cost * stop
        at_stop = profit + value_at(after, stop_position)
        best = np.maximum(np.maximum(best, at_stop), inside + constant)
        start = stop
        start_position = stop_position
    return best


def _kink_cost(cost: StageCost, action: Value) -> Value:
    return sum((kink.cost(action) for kink in cost.kinks), 0.0)


def _best_between(
    low: tuple[FloatArray, FloatArray], high: tuple[FloatArray, FloatArray], stage: Stage
) -> tuple[FloatArray, FloatArray]:
    """The best action between two neighbouring candidates under price impact, and its Q.

    Each candidate is an action, and its Q before the energy is paid for. That part is linear
    between the two, so Q is a parabola. The candidates may lie beyond the power bounds.
    """
    low_action, low_partial = low
    high_action, high_partial = high
    _, bounds, cost = stage
    slope = (high_partial - low_partial) / np.maximum(high_action - low_action, 1e-12)
    action = (slope - cost.price) / (2 * cost.impact + 1e-100)
    if np.ndim(bounds.power_min) or np.ndim(bounds.power_max):
        action = clip(action, bounds.power_min, bounds.power_max)
        is_beyond = (low_action > bounds.power_max + 1e-9) | (high_action < bounds.power_min - 1e-9)
        low_partial = np.where(is_beyond, -np.inf, low_partial)
    action = clip(action, low_action, high_action)
    return action, low_partial + slope * (action - low_action) - action * cost.price_at(action)


def _with_shared_data_as_floats(stage: Stage) -> Stage:
    """What all outcomes share is then worked out once."""

    def shared(values: Value) -> Value:
        first = values.item(0)
        return first if values.size == 1 or (values == first).all() else values

    kinks = map_arrays(shared, stage.cost.kinks)
    dynamics, bounds = map_arrays(shared, stage[:2])
    return Stage(dynamics, bounds, stage.cost._replace(kinks=kinks))


def _with_widest_power(stage: Stage) -> Stage:
    bounds = stage.bounds
    widest = bounds._replace(
        power_min=float(np.min(bounds.power_min)), power_max=float(np.max(bounds.power_max))
    )
    return stage._replace(bounds=widest)


def _sharing_key(stage: Stage, *, may_widen: bool) -> tuple[object, ...] | None:
    """The data that fix the candidates, if all outcomes have the same.

    `_best_between` keeps to each outcome's own power bounds, so there the widest serve all.
    """
    dynamics, bounds, cost = _with_widest_power(stage) if may_widen else stage
    data = (*dynamics, *bounds, *(kink.at for kink in cost.kinks))
    if cost.curve is not None or any(isinstance(each, np.ndarray) for each in data):
        return None
    return (may_widen, *data)


def _suits_sweep(stage: Stage) -> bool:
    """Whether it has a price curve, and all outcomes share one ideal device at rated power."""
    dynamics, bounds, cost = stage
    if cost.curve is None:
        return False
    data = (*dynamics, *bounds, *(each for kink in cost.kinks for each in kink))
    if any(isinstance(each, np.ndarray) for each in data):
        return False
    return dynamics.is_ideal and bounds[:2] == (-1, 1) and not np.any(cost.uncontrolled)


def _sweep_curve(
    stage: Stage, soc: FloatArray, next_grid: FloatArray, after: FloatArray
) -> FloatArray:
    """V over a curve's sampled actions and breakpoints, without looking a price up for each state.

    It leaves out the actions that only lead to a grid state, so it can be a little lower.
    """
    dynamics, bounds, cost = stage
    curve = cost.curve
    assert isinstance(curve, Curve)
    price = np.moveaxis(curve.price, -1, 0).copy()

    def q_at(later: FloatArray, next_soc: FloatArray, action: Value, paid: Value) -> FloatArray:
        profit = cost._replace(price=paid, curve=None).profit(action)
        return value_at(later, locate(next_soc, next_grid)) + profit

    at_full_power = []
    for direction in (-1.0, 1.0):
        next_soc, action = transition(dynamics, bounds, soc, direction)
        at_full_power.append(q_at(after, next_soc, action, price[curve.level_of(action.ravel())]))
    best = np.maximum(*at_full_power)

    # An action that the feasible range would cut ends where full power does, so it is barred.
    reached = soc.ravel() + curve.actions[:, None] * dynamics.rise
    is_cut = (reached < next_grid[0] - 1e-9) | (reached > next_grid[-1] + 1e-9)
    position = np.where(is_cut, len(after), locate(reached, next_grid).round(9))
    after_or_barred = np.concatenate([after, np.full_like(after[:1], -1e300)])
    column = (-1, *soc.shape[1:])
    profit = cost._replace(price=price, curve=None).profit(curve.actions.reshape(column))
    at_once = max(1, _CACHED_NUMBERS // best.size)
    for start in range(1, len(price) - 1, at_once):
        levels = slice(start, start + at_once)
        later = value_at(after_or_barred, position[levels].reshape(column))
        q = later.reshape(-1, len(soc), *later.shape[1:]) + profit[levels, None]
        np.maximum(best, q.max(axis=0) if at_once > 1 else q[0], out=best)

    for limit, paid in curve.breakpoints():
        has = limit != 0
        if has.any():
            own_after = np.broadcast_to(after, (len(after), *has.shape))[:, has].copy()
            next_soc, action = transition(dynamics, bounds, soc.reshape(-1, 1), limit[has])
            q = q_at(own_after, next_soc, action, paid[has])
            q[~is_covered(action, limit[has])] = -np.inf
            best[:, has] = np.maximum(best[:, has], q)
    return best
