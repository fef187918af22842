"""The fast clearing against stored prices, the literal model and finite differences."""

import json
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from plmp_gym import InfeasibleError, PLMPError, PLMPWarning, clear
from plmp_gym.case.weights import Weights
from plmp_gym.market.solver import fast
from tests import DATA
from tests.feeders import random_case

REFERENCE = ["plain", "congested", "overvoltage"]


def outcome(case, **arguments):
    try:
        return clear(case, cache=False, **arguments)
    except InfeasibleError:
        return None


def with_extra_demand(case, node, k, p_mw, q_mvar):
    demand, at = case.demand, np.eye(len(case.feeder))[[node]]
    weights = demand.weights.to_dense()
    shape = np.zeros_like(weights[:, :, :1])
    shape[..., k] = 1
    extended = replace(
        demand,
        names=(*demand.names, "extra"),
        p_mw=np.vstack([demand.p_mw, p_mw * at]),
        q_mvar=np.vstack([demand.q_mvar, q_mvar * at]),
        weights=Weights.from_dense(np.concatenate([weights, shape], axis=2)),
    )
    return replace(case, demand=extended)


def assert_same_market(market, reference):
    assert_allclose(market.cost, reference.cost, rtol=1e-6, atol=1e-6)
    for name in "active_price", "reactive_price":
        assert_allclose(getattr(market, name), getattr(reference, name), atol=2e-3)
    for name in "active_dispatch", "reactive_dispatch", "squared_voltage":
        assert_allclose(market.coefficients(name), reference.coefficients(name), atol=2e-3)


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize(
    "arguments", [{}, {"method": "reference"}, {"method": "reference", "solver": "scs"}], ids=str
)
def test_reference_cases_match_their_stored_prices(name, arguments, reference_market):
    expected = json.loads((DATA / "reference" / name / "expected.json").read_text())
    market = clear(reference_market(name).case, cache=False, **arguments)
    columns = np.searchsorted(market.buses, expected["buses"])
    assert_allclose(market.active_price[:, :, columns], expected["active_price"], atol=2e-3)
    assert_allclose(market.reactive_price[:, :, columns], expected["reactive_price"], atol=2e-3)
    assert_allclose(sum(market.price_parts().values()), market.active_price, atol=2e-3)


@pytest.mark.parametrize(
    "seed", [*range(14), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(14, 200))]
)
def test_fast_and_literal_models_agree_on_random_feeders(seed):
    case = random_case(seed)
    market, reference = outcome(case), outcome(case, method="reference")
    assert (market is None) == (reference is None)
    if market is not None:
        assert_same_market(market, reference)


def test_the_random_feeders_are_a_hard_test():
    markets = [outcome(random_case(seed)) for seed in range(24)]
    binding = [market.binding() for market in markets if market is not None]
    assert 2 <= markets.count(None) <= 10
    assert set().union(*(table["kind"] for table in binding)) == {"voltage", "flow", "generator"}
    assert max(table.groupby("step").size().max() for table in binding if len(table)) >= 4


@pytest.mark.parametrize("seed", range(20))
def test_prices_are_slopes_of_the_cost(seed):
    """A valid price lies between the slopes to the left and to the right, even at a kink."""
    cases = (random_case(100 * seed + attempt) for attempt in range(100))
    market = next(filter(None, map(outcome, cases)))
    case, rng, change = market.case, np.random.default_rng(seed), 1e-5
    for k in 0, 1, len(case.germ.terms) - 1:
        node = rng.integers(len(case.feeder))
        for prices, direction in (market.active_price, (1, 0)), (market.reactive_price, (0, 1)):
            less, more = (
                outcome(with_extra_demand(case, node, k, *np.multiply(sign * change, direction)))
                for sign in (-1, 1)
            )
            left, right = (market.cost - less.cost) / change, (more.cost - market.cost) / change
            assert (left - 1e-3 <= prices[:, :, node, k]).all()
            assert (prices[:, :, node, k] <= right + 1e-3).all()
            assert np.median(right - left) < 0.5


