"""The dual bound's inner problem: perfect foresight, less a penalty on each state of charge.

    max over plans  Σ_t  profit_t(a_t) − penalty_t(s_t)

The penalties are linear between the grid's states, and need not be convex, so this is solved by the
backward recursion. Where a step's true value bends between grid states, interpolation may fall
short of it. So each step lifts its values by what the lines between them miss, and the result is
never below the true optimum, for any piecewise-linear stage cost. The excess shrinks with the
cells, which are therefore cut finer. On an exact grid nothing is missed.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from baselines.solvers.piecewise import Segments, locate, value_at
from baselines.solvers.state_grid import Grid
from baselines.solvers.value_iteration import Recursion, value_by_sliding
from plmp_gym.arrays import FloatArray
from plmp_gym.problem import Stage, Value


def penalised_optimum(
    grid: Grid, stages: Stage, penalties: Sequence[FloatArray], initial_soc: float, parts: int = 4
) -> FloatArray:
    """[row] The inner problem's optimum, or a little more.

    Args:
        grid: Across the feasible range of the rows' one day.
        stages: [step, row]
        penalties: [step][grid state, row] On the state before each step.
        initial_soc: The state at the day's start.
        parts: Into so many each cell is cut, unless the grid is exact.
    """
    if not stages.cost.is_piecewise_linear:
        raise ValueError("The dual bound holds only for a piecewise-linear stage cost.")
    by_step = [stages.select(step) for step in range(len(penalties))]
    later_steps = range(len(penalties) - 1, 0, -1)
    is_exact = all(_has_vertices_on_grid(grid, step, by_step[step]) for step in later_steps)
    fine = grid if is_exact else [_refined(states, parts) for states in grid]
    recursion = Recursion(fine)

    def penalty(step: int, soc: FloatArray) -> FloatArray:
        return value_at(penalties[step], locate(soc, grid[step]))

    after = np.zeros((1, stages.cost.price.shape[1]))
    for step in later_steps:
        value = recursion.backup(step, after, by_step[step])
        if not is_exact:
            value += _shortfall(fine, step, by_step[step], value, after)
        after = value - penalty(step, fine[step][:, None])
    start = np.array([[initial_soc]])
    return (value_by_sliding(by_step[0], start, fine[1], after) - penalty(0, start))[0]


def penalty_along(grid: Grid, penalties: Sequence[FloatArray], soc: FloatArray) -> FloatArray:
    """[row] The day's penalty, for the states of charge [step, row] before each step."""
    row = np.arange(soc.shape[1])
    total = np.zeros(len(row))
    for step, penalty in enumerate(penalties):
        total += value_at(penalty, locate(soc[step], grid[step]), row)
    return total


def _refined(states: FloatArray, parts: int) -> FloatArray:
    positions = np.arange(parts * (len(states) - 1) + 1) / parts
    return np.interp(positions, np.arange(len(states)), states)


def _vertices(grid: Grid, step: int, stage: Stage) -> Iterator[tuple[Value, FloatArray]]:
    """Each breakpoint of the cost, and the states [state, row or 1] that it takes to the next grid.

    The step's true value is the maximum of some piecewise-linear functions, one for each candidate
    action. Their vertices lie at these states.
    """
    for action in Segments.of(stage).action:
        yield action, stage.dynamics.state_before(grid[step + 1][:, None], action)


def _has_vertices_on_grid(grid: Grid, step: int, stage: Stage) -> bool:
    positions = (locate(soc, grid[step]) for _, soc in _vertices(grid, step, stage))
    return all(np.abs(each - each.round()).max() < 1e-9 for each in positions)


def _shortfall(
    grid: Grid, step: int, stage: Stage, value: FloatArray, after: FloatArray
) -> FloatArray:
    """[state, row] What lifts the lines between the values onto or above every vertex."""
    rows = after.shape[1]
    lowest, highest = grid[step][[0, -1]]
    by_cell = np.zeros((len(value) + 1, rows))
    for action, soc in _vertices(grid, step, stage):
        position = locate(soc, grid[step])
        missed = after + stage.cost.profit(action) - value_at(value, position)
        missed *= (soc > lowest) & (soc < highest)
        cell = (position.astype(np.intp) + 1) * rows + np.arange(rows)
        np.maximum.at(by_cell.ravel(), cell.ravel(), missed.ravel())
    return np.maximum(by_cell[:-1], by_cell[1:])
