"""Who pays whom, and whether anyone would rather do something else."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from plmp_gym import clear
from plmp_gym.case.model import Plant
from plmp_gym.market.network.lindistflow import no_load_voltage
from tests.feeders import random_case, with_uncertain_price

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 60))]


def cleared(seed, uncertain_price=False, **changes):
    """Every other case has curtailable plants, and some have widened limits."""
    case = random_case(seed, max_buses=25)
    if uncertain_price:
        case = with_uncertain_price(case, seed)
    pv_mw, buses = -case.demand.p_mw[2], case.feeder.buses.tolist()
    plants = tuple(
        Plant(buses[node], pv_mw[node], 0.0, 2, 2, -25.0, 500.0, 0.0)
        for node in np.flatnonzero(pv_mw)[: 3 * (seed % 2)]
    )
    return clear(replace(case, curtailable=plants, infeasible="relax", **changes), cache=False)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("uncertain_price", [False, True])
def test_the_surplus_is_the_rent_of_the_grids_limits(seed, uncertain_price):
    market = cleared(seed, uncertain_price)
    solution, limits, feeder = market._solution, market._grid.limits, market.case.feeder
    at_rest = np.outer([side.weights[0] for side in limits.sides], no_load_voltage(feeder)).ravel()
    room = np.tile(limits.bound[: limits.grid_rows] - at_rest, (market.case.steps, 1))
    room[solution.widened.step, solution.widened.row] += solution.widened.amount
    on_grid = solution.entry_row < limits.grid_rows
    step, row = solution.entry_step[on_grid], solution.entry_row[on_grid]
    rent = np.bincount(step, solution.multiplier[on_grid, 0] * room[step, row], len(room))
    surplus = market.settlement()["surplus"]
    assert_allclose(surplus, rent, rtol=1e-6, atol=1e-5)
    assert (surplus > -1e-5).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("uncertain_price", [False, True])
def test_each_generator_maximises_its_own_expected_profit(seed, uncertain_price):
    market = cleared(seed, uncertain_price)
    case, table = market.case, market.settlement()
    for i, (name, own) in enumerate(
        zip(market.elements("active_dispatch"), case.generators, strict=True)
    ):
        at = market.buses.tolist().index(own.bus)
        p, q = (cp.Variable((case.steps, len(case.germ.terms))) for _ in "pq")
        squares = own.quadratic * cp.sum_squares(p[:, 0]) + own.variance * cp.sum_squares(p[:, 1:])
        cost = own.linear * cp.sum(p[:, 0]) + squares / case.base_mva
        prices = market.active_price[0, :, at], market.reactive_price[0, :, at]
        revenue = cp.sum(cp.multiply(prices[0], p) + cp.multiply(prices[1], q))
        bounds = [
            sign * z[:, 0] + case.gamma * cp.norm(z[:, 1:], axis=1) <= sign * end
            for z, ends in [(p, own.p_mw), (q, own.q_mvar)]
            for sign, end in zip((-1, 1), ends, strict=True)
        ]
        best = cp.Problem(cp.Maximize(revenue - cost), bounds).solve(solver=cp.CLARABEL)
        p.value = market.coefficients("active_dispatch", 0)[:, i]
        assert -table[name].sum() - cost.value == pytest.approx(best, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("network", ["linear", "ac"])
@pytest.mark.parametrize("uncertain_price", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_payments_are_the_means_of_drawn_ones(network, uncertain_price, tmp_path):
    market = cleared(5, uncertain_price, network=network)
    case, count = market.case, 40_000

    def drawn(quantity):
        return market.sample(quantity, count, seed=0)

    basis = case.germ.basis(case.germ.sample(np.random.default_rng(0), (count, case.steps)))
    weights = np.einsum("ntk,tgk->ntg", basis, case.demand.weights.dense(slice(None)))
    active, reactive = drawn("active_price"), drawn("reactive_price")
    groups = weights * (active @ case.demand.p_mw.T + reactive @ case.demand.q_mvar.T)
    given_up = drawn("curtailment")
    groups[..., 2] += (active * given_up).sum(axis=2)
    slack = -active[..., 0] * drawn("slack_import")[..., 0]
    table = market.settlement(day=0)
    assert given_up.mean(axis=0).max() > 0.01
    assert list(table.columns[[0, 2, -2, -1]]) == ["load 1", "pv 1", "slack", "surplus"]
    # An uncertain price adds its own sampling error: four standard errors are allowed for it.
    noise = 4 * uncertain_price / np.sqrt(count)
    atol = 0.1 + noise * groups.std(axis=0).max()
    assert_allclose(table.iloc[:, :3], groups.mean(axis=0), rtol=5e-3, atol=atol)
    atol = 0.3 + noise * slack.std(axis=0).max()
    assert_allclose(table["slack"], slack.mean(axis=0), rtol=5e-3, atol=atol)

    market.to_csv(tmp_path)
    assert_allclose(pd.read_csv(tmp_path / "settlement.csv", index_col="time"), table, rtol=1e-8)
    assert (tmp_path / "curtailment_mean.csv").exists()


def test_under_ac_the_surplus_with_no_limit_is_about_the_cost_of_the_losses():
    """Losses are quadratic, so their marginal price collects twice what they cost."""
    case = replace(random_case(4, max_buses=20), network="ac", voltage_pu=(0.5, 1.5))
    feeder = replace(case.feeder, rating_mva=np.full(len(case.feeder), np.inf))
    feeder = replace(feeder, resistance=feeder.resistance / 10, reactance=feeder.reactance / 10)
    market = clear(replace(case, feeder=feeder, slack=replace(case.slack, variance=0.0)))
    demand_mw = case.demand.weights.mean(slice(None)) @ case.demand.p_mw.sum(axis=1)
    losses = (market.mean("slack_import")["slack"] - demand_mw) * market.day_ahead[0, :, 0]
    assert_allclose(market.settlement()["surplus"], losses, rtol=0.03)
