"""Perfect foresight for a convex stage cost, for many days at once and without a grid.

Let λ be the marginal value of stored energy. At a given λ each step's best move is known: it uses
those segments of its cost whose marginal cost is below λ. So the state at which the rest of the
day gives energy the value λ, its *base-stock level*, follows backward from the day's end:

    level_t(λ) = level_{t+1}(λ) − move_t(λ),  clipped to the feasible range

A price taker uses each segment as far as the level of its marginal cost (Secomandi, 2010). Under
price impact, bisection finds the λ at which the move leads to the level.

A standing loss is a discount: states and moves are divided by the share of the day's first energy
that is still there, and marginal costs are multiplied by it. A cost that is not convex is replaced
by its convex envelope, and a plan that then misses the true cost is marked as not optimal.
"""

from typing import NamedTuple

import numpy as np

from baselines.solvers.piecewise import Segments, shape_of
from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.problem import Stage, Value, clip, map_arrays

_BISECTIONS = 50
_ROUNDING = 1e-12
_CACHED_NUMBERS = 40_000
"""Rows are solved in blocks of so many steps in all, which stay in the processor's cache."""
_MANY_ROWS = 200
"""From here on, a loop over the steps is quicker than numpy's accumulation."""


class _Problem(NamedTuple):
    """In discounted states of charge. Arrays are [step, row], or [segment, step, row]."""

    least_move: FloatArray
    """At the lowest power, less the demand."""
    lowest: FloatArray
    highest: FloatArray
    width: FloatArray
    marginal_cost: FloatArray
    """At each segment's start."""
    charges: BoolArray
    """Whether the segment lies above zero power."""
    elasticity: FloatArray | None
    """Under price impact, the move for each unit by which λ exceeds the marginal cost."""

    def part(self, steps: slice, rows: slice | BoolArray | IntArray = slice(None)) -> "_Problem":
        return map_arrays(lambda values: values[..., steps, :][..., rows], self)


def plan(stages: Stage, initial_soc: Value) -> tuple[FloatArray, BoolArray]:
    """The actions for stages [step, ...], and whether they are optimal [...].

    They are not where the relaxed day gains by charging and discharging at once.
    """
    shape = shape_of(stages)
    problem, true_cost, discount = _discounted(stages, shape)
    start = np.broadcast_to(initial_soc, shape[1:]).ravel()
    solve = _take_prices if problem.elasticity is None else _move_prices
    moves = np.empty(problem.lowest.shape)
    for rows in _blocks(problem):
        moves[:, rows] = solve(problem.part(slice(None), rows), start[rows])

    is_optimal = _pays_true_cost(problem, true_cost, moves).all(axis=0)
    change = (moves * discount).reshape(shape) + stages.dynamics.drain
    return stages.dynamics.action_for(change), np.reshape(is_optimal, shape[1:])


def first_action(stages: Stage, soc: FloatArray) -> tuple[FloatArray, BoolArray]:
    """[row] The first action for the day's last stages [step, row], and whether it is sound.

    It is not where it gains by charging and discharging at once.
    """
    problem, true_cost, discount = _discounted(stages, shape_of(stages))
    reached = np.empty(len(soc))
    for rows in _blocks(problem):
        block = problem.part(slice(None), rows)
        if block.elasticity is None:
            reached[rows] = _next_state(block, soc[rows])
        else:
            low, high = _consistent_states(block, soc[rows], _bracket(block, soc[rows]))
            reached[rows] = _nearest_to_rest(block, soc[rows], low, high)
    dynamics = stages.select(0).dynamics
    action = dynamics.action_for(reached * discount[0] - dynamics.idle(soc))
    first = problem.part(slice(1))
    return action, _pays_true_cost(first, true_cost[:, :1], (reached - soc)[None])[0]


