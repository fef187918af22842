"""Piecewise-linear functions: a stage cost's segments, and value functions on a state grid.

A value function is an array [grid state, ...], and is linear between the grid's states. A
*position* counts those states: 2.25 is a quarter of the way from the third to the fourth.
"""

from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.problem import Stage, Value, clip, map_arrays


class Segments(NamedTuple):
    """A stage's cost as a function of the *move*, which is what the action adds to the state.

    Without price impact it is linear between neighbouring breakpoints. It is convex if the
    marginal costs ascend, which losses at a negative price prevent.
    """

    action: list[Value]
    """[segment + 1] The breakpoints, ascending from the lowest power to the highest."""
    move: list[Value]
    """[segment + 1] Their moves."""
    marginal_cost: list[Value]
    """[segment] The cost of a unit of the state of charge, apart from any price impact."""
    gain: list[Value]
    """[segment] The move for each unit of action."""

    @classmethod
    def of(cls, stage: Stage, *, split_at_zero: bool = False) -> "Segments":
        """With `split_at_zero`, zero power is a breakpoint also where the cost is straight."""
        dynamics, bounds, cost = stage
        inner = [
            clip(at, bounds.power_min, bounds.power_max)
            for at in bends(stage, always_zero=split_at_zero)
        ]
        if len(inner) > 1:
            inner = list(np.sort(np.broadcast_arrays(*inner), axis=0))

        action = [bounds.power_min]
        marginal_cost = []
        gain: list[Value] = []
        for end in (*inner, bounds.power_max):
            is_empty = not np.any(end > action[-1])
            is_the_only_one = not gain and end is bounds.power_max
            if is_empty and not is_the_only_one:
                continue
            middle = (action[-1] + end) / 2
            slope = cost.price
            for kink in cost.kinks:
                slope = slope + np.where(middle > kink.at, kink.above, -kink.below)
            action.append(end)
            gain.append(np.where(middle > 0, dynamics.rise, dynamics.fall))
            marginal_cost.append(slope / gain[-1])
        return cls(action, [dynamics.change(each) for each in action], marginal_cost, gain)


def bends(stage: Stage, *, always_zero: bool = False) -> list[Value]:
    """The actions at which the cost or the dynamics bend, with 0 first if it is one."""
    kinks = [kink.at for kink in stage.cost.kinks]
    elsewhere = [at for at in kinks if np.any(at)]
    has_losses = np.any(stage.dynamics.rise != stage.dynamics.fall)
    bends_at_zero = always_zero or has_losses or len(elsewhere) < len(kinks)
    return [0.0, *elsewhere] if bends_at_zero else elsewhere


def shape_of(stage: Stage) -> tuple[int, ...]:
    """The shape to which all of the stage's arrays broadcast."""
    shapes: list[tuple[int, ...]] = []
    data = stage._replace(cost=stage.cost._replace(curve=None))
    map_arrays(lambda values: shapes.append(values.shape), data)
    return np.broadcast_shapes(*shapes)


def locate(soc: Value, grid: FloatArray) -> FloatArray:
    """The positions of states of charge. Those outside the grid are at its nearer end."""
    return np.asarray(np.interp(soc, grid, np.arange(len(grid))))


def value_at(values: FloatArray, position: FloatArray, row: IntArray | None = None) -> FloatArray:
    """Each function at its positions [point, ...], or for each the `row` of values [state, row]."""
    below = position.astype(np.intp)
    weight = position - below
    low = _pick(values, below, row)
    if not weight.any():
        return low
    return low + weight * (_pick(values, below + (weight > 0), row) - low)


def sliding_maximum(values: FloatArray, start: FloatArray, stop: FloatArray) -> FloatArray:
    """Each function's maximum over the grid states in (start, stop], or −∞ if there is none.

    The positions are [point, ...]. Two overlapping runs of 2^k states cover any window, and the
    maxima of all such runs are tabulated by doubling (a sparse table).
    """
    first = start.astype(np.intp)
    last = stop.astype(np.intp)
    count = last - first
    states = len(values)

    # Table k holds the maximum of the 2^(k−1) states after each state, and table 0 that of none.
    runs = np.empty((max(int(count.max()), 1).bit_length() + 1, *values.shape))
    runs[0] = -np.inf
    runs[1, :-1] = values[1:]
    for k in range(2, len(runs)):
        half = 2 ** (k - 2)
        starts = states - 2 * half
        np.maximum(runs[k - 1, :starts], runs[k - 1, half : half + starts], out=runs[k, :starts])

    table_for_count = np.frexp(np.arange(states))[1].astype(np.intp)
    offset = table_for_count * states
    run_length = 2**table_for_count // 2
    runs = runs.reshape(-1, *values.shape[1:])
    left = _pick(runs, offset.take(count) + first)
    right = _pick(runs, (offset - run_length).take(count) + last)
    return np.maximum(left, right)


def _pick(values: FloatArray, state: IntArray, row: IntArray | None = None) -> FloatArray:
    if row is None:
        if state.size == len(state):
            return values[state.ravel()]
        row = np.arange(values[0].size).reshape(values.shape[1:])
    return values.take(state * values[0].size + row)
