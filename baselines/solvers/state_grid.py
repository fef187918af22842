"""The energies at which one store's value functions are stored.

Where few states are exact, the grid is those:

- With continuous actions and a convex piecewise-linear cost, V is concave and piecewise linear. Its
  breakpoints are the states from which a breakpoint of the cost leads to one of the next step's.
- With discrete actions, only the states that can be reached matter.

Otherwise it is an even grid through the initial state, cut to each step's feasible range.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.store import Store, energy_before, transition

Grid = list[FloatArray]
"""[step + 1][state] Before each step and after the last, ascending across the feasible range."""

_SAME_STATE = 1e-10
"""As a share of the capacity."""
_GROWTH = 1.5
"""By this factor the cells grow, one after another, beyond the states that a day uses."""


class Resolution(NamedTuple):
    """How fine a grid is to be. Energies are in MWh."""

    cells: float
    """Of the even grid."""
    most_exact: int
    """The most states at a step for which the exact grid is taken."""
    span: float
    """The width of the range that a day is likely to use, across which the cells are even."""
    small_move: float
    """Under price impact, the least change of energy that is worth resolving."""


def state_grid(
    stores: Sequence[Store],
    capacity_mwh: float,
    rated_mw: float,
    initial: float,
    resolution: Resolution,
    *,
    discrete: bool,
) -> Grid:
    """The grid for stores [step] of floats."""
    first = stores[0]
    lowest = energy_before(first, first.energy_min, first.power_max)
    highest = energy_before(first, first.energy_max, first.power_min)
    later = [(store.energy_min, store.energy_max) for store in stores]
    ranges = np.array([(lowest, highest), *later]).clip(0, capacity_mwh)
    same = _SAME_STATE * capacity_mwh
    if discrete:
        exact = _reachable(stores, initial, rated_mw, resolution.most_exact, same)
    else:
        exact = _breakpoints(stores, ranges, resolution.most_exact, same)
    if exact is not None:
        return exact
    full_step = rated_mw * float(np.max([store.gain for store in stores]))
    states = initial + _even_offsets(ranges, initial, full_step, resolution)
    by_range = {
        (low, high): _distinct(states.clip(low, high), same)
        for low, high in set(map(tuple, ranges.tolist()))
    }
    return [by_range[low, high] for low, high in ranges.tolist()]


def _breakpoints(
    stores: Sequence[Store], ranges: FloatArray, most: int, same: float
) -> Grid | None:
    grid = [_distinct(ranges[-1], same)]
    for store, (low, high) in zip(stores[::-1], ranges[-2::-1], strict=True):
        if len(grid[-1]) > most:
            return None
        powers = np.array([[store.power_min], [0.0], [store.power_max]])
        sources = energy_before(store, grid[-1], powers)
        grid.append(_distinct(np.append(sources, [low, high]).clip(low, high), same))
    return grid[::-1]


def _reachable(
    stores: Sequence[Store], initial: float, rated_mw: float, most: int, same: float
) -> Grid | None:
    grid = [np.array([initial])]
    for store in stores:
        if len(grid[-1]) > most:
            return None
        reached, _ = transition(store, grid[-1], np.array([[0.0], [-rated_mw], [rated_mw]]))
        grid.append(_distinct(reached, same))
    return grid


def _even_offsets(
    ranges: FloatArray, initial: float, full_step: float, resolution: Resolution
) -> FloatArray:
    """The even grid's distances from the initial state. Rated power leads from state to state."""
    extent = max(float(np.ptp(np.append(ranges, initial))), 1e-9 * full_step)
    # A narrow range that moves through the day needs its cells across its own width.
    widest = float(np.clip(2 * np.ptp(ranges, axis=1).max(), 1e-3 * extent, extent))
    span = min(max(resolution.span, 1e-3 * widest), widest)
    spacing = span / resolution.cells
    if full_step > spacing:
        spacing = full_step / round(full_step / spacing)

    reach = extent if span == widest else span / 2
    even = spacing * np.arange(math.ceil(reach / spacing) + 1)
    growing = even[-1] + spacing * np.cumsum(_GROWTH ** np.arange(1, 40))

    # A large price mover stays close to where it began, so the cells shrink toward that state.
    shrinking = 3 * spacing * 0.7 ** np.arange(24)
    shrinking = shrinking[(shrinking > resolution.small_move) & (resolution.small_move < spacing)]
    one_side = np.concatenate([even, growing, shrinking])
    return np.concatenate([-one_side, one_side])


def _distinct(states: Any, same: float) -> FloatArray:
    ordered = np.sort(states, axis=None)
    return ordered[np.append(True, ordered[1:] - ordered[:-1] > same)]
