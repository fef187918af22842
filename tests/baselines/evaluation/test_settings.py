"""`compare` and `compare_fleet` with persistent errors, on measured days, and under limits."""

from dataclasses import replace

import gymnasium as gym
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from baselines import Comparison, compare, compare_fleet
from plmp_gym import PLMPError, Tariff, parallel_env
from tests import DATA
from tests.baselines.evaluation.helpers import greedy, measured, play


def by_loop(env, day, germ=None):
    """A day's sums of `info`."""
    return {key: values.sum() for key, values in play(env, greedy, day, germ).items()}


@pytest.fixture(scope="module")
def congested(reference_market):
    return reference_market("congested")


@pytest.fixture(scope="module")
def bounded(congested):
    options = {"correlation": 0.9, "forecast": "updated", "limits": "observe"}
    return compare({"greedy": greedy}, 300, case=congested, **options)


def test_markov_dp_and_the_bound_come_by_name_or_where_errors_are_the_subject(congested, bounded):
    usual = compare(episodes=5, case=congested, correlation=0.9)
    assert list(usual.table().index) == ["rule", "dp", "full-dp", "mpc", "hindsight"]
    assert list(usual.table())[::2] == ["profit", "regret", "minus_dp"]
    assert usual.bound is usual.cost is usual.violation is None
    asked = compare(episodes=5, case=congested, correlation=0.9, baselines=["markov-dp", "bound"])
    assert list(asked.table().index) == ["dp", "markov-dp", "bound", "hindsight"]
    assert_array_equal(asked.profit["dp"], usual.profit["dp"])
    assert {"markov-dp", "bound"} < set(bounded.table().index)


def test_the_gap_to_the_bound_keeps_its_mean_and_loses_its_noise(bounded):
    table = bounded.table()
    assert table["profit"]["bound"] == pytest.approx(bounded.bound.mean())
    for name in "dp", "mpc", "markov-dp", "greedy":
        assert stats.ttest_1samp(bounded.luck[name], 0).pvalue > 0.001
    row = table.loc["markov-dp"]
    assert -0.03 * table["profit"]["bound"] < row["minus_bound"] <= 0
    assert row["gap"] == pytest.approx(-row["minus_bound"])
    assert row["score"] == pytest.approx(100 - 100 * row["gap"] / table["profit"]["bound"])
    assert row["minus_bound_ci95"] < row["profit_ci95"] / 10
    assert "nan" not in str(bounded)


def test_what_does_not_apply_is_a_note_unless_it_is_asked_for(congested):
    result = compare(episodes=3, case=congested, correlation=1, forecast="updated")
    assert result.bound is None
    assert "no markov-dp row" in str(result)
    with pytest.raises(PLMPError, match="correlation"):
        compare(episodes=3, case=congested, correlation=1, baselines=["markov-dp"])
    with pytest.raises(PLMPError, match="'bound'"):
        compare(episodes=3, case=congested, baselines=["bond"])


def test_a_stored_policy_may_be_named_bound(bounded):
    stored = replace(bounded, profit=bounded.profit | {"bound": bounded.profit["dp"]})
    assert stored.table()["profit"]["bound"] == pytest.approx(bounded.profit["dp"].mean())
    assert stored.table()["profit"]["the bound"] == pytest.approx(bounded.bound.mean())


def test_the_results_file_keeps_the_bound_and_the_costs(bounded, tmp_path):
    bounded.save(tmp_path / "results.npz")
    loaded = Comparison.load(tmp_path / "results.npz")
    assert str(loaded) == str(bounded)
    assert loaded.table().equals(bounded.table())
    assert_array_equal(loaded.bound, bounded.bound)


def test_each_measured_day_is_played_once():
    market = measured()
    result = compare({"greedy": greedy}, case=market, errors="measured")
    assert_array_equal(result.day, market.case.split_days("test"))
    assert result.replay is None
    env = gym.make("PLMP-ESS-v0", case=market, errors="measured")
    profit = [by_loop(env, day)["profit"] for day in result.day]
    assert_allclose(result.profit["greedy"], profit, atol=1e-6)
    low, high = stats.ttest_1samp(profit, 0).confidence_interval()
    assert result.table("days")["profit_ci95"]["greedy"] == pytest.approx((high - low) / 2)
    assert result.cumulative_regret["dp"][-1] == pytest.approx(result.regret["dp"].mean())
    assert result.bound is None
    assert "markov-dp" in result.profit
    assert f"over {len(profit)} measured test days" in str(result)

    fleet = parallel_env(market, errors="measured", price_impact=False)
    together = compare_fleet(fleet, {"greedy": greedy})
    assert_allclose(together.profit["greedy"][:, 0], profit, atol=1e-6)


