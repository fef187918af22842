"""Perfect foresight for one store, exact for any piecewise-linear cost and with no grid.

The value of the stored energy is then a polyline, which is carried backward step by step. Its time
is linear in the steps, also where losses at a negative price, or an export price above the import
price, make the cost concave. `program` is the general method, and the tests hold the two equal.
"""

from typing import Any

import numpy as np

from baselines.solvers.choice import Workspace, best_power, no_menu, value_before, workspace
from baselines.solvers.compiled import jitable, kernel
from baselines.solvers.polyline import cut, simplify, subtract, through
from baselines.solvers.stage import Record, uncontrolled_cost
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.store import transition

_MOST_POINTS = 2000
"""A polyline with more is coarsened, and the error is counted."""
_FEW_POINTS = 24
_TIE = 1e-11
_EXACT = 1e-13
_CLOSE = 1e-5
"""Tolerances of a value, as shares of its range: for a plan, and for the bound."""


@kernel
def plan(
    stages: Array, salvage: float, outcomes: Array, energy: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The best plans for stages [step], outcomes [row, step] and energies [row] at the start.

    Returns:
        The powers and the energies [row, step], and by how much [row] a better plan may exist.
    """
    rows, steps = outcomes.shape
    powers = np.empty((rows, steps))
    energies = np.empty((rows, steps))
    errors = np.zeros(rows)
    work = workspace(_MOST_POINTS)
    menu = no_menu()
    # The values after all steps, the last step's first.
    kept = np.empty((64 * steps + _MOST_POINTS, 2))
    ends = np.zeros(steps + 1, np.int64)
    for row in range(rows):
        count = _last(stages[-1], salvage, work.line)
        for step in range(steps - 1, -1, -1):
            ends[step] = ends[step + 1] + count
            if ends[step] > len(kept):
                kept = np.concatenate((kept, kept))
            through(work.line[:count, 0], work.line[:count, 1], kept[ends[step + 1] :])
            if step:
                outcome = outcomes[row, step]
                count = _earlier(stages[step], outcome, _range(stages[step - 1]), count, work)
                count, error = _shortened(work.line[:count], _EXACT)
                errors[row] += 2 * error
        now: Any = energy[row]
        for step in range(steps):
            after = kept[ends[step + 1] : ends[step]]
            asked = best_power(stages[step], outcomes[row, step], now, after, menu, _TIE, work)
            now, powers[row, step] = transition(stages[step], now, asked)
            energies[row, step] = now
    return powers, energies, errors


@kernel
def first_powers(
    stages: Array, salvage: float, later: Array, row: IntArray, now: Array, energy: FloatArray
) -> FloatArray:
    """[batch] The first power of the best plan, at outcomes and energies [batch].

    Each expects its `row` of the `later` outcomes [row, step − 1].
    """
    best = np.empty(len(now))
    work = workspace(_MOST_POINTS)
    menu = no_menu()
    count = 0
    for place in range(len(now)):
        if place == 0 or row[place] != row[place - 1]:
            count = _last(stages[-1], salvage, work.line)
            for step in range(len(stages) - 1, 0, -1):
                outcome = later[row[place], step - 1]
                count = _earlier(stages[step], outcome, _range(stages[step - 1]), count, work)
                count, _ = _shortened(work.line[:count], _EXACT)
        after = work.line[:count]
        best[place] = best_power(stages[0], now[place], energy[place], after, menu, _TIE, work)
    return best


@kernel
def penalised_optimum(
    stages: Array, outcomes: Array, energy: float, points: FloatArray, penalties: FloatArray
) -> FloatArray:
    """[row] The most that any plan makes of profit less penalties, or a hair more.

    A penalty is on the energy before its step, and linear between `points` [step, point], at which
    it is `penalties` [row, step, point].
    """
    rows, steps = outcomes.shape
    optimum = np.zeros(rows)
    work = workspace(_MOST_POINTS)
    penalty = work.scratch[0]
    net_value = work.scratch[1]
    for row in range(rows):
        count = _last(stages[-1], 0.0, work.line)
        for step in range(steps - 1, -1, -1):
            outcome = outcomes[row, step]
            least, most = _range(stages[step - 1]) if step else (energy, energy)
            count = _earlier(stages[step], outcome, (least, most), count, work)
            corners = through(points[step], penalties[row, step], penalty)
            count = subtract(work.line[:count], penalty[:corners], net_value)
            count = cut(net_value[:count], least, most, work.line)
            count, error = _shortened(work.line[:count], _CLOSE)
            optimum[row] += uncontrolled_cost(stages[step], outcome) + error
        optimum[row] += work.line[0, 1]
    return optimum


@kernel
def penalties_along(points: FloatArray, penalties: FloatArray, energy: FloatArray) -> FloatArray:
    """[row] The sum of the penalties on paths [row, step, device] of the energy after each step.

    `points` is [step, device, point], and `penalties` [row, step, device, point].
    """
    rows, steps, devices = energy.shape
    total = np.zeros(rows)
    for row in range(rows):
        for step in range(steps):
            for device in range(devices):
                xs = points[step, device]
                ys = penalties[row, step, device]
                before = min(max(energy[row, max(step - 1, 0), device], xs[0]), xs[-1])
                above = 0
                while xs[above] < before:
                    above += 1
                total[row] += ys[above]
                if above:
                    share = (xs[above] - before) / (xs[above] - xs[above - 1])
                    total[row] += share * (np.float64(ys[above - 1]) - ys[above])
    return total


@jitable
def _range(stage: Record) -> tuple[float, float]:
    return stage.energy_min, stage.energy_max


@jitable
def _last(stage: Record, salvage: float, line: FloatArray) -> int:
    """Write the value after the last step."""
    line[0, 0] = stage.energy_min
    line[1, 0] = stage.energy_max
    line[0, 1] = salvage * stage.energy_min
    line[1, 1] = salvage * stage.energy_max
    return 2 if stage.energy_max > stage.energy_min else 1


@jitable
def _earlier(
    stage: Record, outcome: Record, energies: tuple[float, float], count: int, work: Workspace
) -> int:
    """Turn the line of the value after a step into that before it, across a range of energies."""
    which, count = value_before(stage, outcome, work.line[:count], work)
    before = work.scratch[which][:count]
    for point in range(count):
        before[point, 0] = (before[point, 0] + stage.drain) / stage.retention
    return cut(before, energies[0], energies[1], work.line)


@jitable
def _shortened(line: FloatArray, tolerance: float) -> tuple[int, float]:
    """Drop the points that hardly matter. Return the count, and how far any value has moved."""
    count = len(line)
    if count <= _FEW_POINTS:
        return count, 0.0
    lowest = highest = line[0, 1]
    for point in range(count):
        lowest = min(lowest, line[point, 1])
        highest = max(highest, line[point, 1])
    allowed = tolerance * (highest - lowest) + 1e-15 * abs(highest) + 1e-300
    error = 0.0
    while not error or count > _MOST_POINTS:
        count = simplify(line[:count], allowed)
        error += allowed
        allowed *= 10
    return count, error
