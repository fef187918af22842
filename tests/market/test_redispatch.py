"""The real-time dispatch, against a literal program in which every flow is an unknown."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from plmp_gym import InfeasibleError, PLMPError
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.redispatch import Redispatch, default_overload_price, real_time
from tests.feeders import random_case, with_uncertain_price

OVERLOAD = 700.0


def literal(market, step, germ, extra_mw):
    """The delta prices [node], the largest excess and the import's change, on day 0."""
    case, feeder = market.case, market.case.feeder
    weights = case.demand.weights.dense(slice(step, step + 1))[0] @ case.germ.basis(germ)
    active, reactive = weights @ case.demand.p_mw + extra_mw, weights @ case.demand.q_mvar
    nodes, fed = len(feeder), feeder.parent >= 0
    children = (feeder.parent == np.arange(nodes)[:, None]) * 1.0
    v, p, q = (cp.Variable(nodes) for _ in range(3))

    def cost(power, mean, linear, unit):
        change = power - mean
        marginal = linear + 2 * unit.quadratic * mean / case.base_mva
        return marginal * change + unit.variance * change**2 / case.base_mva

    mean_import = market.coefficients("slack_import", 0)[step, 0, 0]
    upstream = case.slack.linear[0, step]
    if case.slack.real_time:
        upstream += (
            case.slack.real_time.std[0, step] * case.germ.basis(germ)[case.slack.real_time.term]
        )
    total, rules = cost(cp.sum(p[~fed]), mean_import, upstream, case.slack), []
    means = market.coefficients("active_dispatch", 0)[step, :, 0]
    for unit, mean in zip(case.generators, means, strict=True):
        own, at = cp.Variable(2), np.eye(nodes)[feeder.node(unit.bus)]
        low, high = np.transpose([unit.p_mw, unit.q_mvar])
        rules += [own >= low, own <= high]
        active, reactive = active - own[0] * at, reactive - own[1] * at
        total += cost(own[0], mean, unit.linear, unit)
    drop = 2 * (cp.multiply(feeder.resistance, p) + cp.multiply(feeder.reactance, q))
    above = children.T @ v / feeder.ratio**2 + ~fed * feeder.slack_voltage_pu**2
    balance = children @ p + active - p == 0
    rules += [balance, children @ q + reactive == q, v == above - drop]

    # Squared voltage for each MW at each node, from the same equations as matrices.
    flows = np.linalg.inv(np.eye(nodes) - children)
    onward = np.linalg.inv(np.eye(nodes) - children.T / feeder.ratio[:, None] ** 2)
    steepest = np.abs(onward @ (2 * feeder.resistance[:, None] * flows)).max(axis=1)
    excesses = []
    for side in Limits(case).sides:
        (on_v, on_p, on_q), limited = side.weights, np.isfinite(side.bound)
        per_mw = steepest[limited] if on_v else abs(on_p or on_q)
        z = (on_v * v + on_p * p + on_q * q)[limited]
        excesses.append(cp.pos((z - side.bound[limited]) / per_mw))
    excess = cp.hstack(excesses)
    problem = cp.Problem(cp.Minimize(total + OVERLOAD * cp.sum(excess)), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    price = balance.dual_value - market.day_ahead[0, step]
    return price, excess.value.max(), p.value[~fed].sum() - mean_import


def random_market(seed, uncertain_price=False):
    for attempt in range(100):
        try:
            case = random_case(1000 * attempt + seed, max_buses=25)
            case = with_uncertain_price(case, seed) if uncertain_price else case
            return plmp_gym.clear(case, cache=False)
        except InfeasibleError:
            continue
    raise AssertionError("No feeder clears.")


def draw(market, seed, samples):
    rng = np.random.default_rng(seed)
    buses = rng.choice(market.buses, min(3, len(market.buses)), replace=False).tolist()
    steps = rng.integers(market.case.steps, size=samples)
    power_mw = rng.normal(size=(samples, len(buses))) * rng.choice([0.1, 1, 3], (samples, 1))
    return buses, steps, market.case.germ.sample(rng, (samples,)), power_mw


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(i, marks=pytest.mark.slow) for i in range(6, 100))]
)
@pytest.mark.parametrize("uncertain_price", [False, True])
def test_prices_and_violations_are_the_literal_programs(seed, uncertain_price):
    market = random_market(seed, uncertain_price)
    buses, steps, germ, power_mw = draw(market, seed, 4)
    ours = Redispatch(market, buses, OVERLOAD).solve(steps, germ, power_mw)
    nodes = [market.case.feeder.node(bus) for bus in buses]
    for i, step in enumerate(steps):
        extra_mw = np.bincount(nodes, power_mw[i], len(market.case.feeder))
        price, excess, imported = literal(market, step, germ[i], extra_mw)
        assert_allclose(ours.delta_price[i], price[nodes], atol=2e-3)
        assert ours.violation[i] == (excess > 1e-6)
        if market.case.slack.variance:
            assert ours.import_mw[i] == pytest.approx(imported, abs=1e-3)


