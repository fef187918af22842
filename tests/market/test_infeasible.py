"""Steps that cannot clear: the error, and `infeasible = "relax"`."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import InfeasibleError, PLMPWarning, clear
from plmp_gym.case.weights import Weights
from plmp_gym.market.diagnosis import refuse_if_widened
from plmp_gym.market.solver import fast
from tests.feeders import flexible_case


def relax(case, **arguments):
    with pytest.warns(PLMPWarning, match="market.relaxed") as caught:
        market = clear(replace(case, infeasible="relax"), **{"cache": False} | arguments)
    assert len(caught) == 1
    return market


def overloaded(case, steps, factor):
    weights = case.demand.weights.to_dense()
    weights[0, steps] *= factor
    return replace(case, demand=replace(case.demand, weights=Weights.from_dense(weights)))


def test_an_infeasible_case_says_when_where_how_much_and_what_to_do(reference_market):
    case = replace(reference_market("congested").case, generators=())
    unlimited = replace(case.feeder, rating_mva=case.feeder.rating_mva * 100)
    free = clear(replace(case, feeder=unlimited), cache=False)
    needed = free.mean("active_flow") + case.gamma * free.std("active_flow")
    limit = 0.95 * case.feeder.rating_mva[case.feeder.node(3)] / np.sqrt(2)
    over = needed["line 2-3"][needed["line 2-3"] > limit] - limit
    for method in "fast", "reference":
        with pytest.raises(InfeasibleError) as error:
            clear(case, cache=False, method=method)
        for part in (
            f"{over.index[0]:%Y-%m-%d %H:%M}",
            "line 2-3",
            f"at {len(over)} of its 24 steps",
            f"The worst is {over.idxmax():%Y-%m-%d %H:%M}",
            f"{over.max():.3g} over",
            'infeasible = "relax"',
            "[[branch]]",
        ):
            assert part in str(error.value)


@pytest.mark.parametrize("seed", [0, 3])
def test_of_many_infeasible_steps_few_are_relaxed_to_name_the_worst(seed, monkeypatch):
    case = replace(overloaded(flexible_case(seed, 36, 12), slice(None), 3), infeasible="error")
    with pytest.raises(InfeasibleError) as from_all:
        refuse_if_widened(case, whole := fast.solve(case))
    asked, widen = [], fast.widen
    monkeypatch.setattr(fast, "widen", lambda program, at: asked.extend(at) or widen(program, at))
    with pytest.raises(InfeasibleError) as error:
        clear(case, cache=False)
    assert str(error.value).splitlines()[0] == str(from_all.value).splitlines()[0]
    assert len(asked) < len(set(whole.widened.step))


@pytest.mark.slow
def test_with_many_broken_limits_the_excess_is_the_literal_models():
    case = overloaded(flexible_case(4), slice(None), 20)
    tables = [relax(case, method=method).relaxed() for method in ("fast", "reference")]
    assert tables[0].groupby("step").size().max() > 16 + 2 * len(case.generators)
    assert_allclose(*(table.groupby("step")["excess"].sum() for table in tables), rtol=1e-6)


def test_kilowatts_read_as_megawatts_are_pointed_out(reference_market):
    case = reference_market("congested").case
    case = replace(case, demand=replace(case.demand, p_mw=1000 * case.demand.p_mw))
    with pytest.raises(InfeasibleError, match="MW, not kW"):
        clear(case, cache=False)


@pytest.mark.parametrize("method", ["fast", "reference"])
def test_with_nothing_to_steer_a_limit_is_widened_by_its_excess_and_a_percent(
    method, reference_market
):
    case = replace(reference_market("congested").case, generators=())
    market = relax(case, method=method)
    needed = (market.mean("active_flow") + case.gamma * market.std("active_flow"))["line 2-3"]
    limit = 0.95 * case.feeder.rating_mva[case.feeder.node(3)] / np.sqrt(2)
    table = market.relaxed().query("element == 'line 2-3'")
    assert table["step"].tolist() == np.flatnonzero(needed > limit).tolist()
    assert_allclose(table["bound"], limit)
    assert_allclose(table["needed"], needed[needed > limit], rtol=1e-6)
    assert_allclose(table["widened"] - table["needed"], 0.01 * limit, rtol=1e-6)
    assert_allclose(table["excess"], table["needed"] / limit - 1, atol=1e-6)


@pytest.mark.parametrize("name", ["congested", "overvoltage"])
def test_relaxing_changes_no_step_that_was_feasible(name, reference_market):
    strict, steps = reference_market(name), [11, 12]
    market = relax(overloaded(strict.case, steps, 6))
    assert sorted(set(market.relaxed()["step"])) == steps
    for quantity in "active_price", "reactive_price", "active_dispatch", "squared_voltage":
        values = (
            np.delete(each.coefficients(quantity), steps, axis=1) for each in (market, strict)
        )
        assert_allclose(*values, atol=1e-5)


def test_a_feasible_case_is_the_same_with_relax(reference_market):
    strict = reference_market("congested")
    market = clear(replace(strict.case, infeasible="relax"), cache=False)
    assert market.relaxed().empty
    assert np.array_equal(market.active_price, strict.active_price)


def test_the_warning_comes_from_a_warm_cache_too(reference_market):
    case = overloaded(reference_market("congested").case, [12], 6)
    assert relax(case, cache=True).relaxed().equals(relax(case, cache=True).relaxed())
