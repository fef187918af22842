"""The recursion's methods against each other and against perfect foresight; the dual bound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.solvers import base_stock
from baselines.solvers.dual_bound import penalised_optimum
from baselines.solvers.piecewise import sliding_maximum
from baselines.solvers.price_curves import Curve, action_grid, with_curve
from baselines.solvers.state_grid import Resolution, state_grid
from baselines.solvers.value_iteration import Recursion
from plmp_gym.problem import Bounds, Dynamics, Kink, Stage, StageCost, feasible_range, unstack
from tests.baselines.solvers.stages import (
    IDEAL,
    LEAKY,
    LOSSY,
    STEPS,
    brute_force,
    profit_of,
    random_stages,
    row_of,
)

COSTS = [
    (IDEAL, ()),
    (IDEAL, ("wear",)),
    (LOSSY, ()),
    (LEAKY, ("wear", "fee")),
    (IDEAL, ("fee", "concave")),
]


def by_candidates(recursion, step, stage, after):
    """V [state, row] by the general method, which a policy uses."""
    row = np.arange(after.shape[1])
    values = []
    for soc in recursion.grid[step]:
        decision = step, np.full(len(row), soc), stage, after, row
        values.append(recursion.action_values(*decision, recursion.best_action(*decision)[None])[0])
    return np.array(values)


def at_rated_power(dynamics, price, resolution, kinks=()):
    edges = np.array([[0.0] * (STEPS - 1) + [0.5], [1.0] * (STEPS - 1) + [0.5]])
    ranges = feasible_range(dynamics, Bounds(-1.0, 1.0, *edges))
    day = Stage(dynamics, Bounds(-1.0, 1.0, *ranges), StageCost(0.0, kinks))
    grid = state_grid(unstack(day, STEPS), 0.5, resolution, discrete=False)
    stages = day.select(np.s_[:, None])
    return stages._replace(cost=StageCost(price, kinks)), grid


def test_the_sliding_maximum_is_that_of_the_states_in_the_window():
    rng = np.random.default_rng(0)
    values, (start, stop) = rng.normal(size=(19, 4)), np.sort(rng.uniform(0, 18, (2, 60, 4)), 0)
    start[:20], stop[10:30] = np.floor(start[:20]), np.ceil(stop[10:30])
    stop[-5:] = start[-5:]
    for (point, row), found in np.ndenumerate(sliding_maximum(values, start, stop)):
        inside = (np.arange(19) > start[point, row]) & (np.arange(19) <= stop[point, row])
        assert found == values[inside, row].max(initial=-np.inf)


@pytest.mark.parametrize("is_concave", [False, True])
@pytest.mark.parametrize(("dynamics", "kinks"), COSTS)
def test_the_faster_methods_give_the_general_ones_values(dynamics, kinks, is_concave):
    rng = np.random.default_rng(7)
    stages, grid = random_stages(rng, dynamics, 9, kinks, cells=24)
    if is_concave:
        stages.cost.price[:] += 4
    recursion = Recursion(grid)
    for step in range(STEPS):
        after = rng.normal(size=(len(grid[step + 1]), 9))
        if is_concave:
            after = (
                rng.normal(11, 3, 9) * grid[step + 1][:, None] - 5 * grid[step + 1][:, None] ** 2
            )
        stage = stages.select(step)
        expected = by_candidates(recursion, step, stage, after)
        assert_allclose(recursion.backup(step, after, stage), expected, atol=1e-9)


def test_the_sweep_over_a_curve_is_just_below_the_general_method():
    rng = np.random.default_rng(8)
    price, edge = rng.normal(size=6), rng.uniform(-1, 1, 6)

    def price_at(row, action):
        return price[row] + action + 3 * np.sign(edge[row]) * (action / edge[row] > 1)

    stages, grid = at_rated_power(IDEAL, np.zeros((STEPS, 6)), Resolution(64))
    stage = with_curve(stages.select(2), Curve.trace(action_grid(1), price_at, 6, 0.1))
    after = -4 * (grid[3][:, None] - rng.random(6)) ** 2
    recursion = Recursion(grid)
    gap = by_candidates(recursion, 2, stage, after) - recursion.backup(2, after, stage)
    assert gap.min() > -1e-9
    assert gap.max() < 0.005


def test_under_price_impact_values_keep_to_the_envelope():
    rng, impact = np.random.default_rng(5), np.full((STEPS, 1), 0.5)
    stages, grid = random_stages(rng, IDEAL, 6, ("wear",), cells=128, impact=impact)
    start = Recursion(grid).values(stages.select(np.s_[:, None]))[0]
    exact = profit_of(stages, base_stock.plan(stages, 0.5)[0])
    assert_allclose([np.interp(0.5, grid[0], row) for row in start.T], exact, atol=5e-3)


@pytest.mark.parametrize(("dynamics", "kinks"), COSTS)
def test_the_inner_problem_is_never_below_a_plan_between_its_states(dynamics, kinks):
    rng = np.random.default_rng(3)
    stages, grid = random_stages(rng, dynamics, 12, kinks, parts=40)
    penalties = [0.3 * rng.normal(size=(len(each), 12)) for each in grid[:-1]]
    brute = [
        brute_force(row_of(stages, row), 201, [each[:, row] for each in penalties], grid)
        for row in range(12)
    ]
    gap = penalised_optimum(grid, stages, penalties, 0.5) - brute
    assert gap.min() > -1e-9
    assert gap.mean() < 0.3


def test_on_an_exact_grid_the_inner_problem_is_solved_exactly():
    rng, dynamics = np.random.default_rng(4), Dynamics.create(1.0, 0.0, 0.25, 0.25)
    price = rng.normal(size=(STEPS, 6))
    stages, grid = at_rated_power(dynamics, price, Resolution(7, 64), (Kink(0.0, 0.2, 0.2),))
    penalties = [rng.normal(size=(len(each), 6)) for each in grid[:-1]]
    for row, found in enumerate(penalised_optimum(grid, stages, penalties, 0.5)):
        own = [each[:, row] for each in penalties]
        assert found == pytest.approx(brute_force(row_of(stages, row), 41, own, grid))
