"""Generators that follow columns, and PV that can be curtailed."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import clear
from plmp_gym.case.model import Plant
from tests.feeders import flexible_case, with_uncertain_price

pytestmark = pytest.mark.filterwarnings("ignore:.*(cannot keep its grid limits|answered there)")
QUICK = range(6)


def with_curtailment(case, linear, quadratic=0.0, variance=0.0):
    group = case.demand.names.index("pv 1")
    p_mw, q_mvar = (
        -each[group, case.feeder.bus_node] for each in (case.demand.p_mw, case.demand.q_mvar)
    )
    plants = [
        Plant(int(bus), p, q, group, group, linear, quadratic, variance)
        for bus, p, q in zip(case.feeder.buses, p_mw, q_mvar, strict=True)
        if p > 0
    ]
    sun = case.demand.weights.to_dense()[0, :, group, None] * p_mw[:, None]
    return replace(case, curtailable=tuple(plants)), sun


def has_kink(reference):
    """[step, bus] Whether its voltage binds as one with its parent's, as nothing flows between."""
    feeder, solution = reference.case.feeder, reference._solution
    binds = np.zeros((reference.case.steps, len(feeder)), bool)
    voltage = solution.entry_row < 2 * len(feeder)
    binds[solution.entry_step[voltage], solution.entry_row[voltage] % len(feeder)] = True
    v = reference.squared_voltage[0]
    return binds & (np.abs(v - v[:, feeder.parent]).max(axis=2) < 1e-9)


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 40))]
)
@pytest.mark.parametrize("uncertain_price", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_literal_model_agrees_on_columns_curtailment_and_relax(seed, uncertain_price):
    case = (
        with_uncertain_price(flexible_case(seed), seed) if uncertain_price else flexible_case(seed)
    )
    market, reference = (clear(case, cache=False, method=each) for each in ("fast", "reference"))
    excess = [each.relaxed().groupby("step")["excess"].sum() for each in (market, reference)]
    assert excess[0].to_dict() == pytest.approx(excess[1].to_dict(), abs=1e-5)
    # The least sum of excesses is sharp, but how it is split among the limits is not.
    strict = ~np.isin(range(case.steps), excess[0].index)
    for steps, tolerance in (strict, 1e-6), (~strict, 1e-3):
        costs = market.cost[0, steps], reference.cost[0, steps]
        assert_allclose(*costs, rtol=tolerance, atol=10 * tolerance)
    sharp = strict[:, None] & ~has_kink(reference)
    assert_allclose(market.active_price[0][sharp], reference.active_price[0][sharp], atol=2e-3)


def test_the_flexible_cases_use_every_key():
    markets = [clear(flexible_case(seed), cache=False) for seed in QUICK]
    shares = np.concatenate([m._solution.share.ravel() for m in markets if m.case.curtailable])
    assert ((shares > 0.01) & (shares < 0.99)).any()
    assert any(len(market.relaxed()) for market in markets)
    assert any((market.binding()["kind"] == "generator").any() for market in markets)


@pytest.mark.parametrize("method", ["fast", "reference"])
def test_a_generator_runs_at_the_bound_that_its_price_column_calls_for(method, reference_market):
    case, hours = reference_market("plain").case, np.arange(24)[None]
    low, high, cheap = 0.01 * (hours % 2), 0.01 * (1 + hours % 5), hours % 3 == 0
    generator = replace(
        reference_market("congested").case.generators[0],
        bus=int(case.feeder.buses[1]),
        p_mw=(low, high),
        linear=np.where(cheap, -500.0, 500.0),
    )
    market = clear(replace(case, generators=(generator,)), cache=False, method=method)
    dispatch = market.coefficients("active_dispatch")[:, :, 0]
    assert_allclose(dispatch[..., 0], np.where(cheap, high, low), atol=1e-6)
    assert_allclose(dispatch[..., 1:], 0, atol=1e-6)


@pytest.mark.parametrize("method", ["fast", "reference"])
def test_at_a_negative_price_all_pv_is_curtailed_by_day_and_none_at_night(method, reference_market):
    case, sun = with_curtailment(reference_market("overvoltage", step_minutes=240).case, 0.0)
    case = replace(case, slack=replace(case.slack, linear=np.full((1, 6), -1000.0)))
    wide = replace(case.feeder, rating_mva=100 * case.feeder.rating_mva)
    market = clear(replace(case, feeder=wide, voltage_pu=(0.5, 1.5)), cache=False, method=method)
    night = sun[..., 0].sum(axis=1) == 0
    assert 0 < night.sum() < 6
    assert not market.coefficients("curtailment", day=0)[night].any()
    assert_allclose(market.coefficients("curtailment", day=0), sun, atol=1e-6)


def test_a_plant_that_is_partly_curtailed_is_paid_what_that_costs(reference_market):
    case, sun = with_curtailment(replace(reference_market("overvoltage").case, generators=()), 30.0)
    market = clear(case, cache=False)
    given_up = market.coefficients("curtailment", day=0)[..., 0]
    partly = (given_up > 1e-6) & (given_up < sun[..., 0] - 1e-6)
    assert partly.any()
    assert not case.demand.q_mvar[case.curtailable[0].group].any()
    earned = (market.active_price[0] * sun).sum(axis=2)
    assert_allclose(earned[partly] / sun[partly, 0], -30, atol=1e-4)