def test_the_title_rounds_what_was_fitted_and_keeps_what_was_typed(congested):
    options = {"correlation": [0.87654321, 0.9995, 0], "capacity_mwh": 1234.5}
    title = str(compare(episodes=2, case=congested, baselines=[], **options)).splitlines()[0]
    assert "capacity_mwh=1234.5, " in title
    assert "correlation=[0.877, 0.9995, 0.0]:" in title


@pytest.mark.parametrize(
    "options",
    [{"limits": "observe"}, {"limits": "enforce"}, {"price_impact": "redispatch"}],
    ids=str,
)
def test_cost_and_violation_are_those_of_the_environment(congested, options):
    fleet = parallel_env(congested, **{"price_impact": False} | options)
    together = compare_fleet(fleet, {"greedy": greedy}, 6)
    alone = compare({"greedy": greedy}, 6, case=congested, baselines=[], **options)
    env = gym.make("PLMP-ESS-v0", case=congested, **options)
    days = [by_loop(env, *episode) for episode in zip(together.day, together.germ, strict=True)]
    for result in alone, together:
        assert_allclose(result.profit["greedy"].ravel(), [day["profit"] for day in days])
        assert_allclose(result.violation["greedy"], [day["violation"] / 24 for day in days])
        assert "violation" in result.table()
        if "limits" in options:
            assert_allclose(result.cost["greedy"].ravel(), [day["cost"] for day in days], atol=1e-9)
            assert (result.cost["greedy"].mean() > 0.1) == (options["limits"] == "observe")
        else:
            assert result.cost is None


@pytest.mark.filterwarnings("ignore:.*tangent")
def test_the_references_under_observe_are_those_of_enforce(congested):
    observed, enforced = (
        compare(episodes=20, case=congested, limits=limits) for limits in ("observe", "enforce")
    )
    for name in "full-dp", "mpc", "hindsight":
        assert_array_equal(observed.profit[name], enforced.profit[name])
        assert not observed.cost[name].any()
    assert observed.cost["dp"].mean() > 0.1
    assert observed.profit["dp"].mean() > enforced.profit["dp"].mean()
    assert min(regret.min() for regret in enforced.regret.values()) > -1e-6
    assert "envelope enforced" in str(observed)

    fleet = compare_fleet(parallel_env(congested, [5, 10], limits="observe"), episodes=4)
    assert fleet.cost["dp"].mean() > 0.1
    assert_allclose([fleet.cost["joint"], fleet.regret["equilibrium"]], 0, atol=1e-3)


def test_under_a_peak_charge_a_row_that_leaves_the_envelope_has_no_score(congested):
    options = {"limits": "observe", "tariff": Tariff(peak_price=40)}
    result = compare({"greedy": greedy}, 4, case=congested, baselines=["mpc"], **options)
    table = result.table()
    assert table["cost"]["greedy"] > 0.1
    assert table["score"].dropna().index.tolist() == ["mpc", "hindsight"]
    assert "gap" not in table
    assert "nan" not in str(result)


def test_a_redispatched_fleet_has_best_responses_and_no_equilibrium(congested):
    result = compare_fleet(parallel_env(congested, [5, 10], price_impact="redispatch"), episodes=4)
    assert list(result.table().index) == ["rule", "dp"]
    assert all((regret > 0).all() for regret in result.regret.values())


def test_too_many_episodes_are_refused_before_they_are_drawn(congested):
    with pytest.raises(PLMPError, match="above the limit"):
        compare_fleet(parallel_env(congested, [5] * 100, price_impact=False), episodes=10**6)


def test_the_kept_file_of_format_2_opens():
    kept = Comparison.load(DATA / "formats" / "2" / "comparison.npz")
    row = kept.table().loc["dp", ["profit", "minus_bound", "cost", "violation"]]
    assert row.tolist() == pytest.approx([25.59056, 8.70448, 2.24565, 0.21875], abs=1e-4)
    assert kept.command.startswith("plmp-gym compare")
