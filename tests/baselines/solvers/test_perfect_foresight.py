"""The general program against brute force, and base-stock levels against it and against OSQP."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.solvers import base_stock, perfect_foresight
from tests.baselines.helpers import OSQP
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


@pytest.mark.parametrize("impact", [None, 0.5, 300], ids=str)
@pytest.mark.parametrize("kinks", [(), ("wear",), ("wear", "fee")], ids=str)
def test_base_stock_levels_solve_the_convex_program(impact, kinks):
    rng = np.random.default_rng(1)
    # Equal prices and steps without any impact are the ties that a bisection must survive.
    impacts = None if impact is None else impact * rng.integers(3, size=(STEPS, 5))
    stages, _ = random_stages(rng, IDEAL, 5, kinks, impact=impacts)
    _, bounds, cost = stages
    cost.price[:] = cost.price.round()
    actions, is_optimal = base_stock.plan(stages, 0.5)

    action = cp.Variable((STEPS, 5))
    soc = 0.5 + IDEAL.rise * cp.cumsum(action, axis=0)
    loss = cp.multiply(cost.price, action)
    for kink in cost.kinks:
        beyond = action - kink.at
        loss += cp.maximum(kink.above * beyond, -kink.below * beyond) - kink.cost(0.0)
    loss += 0 if impact is None else cp.multiply(impacts, action**2)
    limits = [action >= bounds.power_min, action <= bounds.power_max]
    limits += [soc >= bounds.soc_min, soc <= bounds.soc_max]
    cp.Problem(cp.Minimize(cp.sum(loss)), limits).solve(**OSQP)
    assert is_optimal.all()
    assert_allclose(profit_of(stages, actions), -loss.value.sum(axis=0), atol=1e-6)
    assert_allclose(base_stock.first_action(stages, np.full(5, 0.5))[0], actions[0], atol=1e-9)


@pytest.mark.parametrize(
    ("dynamics", "kinks"),
    [(LOSSY, ()), (LEAKY, ("fee",)), (IDEAL, ("wear", "fee", "concave"))],
    ids=["losses", "leak and fee", "concave kink"],
)
def test_where_the_cost_is_not_convex_the_plan_is_the_best_or_is_known_not_to_be(dynamics, kinks):
    stages, _ = random_stages(np.random.default_rng(2), dynamics, 8, kinks)
    actions, is_optimal = base_stock.plan(stages, 0.5)
    rows = [row_of(stages, row) for row in range(8)]
    general = np.stack([perfect_foresight.plan_by_milp(row, 0.5) for row in rows], axis=1)
    best = profit_of(stages, general)
    assert 0 < is_optimal.sum() < 8
    assert_allclose(profit_of(stages, actions)[is_optimal], best[is_optimal], atol=1e-7)
    assert_allclose(profit_of(stages, perfect_foresight.plan(stages, 0.5)), best, atol=1e-7)
    brute = np.array([brute_force(row, 301) for row in rows])
    assert (brute <= best + 1e-7).all()
    assert (brute > best - 0.1).all()


def test_many_rows_get_the_plans_of_few():
    stages, _ = random_stages(np.random.default_rng(3), LEAKY, 250, ("wear", "fee"))
    few = stages.select(np.s_[:, :9])
    assert_allclose(base_stock.plan(stages, 0.5)[0][:, :9], base_stock.plan(few, 0.5)[0], atol=1e-9)