def test_with_nothing_binding_the_price_is_the_slacks_marginal_cost(reference_market):
    market = reference_market("plain")
    imported = market.coefficients("slack_import") / 10
    expected = 2 * 200 * imported
    expected[..., 0] = 50 + 2 * 15 * imported[..., 0]
    assert_allclose(market.active_price, np.broadcast_to(expected, market.active_price.shape))
    assert market.binding().empty


def test_reactive_power_is_used_only_as_far_as_a_limit_needs_it(reference_market):
    market = reference_market("overvoltage")
    reactive = market.coefficients("reactive_dispatch", day=0)[:, 0]
    at_limit = np.isin(np.arange(24), market.binding().query("kind == 'voltage'")["step"])
    assert 0 < at_limit.sum() < 24
    assert_allclose(reactive[~at_limit], 0, atol=1e-9)
    assert (reactive[at_limit, 0] < 0).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"p_mw": (1.0, 1.0)},
        {"p_mw": (0.0, 1e6)},
        {"q_mvar": (0.1, 0.1)},
        {"quadratic": 0.0, "variance": 0.0},
        {"linear": 0.0, "quadratic": 0.0, "variance": 0.0, "q_mvar": (-1.0, 1.0)},
        {"bus": 3},
    ],
    ids=str,
)
def test_unusual_generators_agree_with_the_literal_model(changes, reference_market):
    case = reference_market("congested", step_minutes=240).case
    twin = replace(case.generators[0], **changes)
    case = replace(case, generators=(case.generators[0], twin, twin))
    assert_same_market(outcome(case), outcome(case, method="reference"))


def test_the_tie_break_leaves_prices_alone_beside_a_spike_and_a_tiny_load(reference_market):
    """A generator with a linear cost fills its line, so it sets the price behind that line."""
    case = reference_market("congested").case
    cheap = replace(
        case.generators[0], linear=5, quadratic=0, variance=0, p_mw=(0, 8), q_mvar=(-9, 9)
    )
    case = replace(
        case,
        generators=(cheap,),
        demand=replace(case.demand, p_mw=case.demand.p_mw / 1e4, q_mvar=case.demand.q_mvar / 1e4),
        slack=replace(case.slack, linear=np.where(np.arange(24) == 20, 4000.0, 20)[None]),
    )
    assert_allclose(clear(case, cache=False).day_ahead[..., 4], 5, atol=1e-4)


@pytest.mark.parametrize(("asked", "other"), [("scs", "clarabel"), ("clarabel", "scs")])
def test_an_answer_from_the_other_solver_is_pointed_out(
    asked, other, reference_market, monkeypatch
):
    def without_the_one_asked_for(problem, solver, **settings):
        if solver.lower() == asked:
            raise cp.SolverError
        return solve(problem, solver=solver, **settings)

    case, solve = reference_market("congested", step_minutes=720).case, cp.Problem.solve
    with warnings.catch_warnings(action="error"):
        clear(case, cache=False, method="reference", solver=asked)
    monkeypatch.setattr(cp.Problem, "solve", without_the_one_asked_for)
    for _ in "cold", "warm":
        with pytest.warns(PLMPWarning, match=f'2 of 2 steps.*pass solver="{other}"'):
            clear(case, method="reference", solver=asked)


def test_batching_changes_nothing(monkeypatch):
    case = plmp_gym.load_case("congestion").select_days(70, 74)
    whole = clear(case, cache=False)
    monkeypatch.setattr(fast, "_NUMBERS_AT_ONCE", 2000)
    assert_allclose(clear(case, cache=False).active_price, whole.active_price, atol=1e-6)
    one_day = clear(case.select_days(1, 2), cache=False)
    assert_allclose(one_day.active_price[0], whole.active_price[1], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"method": "refrence"}, "'reference'"), ({"solver": "scs"}, "no solver")],
)
def test_unknown_methods_are_refused(arguments, message):
    with pytest.raises(PLMPError, match=message):
        clear("balancing", **arguments)
