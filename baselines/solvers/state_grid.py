"""The states of charge at which one day's value functions are stored.

Where few states are exact, the grid is those:

- With continuous actions and a convex piecewise-linear cost, V is concave and piecewise linear. Its
  breakpoints are the states from which a breakpoint of the cost leads to one of the next step's.
- With discrete actions, only the states that can be reached matter.

Otherwise it is an even grid through the initial state, cut to each step's feasible range.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.solvers.piecewise import bends
from plmp_gym.arrays import FloatArray
from plmp_gym.problem import Stage, clip, transition

Grid = list[FloatArray]
"""[step + 1][state] Before each step and after the last, ascending across the feasible range."""

_SAME_STATE = 1e-10
_GROWTH = 1.5
"""By this factor the cells grow, one after another, beyond the states that a day uses."""


class Resolution(NamedTuple):
    """How fine a grid is to be."""

    cells: float
    """Of the even grid. A day of over 24 steps has more, since each step adds its error."""
    most_exact: int = 0
    """The most states at a step for which the exact grid is taken."""
    span: float = 1.0
    """The width of the range that a day is likely to use, across which the cells are even."""
    small_action: float = 1.0
    """Under price impact, the least share of rated power that is worth resolving."""


def state_grid(
    stages: Sequence[Stage], initial_soc: float, resolution: Resolution, *, discrete: bool
) -> Grid:
    """The grid for a day's stages [step], whose data are floats."""
    ranges = _feasible_ranges(stages)
    if discrete:
        exact = _reachable(stages, initial_soc, resolution.most_exact)
    else:
        exact = _breakpoints(stages, ranges, resolution.most_exact)
    if exact is not None:
        return exact
    rise = max(stage.dynamics.rise for stage in stages)
    states = initial_soc + _even_offsets(ranges, rise, resolution)
    return [_distinct(states.clip(low, high)) for low, high in ranges]


def _feasible_ranges(stages: Sequence[Stage]) -> FloatArray:
    """[step + 1, (lowest, highest)] Before each step, and after the last."""
    dynamics, bounds, _ = stages[0]
    lowest = dynamics.state_before(bounds.soc_min, bounds.power_max)
    highest = dynamics.state_before(bounds.soc_max, bounds.power_min)
    later = [(stage.bounds.soc_min, stage.bounds.soc_max) for stage in stages]
    return np.array([(lowest, highest), *later]).clip(0, 1)


def _breakpoints(stages: Sequence[Stage], ranges: FloatArray, most: int) -> Grid | None:
    grid = [ranges[-1, :1]]
    for stage, (low, high) in zip(stages[::-1], ranges[-2::-1], strict=True):
        least, greatest = stage.bounds[:2]
        inner = [clip(at, least, greatest) for at in bends(stage, always_zero=True)]
        actions = np.array([least, *inner, greatest])
        sources = stage.dynamics.state_before(grid[-1], actions[:, None])
        grid.append(_distinct(np.append(sources, [low, high]).clip(low, high)))
        if len(grid[-1]) > most:
            return None
    return grid[::-1]


def _reachable(stages: Sequence[Stage], initial_soc: float, most: int) -> Grid | None:
    actions = np.array([[0.0], [-1.0], [1.0]])
    grid = [np.array([initial_soc])]
    for dynamics, bounds, _ in stages:
        reached, _ = transition(dynamics, bounds, grid[-1], actions)
        grid.append(_distinct(reached))
        if len(grid[-1]) > most:
            return None
    return grid


def _even_offsets(ranges: FloatArray, rise: float, resolution: Resolution) -> FloatArray:
    """The even grid's distances from the initial state. Rated power leads from state to state."""
    extent = max(float(np.ptp(ranges)), 1e-9)
    # A narrow range that moves through the day needs its cells across its own width.
    widest = float(np.clip(2 * np.ptp(ranges, axis=1).max(), 1e-3 * extent, extent))
    span = min(max(resolution.span, 1e-3 * widest), widest)
    steps = len(ranges) - 1
    spacing = span / resolution.cells / math.sqrt(max(steps / 24, 1))
    if rise > spacing:
        spacing = rise / round(rise / spacing)

    reach = extent if span == widest else span / 2
    even = spacing * np.arange(math.ceil(reach / spacing) + 1)
    growing = even[-1] + spacing * np.cumsum(_GROWTH ** np.arange(1, 40))

    # A large price mover stays close to where it began, so the cells shrink toward that state.
    smallest_move = resolution.small_action * rise
    shrinking = 3 * spacing * 0.7 ** np.arange(24)
    shrinking = shrinking[(shrinking > smallest_move) & (smallest_move < spacing)]
    one_side = np.concatenate([even, growing, shrinking])
    return np.concatenate([-one_side, one_side])


def _distinct(states: FloatArray) -> FloatArray:
    ordered = np.sort(states, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > _SAME_STATE]