def _pays_true_cost(problem: _Problem, true_cost: FloatArray, moves: FloatArray) -> BoolArray:
    """[step, row] Whether the convex envelope touches the true cost at these moves."""
    excess = true_cost - problem.marginal_cost
    if not excess.any():
        return np.ones(moves.shape, bool)
    if problem.elasticity is not None:
        return np.abs(excess).max(axis=0) == 0
    segment_start = problem.least_move + problem.width.cumsum(axis=0) - problem.width
    used = clip(moves - segment_start, 0.0, problem.width)
    return (used * excess).sum(axis=0) <= 1e-9 * np.abs(true_cost * problem.width).sum(axis=0)


def _discounted(stages: Stage, shape: tuple[int, ...]) -> tuple[_Problem, FloatArray, FloatArray]:
    """The convex problem, the true marginal costs, and the discount [step, row or 1]."""
    dynamics, bounds, cost = stages
    if cost.curve is not None:
        raise ValueError("Base-stock levels need a convex cost, which a price curve need not be.")

    def table(values: Value) -> FloatArray:
        return np.broadcast_to(values, shape).reshape(shape[0], -1)

    def by_segment(values: list[Value]) -> Array:
        return np.stack([table(each) for each in values])

    segments = Segments.of(stages, split_at_zero=True)
    starts = segments.action[:-1]
    marginal_cost = by_segment(segments.marginal_cost)
    elasticity = None
    if cost.impact is not None:
        gain = by_segment(segments.gain)
        curvature = 2 * table(cost.impact).clip(1e-100)
        marginal_cost += curvature * by_segment(starts) / gain
        elasticity = gain**2 / curvature
    widths = [stop - start for start, stop in zip(segments.move, segments.move[1:], strict=False)]
    states = [segments.move[0] - dynamics.drain, bounds.soc_min, bounds.soc_max]
    in_states = (*map(table, states), by_segment(widths))

    discount = np.ones((shape[0], 1))
    if np.any(dynamics.retention != 1):
        discount = table(dynamics.retention).cumprod(axis=0)
        in_states = tuple(each / discount for each in in_states)
        marginal_cost *= discount
        elasticity = None if elasticity is None else elasticity / discount**2
    least_move, lowest, highest, width = in_states
    convex_cost = _convex_envelope(marginal_cost, width)
    charges = by_segment([np.greater_equal(each, 0) for each in starts])
    problem = _Problem(least_move, lowest, highest, width, convex_cost, charges, elasticity)
    return problem, marginal_cost, discount


def _convex_envelope(marginal_cost: FloatArray, width: FloatArray) -> FloatArray:
    """The marginal costs of the envelope, by the max-min formula of isotonic regression.

    Where they already ascend, they are returned as they are.
    """
    count = len(width)
    descends = np.zeros(width.shape[1:], bool)
    for low in range(count):
        for high in range(low + 1, count):
            both_exist = (width[low] > 0) & (width[high] > 0)
            descends |= (marginal_cost[low] > marginal_cost[high]) & both_exist
    if not descends.any():
        return marginal_cost

    weight = width[:, descends] + 1e-200
    area = marginal_cost[:, descends] * weight
    envelope = np.full(area.shape, -np.inf)
    for first in range(count):
        mean_up_to = area[first:].cumsum(axis=0) / weight[first:].cumsum(axis=0)
        least_mean = np.minimum.accumulate(mean_up_to[::-1])[::-1]
        envelope[first:] = np.maximum(envelope[first:], least_mean)
    convex = marginal_cost.copy()
    convex[:, descends] = envelope
    return convex


