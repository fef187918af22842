"""The fast clearing's parts against brute force, and the whole where costs tie."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import PLMPError, clear
from plmp_gym.market.solver import interior_point, newton
from plmp_gym.market.solver.cones import Columns, ConePrograms, Point
from plmp_gym.market.solver.dual import Dual
from plmp_gym.market.solver.triangle import best_point, triangles
from tests.feeders import hard_case
from tests.market.test_prices import assert_same_market


def random_cones(seed, steps=20, rows=3, vectors=4, scalars=2, terms=3):
    """About half of these steps are infeasible."""
    rng = np.random.default_rng(seed)
    ends = [[-1], [0.01], [0.01], [-1], [0]], [[1], [1], [1], [0], [1]]
    table = rng.uniform(*np.array(ends)[..., None], (5, steps, vectors + scalars))
    columns = Columns(table[0], table[1:3], table[3], table[4])
    constant = rng.normal(size=(steps, rows, terms)) / 2
    slopes = rng.normal(size=(steps, rows, vectors)), rng.normal(size=(steps, rows, terms, scalars))
    gamma = np.full((steps, rows), 1.6) * (np.arange(rows) > 0)
    cones = ConePrograms(
        constant, slopes[0] / 2, slopes[1] / 5, gamma, columns, 1.6, np.ones(2), 1.0
    )
    return cones, Point(np.zeros((steps, vectors, terms)), np.zeros((steps, scalars)), 0 * constant)


def test_a_units_answer_is_the_best_point_of_its_triangle():
    rng = np.random.default_rng(0)
    mean, sigma = np.meshgrid(np.linspace(-1, 2, 601), np.linspace(0, 1, 201))
    inside = (mean - 1.5 * sigma >= -1 - 1e-12) & (mean + 1.5 * sigma <= 2 + 1e-12)
    points, shape = (
        np.array([mean[inside], sigma[inside]]),
        triangles(*np.array([[-1], [2], [1.5]])),
    )
    for _ in range(100):
        curvature, prices = rng.uniform(0.1, 2, (2, 1)), rng.uniform([[-4], [0]], 4)
        best = points[:, (curvature / 2 * points**2 - prices * points).sum(axis=0).argmin()]
        assert_allclose(np.ravel(best_point(shape, curvature, *prices)), best, atol=0.02)


def test_a_newton_step_is_exact_to_first_order():
    cones, start = random_cones(0)
    y = np.random.default_rng(1).normal(size=start.y.shape)
    dual, weight = Dual(cones, replace(start, y=y)), np.tile([0.1, 1.0], (len(y), 1))
    dual.evaluate(weight)
    before, damping = dual.residual, dual.largest_residual[:, None, None]
    change = dual.newton_direction(weight, np.ones(len(y)))
    dual.y += 1e-7 * change
    dual.evaluate(weight)
    assert_allclose((before - dual.residual) / 1e-7 + damping * change, before, atol=1e-5)


@pytest.mark.parametrize("full_steps", [newton.FULL_ITERATIONS, 0])
def test_newton_finds_clarabels_optimum_or_proves_that_there_is_none(full_steps, monkeypatch):
    monkeypatch.setattr(newton, "FULL_ITERATIONS", full_steps)
    cones, start = random_cones(2, steps=40)
    outcome = newton.maximise(cones, start)
    assert 5 <= outcome.solved.sum() <= 35
    for step, (solved, infeasible) in enumerate(
        zip(outcome.solved, outcome.infeasible, strict=True)
    ):
        expected = next(interior_point.candidates(cones.take([step])), None)
        assert (solved, infeasible) == (expected is not None, expected is None)
        if solved:
            assert_allclose(outcome.point.x[step], expected.x[0], atol=1e-4)
            assert_allclose(outcome.point.y[step], expected.y[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "seed",
    [2, 3, 4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, *range(5, 30)))],
)
def test_tied_costs_and_barely_feasible_limits_agree_with_the_literal_model(seed):
    case = hard_case(seed)
    market, reference = (clear(case, cache=False, method=each) for each in ("fast", "reference"))
    assert_allclose(market.cost, reference.cost, rtol=1e-6, atol=2e-4)
    # So near to infeasible, prices reach thousands.
    tolerance = 2e-3 + 1e-4 * np.abs(reference.active_price).max()
    if np.abs(market.active_price - reference.active_price).max() > tolerance:
        # Clarabel may stall short of the literal model's optimum. SCS gets there, in a minute.
        reference = clear(case, cache=False, method="reference", solver="scs")
    assert_allclose(market.active_price, reference.active_price, atol=tolerance)


@pytest.mark.parametrize("name", ["congested", "overvoltage"])
def test_clarabel_takes_over_where_newton_fails(name, reference_market, monkeypatch):
    def only_near_the_optimum(cones, start, **weight):
        return maximise(cones, start, **weight) if weight else newton.Outcome.unsolved(start)

    expected, maximise = reference_market(name), newton.maximise
    monkeypatch.setattr(newton, "maximise", only_near_the_optimum)
    assert_same_market(clear(expected.case, cache=False), expected)


@pytest.mark.parametrize("flat", [{}, {"quadratic": 0.0}, {"quadratic": 0.0, "variance": 0.0}])
@pytest.mark.parametrize("name", ["congested", "overvoltage"])
def test_clarabels_prices_stand_where_newton_cannot_sharpen_them(
    name, flat, reference_market, monkeypatch
):
    case = reference_market(name, step_minutes=240).case
    case = replace(case, slack=replace(case.slack, **flat))
    expected = clear(case, cache=False)
    monkeypatch.setattr(newton, "FULL_ITERATIONS", 0)
    monkeypatch.setattr(newton, "PROXIMAL_ITERATIONS", 0)
    market = clear(case, cache=False)
    assert_allclose(market.cost, expected.cost, rtol=1e-6, atol=1e-6)
    assert_allclose(market.active_price, expected.active_price, atol=2e-3)


def test_a_wrong_answer_from_the_solver_never_becomes_a_price(reference_market, monkeypatch):
    case, honest = reference_market("congested").case, interior_point.candidates
    monkeypatch.setattr(newton, "FULL_ITERATIONS", 0)
    monkeypatch.setattr(newton, "PROXIMAL_ITERATIONS", 0)
    monkeypatch.setattr(
        interior_point,
        "candidates",
        lambda cones: (replace(each, y=1.01 * each.y) for each in honest(cones)),
    )
    with pytest.raises(PLMPError, match="no optimum that passes the checks"):
        clear(case, cache=False)