def test_the_closed_form_for_one_unit_equals_the_general_method(monkeypatch):
    market, rng = plmp_gym.clear("congestion"), np.random.default_rng(0)
    steps, germ = rng.integers(366 * 24, size=2000), market.case.germ.sample(rng, (2000,))
    power_mw = rng.normal(0, 0.7, (3, 2000, 2))
    closed = Redispatch(market, [5, 10]).solve(steps, germ, power_mw)
    monkeypatch.setattr(real_time, "_MOST_KINKS", -1)
    general = Redispatch(market, [5, 10]).solve(steps, germ, power_mw)
    assert 0.02 < closed.violation.mean() < 0.5
    assert_allclose(closed.delta_price, general.delta_price, atol=1e-6)
    assert (closed.violation == general.violation).all()


def test_a_samples_price_does_not_depend_on_its_batch():
    market = next(m for m in map(random_market, range(99)) if len(m.case.generators) > 2)
    buses, steps, germ, power_mw = draw(market, 0, 30)
    real = Redispatch(market, buses)
    together = real.solve(steps, germ, np.stack([power_mw, -power_mw])).delta_price[1]
    alone = [real.solve(steps[[i]], germ[[i]], -power_mw[[i]]).delta_price[0] for i in range(30)]
    assert_allclose(together, alone, atol=1e-6)


def test_with_no_generator_and_nothing_binding_it_is_the_tangent():
    market, rng = plmp_gym.clear("balancing"), np.random.default_rng(0)
    germ, power_mw = market.case.germ.sample(rng, (24,)), rng.uniform(-0.25, 0.25, (24, 1))
    ours = Redispatch(market, [10]).solve(np.arange(24) + 24 * 70, germ, power_mw).delta_price
    published = (market.real_time(germ, 70) - market.day_ahead[70])[:, [10]]
    assert_allclose(ours, published + market.price_response([10])[70, :, 0] * power_mw, atol=1e-9)


def in_another_currency(case, factor):
    def scaled(unit):
        costs = ("linear", "quadratic", "variance")
        return replace(unit, **{name: factor * getattr(unit, name) for name in costs})

    return replace(case, slack=scaled(case.slack), generators=tuple(map(scaled, case.generators)))


@pytest.mark.parametrize("name", ["balancing", "congestion", "voltage", "oberrhein", "measured"])
def test_the_built_in_cases_keep_the_released_overload_price(name):
    assert default_overload_price(plmp_gym.clear(name)) == 1000


@pytest.mark.parametrize(("name", "day"), [("congestion", 70), ("voltage", 145)])
def test_the_default_overload_price_keeps_the_same_limits_in_any_currency(name, day):
    case = plmp_gym.clear(name).case.select_days(day, day + 3)
    steps = np.arange(72).repeat(20)
    sample = steps, case.germ.sample(np.random.default_rng(0), (len(steps),)), np.zeros((1, 1))
    euro, yen = (plmp_gym.clear(in_another_currency(case, factor)) for factor in (1, 400))
    expected = Redispatch(euro, [10]).solve(*sample).violation
    assert (Redispatch(yen, [10]).solve(*sample).violation == expected).all()
    assert Redispatch(yen, [10], 1000).solve(*sample).violation.mean() > expected.mean() + 0.1
    assert default_overload_price(plmp_gym.clear(in_another_currency(case, 2))) == 1000


def test_the_default_overload_price_covers_the_upstream_prices_spikes():
    case = with_uncertain_price(plmp_gym.clear("congestion").case.select_days(70, 71), 0)
    spiky = replace(case.slack.real_time, std=np.full((1, 24), 400.0))
    market = plmp_gym.clear(replace(case, slack=replace(case.slack, real_time=spiky)))
    sample = np.arange(24), np.tile([-3.5, 0.7, 0.7], (24, 1)), np.zeros((1, 1))
    assert Redispatch(market, [10], 1000).solve(*sample).violation.any()
    assert not Redispatch(market, [10]).solve(*sample).violation.any()


def test_an_ac_market_is_refused(reference_market):
    market = reference_market("plain")
    under_ac = plmp_gym.Market(replace(market.case, network="ac"), market._solution)
    with pytest.raises(PLMPError, match='network = "linear"'):
        Redispatch(under_ac, [3])