def _blocks(problem: _Problem) -> list[slice]:
    steps, rows = problem.lowest.shape
    size = max(_CACHED_NUMBERS // steps, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


def _level(problem: _Problem, moves: FloatArray) -> FloatArray:
    """[row] The level after the first step, given the later steps' moves [step − 1, row]."""
    if moves.shape[1] >= _MANY_ROWS:
        level = problem.lowest[-1]
        for step in reversed(range(len(moves))):
            level = clip(level - moves[step], problem.lowest[step], problem.highest[step])
        return level
    # The same nested clips in closed form: each lower bound, as far as earlier upper ones allow.
    moved = np.zeros(problem.lowest.shape)
    np.cumsum(moves, axis=0, out=moved[1:])
    upper = np.minimum.accumulate(problem.highest - moved, axis=0)
    return np.minimum(problem.lowest - moved, upper).max(axis=0)


# A price taker.


def _take_prices(problem: _Problem, state: FloatArray) -> FloatArray:
    """The moves [step, row]."""
    states = [state]
    for step in range(len(problem.lowest)):
        states.append(_next_state(problem.part(slice(step, None)), states[-1]))
    return np.diff(states, axis=0)


def _next_state(problem: _Problem, state: FloatArray) -> FloatArray:
    """[row] After the first step."""
    later = problem.part(slice(1, None))
    segment_start = reached = state + problem.least_move[0]
    for width, marginal_cost, charges in zip(
        problem.width[:, 0], problem.marginal_cost[:, 0], problem.charges[:, 0], strict=True
    ):
        # In a tie the later step does the trade, so that the device makes no needless move.
        value = np.where(charges, np.nextafter(marginal_cost, np.inf), marginal_cost)
        moves = later.least_move
        for later_width, later_cost in zip(later.width, later.marginal_cost, strict=True):
            moves = moves + later_width * (later_cost < value)
        reached = reached + clip(_level(problem, moves) - segment_start, 0.0, width)
        segment_start = segment_start + width
    return clip(reached, problem.lowest[0], problem.highest[0])


# Under price impact.


def _move_prices(problem: _Problem, state: FloatArray) -> FloatArray:
    """The moves [step, row]. λ changes only where the range binds, so it is kept till then."""
    states = [state]
    bracket = _bracket(problem, state)
    for step in range(len(problem.lowest)):
        rest = problem.part(slice(step, None))
        state = states[-1]
        low, high = _consistent_states(rest, state, bracket)
        is_stale = low > high + _ROUNDING
        if is_stale.any():
            stale = rest.part(slice(None), is_stale)
            bracket[:, is_stale] = _bracket(stale, state[is_stale])
            found = _consistent_states(stale, state[is_stale], bracket[:, is_stale])
            low[is_stale], high[is_stale] = found
        states.append(_nearest_to_rest(rest, state, low, high))
    return np.diff(states, axis=0)


def _bracket(problem: _Problem, state: FloatArray) -> FloatArray:
    """[2, row] Values of λ just below and just above the first step's."""
    assert problem.elasticity is not None
    low = problem.marginal_cost.min(axis=(0, 1))
    high = (problem.marginal_cost + problem.width / problem.elasticity).max(axis=(0, 1))
    width = (high - low) * 1.02 + 1e-9 * np.abs(low) + 1e-50
    low = (low + high - width) / 2
    for _ in range(_BISECTIONS):
        width = width / 2
        reached, level = _reached_and_level(problem, state, low + width)
        low = low + width * (reached < level)
    return np.stack([low, low + width])


def _consistent_states(
    problem: _Problem, state: FloatArray, bracket: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The range of next states that are both a move and a level of some λ in the bracket."""
    least_reached, highest_level = _reached_and_level(problem, state, bracket[0])
    most_reached, lowest_level = _reached_and_level(problem, state, bracket[1])
    return np.maximum(least_reached, lowest_level), np.minimum(most_reached, highest_level)


def _reached_and_level(
    problem: _Problem, state: FloatArray, value: FloatArray
) -> tuple[FloatArray, FloatArray]:
    assert problem.elasticity is not None
    used = value - problem.marginal_cost
    used *= problem.elasticity
    np.minimum(used, problem.width, out=used)
    moves = problem.least_move + np.maximum(used, 0.0, out=used).sum(axis=0)
    return state + moves[0], _level(problem, moves[1:])


def _nearest_to_rest(
    problem: _Problem, state: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """The next state: as near to the range as the power allows, with no needless move."""
    least = state + problem.least_move[0]
    reached = clip(clip(state, low, high), least, least + problem.width[:, 0].sum(axis=0))
    return clip(reached, problem.lowest[0], problem.highest[0])
