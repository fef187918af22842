"""An upstream real-time price, cases with no grid, and `test_from`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plmp_gym import Market, PLMPError, PLMPWarning, clear, load_case
from tests.readers.case_file.builders import prices, write_case
from tests.readers.grids.nets import small_net

SLACK = {"cost": {"linear": "day_ahead"}, "real_time": "real_time"}
NORMAL = {"distribution": "normal"}


@pytest.fixture
def load(tmp_path):
    path = write_case(tmp_path, prices(10))
    return lambda **keys: load_case(path, **keys)


def replay(market):
    """[day · step, bus]"""
    days = range(market.case.days)
    return np.concatenate([market.real_time(market.measured_germ[day], day) for day in days])


@pytest.mark.parametrize(("steps", "degree"), [(24, 1), (96, 2), (1, 1)])
def test_a_replay_gives_back_both_columns_on_every_day(load, tmp_path, steps, degree):
    table = prices(36, 96).resample(f"{1440 // steps}min").mean()
    case = load(profiles=table, step_minutes=1440 // steps, degree=degree)
    clear(case, cache=False).save(tmp_path / "market.npz")
    market = Market.load(tmp_path / "market.npz")
    assert (market.buses.tolist(), case.base_mva, case.days, case.notes) == ([0], 1, 36, ())
    assert_allclose(market.day_ahead.ravel(), table.day_ahead, rtol=0, atol=1e-10)
    assert_allclose(replay(market)[:, 0], table.real_time, rtol=0, atol=1e-10)


def test_drawn_differences_have_no_mean_and_the_size_of_their_time_of_day(load):
    case = load(profiles=prices(280))
    variable = case.germ.variables[0]
    assert variable.name == "real-time price" and abs(variable.mean) < 1e-12
    # A Laplace variable of width w has a standard deviation of √2 w.
    std = case.slack.real_time.std[0]
    assert_allclose(std[[3, 8, 15, 20]], np.sqrt(2) * np.array([10, 10, 30, 30]), rtol=0.12)
    assert_allclose(std[[0, 23]], np.sqrt(2) * np.array([50, 70]) / 3, rtol=0.12)


def test_a_time_of_day_that_only_differs_on_a_test_day_is_replayed(load):
    table = prices(10)
    table.real_time = table.real_time.where(table.index.hour > 11, table.day_ahead)
    table.iloc[-19, 1] = 900
    market = clear(load(profiles=table, test_from=8), cache=False)
    assert_allclose(replay(market)[:, 0], table.real_time, atol=1e-9)


def test_the_price_is_the_last_variable_whatever_drivers_is(load):
    table = prices(40)
    table["load"] = 5 + np.random.default_rng(1).standard_normal(len(table))
    groups = [{"profile": "load", "p_mw": 0.1, "forecast": "history"}]
    keys = {"grid": small_net(), "base_mva": 1, "germ": {"x": NORMAL}, "drivers": 1}
    case = load(profiles=table, load=groups, **keys)
    assert [each.name for each in case.germ.variables] == ["x", "load error 1", "real-time price"]
    assert case.measurements.fitted.tolist() == [False, True, True]
    replayed = replay(clear(case, cache=False))
    assert_allclose(replayed - table[["real_time"]][14 * 24 :].to_numpy(), 0, atol=1e-8)


def test_a_stated_price_adds_to_what_the_variance_cost_makes(load):
    slack = {"cost": {"linear": 50, "variance": 100}, "real_time": {"germ": "b", "std": 40}}
    group = {"profile": "day_ahead", "p_mw": 0.01, "germ": "b", "spread": 0.1}
    case = load(slack=slack, germ={"a": NORMAL, "b": NORMAL}, load=[group, group])
    import_std = 2 * 0.01 * 0.1 * prices(10).day_ahead
    expected = np.stack([0 * import_std + 50, 0 * import_std, 40 + 2 * 100 * import_std], -1)
    assert_allclose(clear(case, cache=False).active_price.reshape(-1, 3), expected, atol=1e-9)
    assert case.measurements is None


def test_nothing_is_fitted_to_the_days_from_test_from(load):
    table = prices(50)
    table["load"] = 5 + np.random.default_rng(1).standard_normal(len(table))
    table["flat"] = 5.0
    changed = table.copy()
    changed.loc["2025-02-15":, ["real_time", "load"]] *= 2
    groups = [{"profile": "load", "p_mw": 1, "forecast": "flat", "normalize": True}]
    old, new = (load(profiles=t, load=groups, test_from="2025-02-15") for t in (table, changed))
    assert old.split_days("test").tolist() == [*range(40, 50)]
    assert_array_equal(old.slack.real_time.std, new.slack.real_time.std)
    assert_array_equal(old.measurements.persistence, new.measurements.persistence)
    for before, after in zip(old.germ.variables, new.germ.variables, strict=True):
        assert_array_equal(before.parameters, after.parameters)
    differs = old.demand.weights.to_dense() != new.demand.weights.to_dense()
    assert np.flatnonzero(differs.any(axis=(1, 2, 3))).tolist() == [*range(42, 50)]


@pytest.mark.parametrize("slack", [SLACK, {"cost": {"linear": 50}}])
def test_selected_days_keep_test_from(load, slack):
    case = load(slack=slack, test_from=6)
    assert case.select_days(4, 9).split_days("test").tolist() == [2, 3, 4]
    assert case.select_days(4, 9).split_days("train").tolist() == [0, 1]
    assert not case.select_days(7, 9).has_test_days


def test_a_split_may_be_a_list_of_days(load):
    case = load()
    for days in ([7, 2], (7, 2), np.array([7, 2]), range(7, 0, -5)):
        assert case.split_days(days).tolist() == [7, 2]
    for wrong in ([], [1.5], [True, False], 3, None, [[1, 2]]):
        with pytest.raises(PLMPError, match="or a list of day numbers"):
            case.split_days(wrong)
    with pytest.raises(PLMPError, match="has days 0 to 9, and no day 10"):
        case.split_days([0, 10])


def test_cents_per_kwh_are_warned_of(load):
    table = prices(10)
    with pytest.warns(PLMPWarning, match="real-time price 'real_time' is typically .* `derive`"):
        load(profiles=table.assign(real_time=table.real_time / 10))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.day_ahead, "'real_time' equals the day-ahead price"),
        (lambda table: table.day_ahead + 7.1, "differs by a constant"),
        (lambda table: table.real_time / 1000, "per MWh, in one currency.*`derive`"),
        (lambda table: table.real_time * 1000, "per MWh, in one currency.*`derive`"),
    ],
)
def test_a_column_that_is_no_real_time_price_is_refused(load, change, message):
    with pytest.raises(PLMPError, match=f"slack.real_time: .*{message}"):
        load(profiles=prices(10).assign(real_time=change))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"slack": SLACK | {"real_time": "realtime"}}, "Did you mean 'real_time'"),
        ({"slack": SLACK | {"real_time": 40}}, "slack.real_time: should be a table"),
        ({"slack": SLACK | {"real_time": {"germ": "x", "std": 4}}}, "has no variable 'x'"),
        ({"slack": SLACK | {"real_time": {"sdt": 4}}}, "real_time.sdt: unknown key.*'std'"),
        ({"test_from": "2025-01-06"}, "test_from: .* leaves too few training days.*are 2025-01-07"),
        ({"test_from": "2026-01-01"}, "test_from: 2026-01-01 is no day of the case"),
        ({"network": "ac"}, "network: needs a `grid`"),
        ({"leave_out": {"line": [1]}}, "leave_out: needs a `grid`"),
        ({"default_bus": 3}, "default_bus: the case has no supplied bus 3. Choose from 0"),
        ({"load": [{"profile": "day_ahead"}]}, "load 1, without `p_mw`: needs a `grid`"),
        ({"pv": [{"profile_by": "name", "p_mw": 1}]}, "profile_by in pv 1: needs a `grid`"),
    ],
)
def test_mistakes_name_their_key(load, keys, message):
    with pytest.raises(PLMPError, match=message):
        load(**keys)


def test_a_case_without_a_grid_needs_no_prices(tmp_path):
    path = write_case(tmp_path, prices(2))
    assert load_case(path).has_prices
    clear(load_case(path, slack=None), cache=False).save(tmp_path / "market.npz")
    market = Market.load(tmp_path / "market.npz")
    assert not market.case.has_prices
    assert not market.day_ahead.any()
