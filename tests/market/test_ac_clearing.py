"""`network = "ac"` against pandapower's optimal power flow and against finite differences."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from baselines import validate
from plmp_gym import InfeasibleError, Market, PLMPError, PLMPWarning, clear, load_case
from plmp_gym.case.model import Demand, Plant
from plmp_gym.case.weights import Weights
from plmp_gym.market import ac_clearing
from plmp_gym.market.ac_gap import ac_gap_note
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.readers.grids.opening import open_grid
from tests.feeders import germ_of, random_case
from tests.readers.grids.nets import add_line, runpp, small_net

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


def certain_case(net, generators=(), price=50.0, quadratic=0.0, **keys):
    """One step, with a tiny spread. A generator is (bus, P range, Q range, linear, quadratic)."""
    settings = {
        "grid": net,
        "profiles": pd.DataFrame({"flat": 1.0}, pd.date_range("2025-01-01", periods=24, freq="h")),
        "step_minutes": 1440,
        "network": "ac",
        "back_off": 0,
        "base_mva": 1,
        "voltage_pu": [0.9, 1.1],
        "germ": {"demand": {"distribution": "normal"}},
        "slack": {"cost": {"linear": price, "quadratic": quadratic, "variance": 1}},
        "load": [{"profile": "flat", "germ": "demand", "spread": 1e-6}],
        "generator": [
            {
                "bus": bus,
                "p_mw": p,
                "q_mvar": q,
                "cost": {"linear": a, "quadratic": b, "variance": 1},
            }
            for bus, p, q, a, b in generators
        ],
    }
    unset = dict.fromkeys(["pv", "branch", "example_day", "default_bus"])
    return load_case("balancing", **unset | settings | keys)


def runopp(net, generators, price, quadratic, voltage_pu):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = voltage_pu
    net.line["max_loading_percent"], net.poly_cost = 1e6, net.poly_cost.iloc[:0]
    net.ext_grid[["min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar"]] = [-99, -99, 99, 99]
    for index in net.ext_grid.index:
        pp.create_poly_cost(net, index, "ext_grid", price, cp2_eur_per_mw2=quadratic)
    for bus, p, q, linear, curved in generators:
        ranges = {"min_p_mw": p[0], "max_p_mw": p[1], "min_q_mvar": q[0], "max_q_mvar": q[1]}
        index = pp.create_sgen(net, bus, 0.0, controllable=True, **ranges)
        pp.create_poly_cost(net, index, "sgen", linear, cp2_eur_per_mw2=curved)
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST")}
    with warnings.catch_warnings(action="ignore"):
        pp.runopp(net, numba=False, OPF_VIOLATION=1e-9, **tight)
    return net


def assert_matches_runopp(net, generators, price, quadratic, voltage_pu):
    market = clear(certain_case(net, generators, price, quadratic, voltage_pu=voltage_pu))
    expected = runopp(net, generators, price, quadratic, voltage_pu)
    assert_allclose(market.day_ahead[0, 0], expected.res_bus["lam_p"], rtol=1e-4)
    reactive = market.reactive_price[0, 0, :, 0]
    assert_allclose(reactive, expected.res_bus["lam_q"], atol=1e-4 * abs(price))
    assert_allclose(market.mean("voltage").iloc[0], expected.res_bus["vm_pu"], atol=1e-4)
    assert market.cost[0, 0] == pytest.approx(expected.res_cost, rel=1e-5)
    return market


@pytest.mark.parametrize("curved", [0, 8], ids=["flat", "curved"])
@pytest.mark.parametrize("lowest_pu", [0.9, 0.985], ids=["free", "binding"])
def test_case33bw_has_the_prices_of_runopp(curved, lowest_pu):
    net = open_grid("case33bw")
    pp.create_shunt(net, 29, q_mvar=-0.6)
    generators = [
        (17, [0, 1.5], [0, 0], 52, curved),
        (24, [0, 1.5], [0, 0], 50.5, curved),
        (32, [0, 2], [-0.8, 0.8], 53, curved),
    ]
    market = assert_matches_runopp(net, generators, 50, curved / 40, [lowest_pu, 1.05])
    assert ("voltage" in set(market.binding()["kind"])) == (lowest_pu > 0.9)
    parts = market.price_parts()
    assert_allclose(sum(parts.values()), market.active_price, atol=1e-9)
    assert parts["loss"][0, 0, 0, 0] == pytest.approx(0, abs=1e-9)
    assert np.ptp(parts["loss"][0, 0, :, 0]) > 0.1


@pytest.mark.parametrize("price", [40, -40])
def test_taps_charging_and_two_external_grids_have_the_prices_of_runopp(price):
    net = small_net()
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 1.5}
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", **taps)
    pp.create_buses(net, 2, 20, index=[50, 60])
    pp.create_ext_grid(net, 50, vm_pu=0.99)
    add_line(net, 50, 60, 6.0)
    pp.create_load(net, 60, 2.0, 0.5)
    generators = [(30, [-1, 2], [0, 0], price - 1, 2), (60, [-1, 3], [0, 0], price, 1)]
    assert_matches_runopp(net, generators, price, 0, [0.9, 1.1])


def test_a_binding_flow_limit_has_the_slopes_of_the_cost():
    def market(bus=30, p_mw=0.0, q_mvar=0.0):
        net = small_net()
        net.load.loc[net.load["bus"] == bus, ["p_mw", "q_mvar"]] += [p_mw, q_mvar]
        generators = [(30, [0, 3], [-0.2, 0.2], 70, 0), (40, [0, 3], [0, 0], 70.2, 0)]
        branch = [{"between": [10, 20], "rating_mva": 3}]
        return clear(certain_case(net, generators, branch=branch, flow_limit="polygon"))

    cleared = market()
    assert set(cleared.binding().query("kind == 'flow'")["element"]) == {"line 10-20"}
    for position, bus in [(2, 20), (4, 40)]:
        for prices, key in [(cleared.active_price, "p_mw"), (cleared.reactive_price, "q_mvar")]:
            up, down = (market(bus, **{key: change}).cost[0, 0] for change in (2e-3, -2e-3))
            assert prices[0, 0, position, 0] == pytest.approx((up - down) / 4e-3, abs=5e-3)


def test_at_a_negative_price_reactive_power_goes_where_the_losses_are_highest():
    def cost(q_mvar):
        generator = (30, [0, 0], q_mvar, 0, 0)
        return clear(certain_case(small_net(), [generator], price=-40)).cost[0, 0]

    fixed = [cost([q, q]) for q in (-1.0, 0.5, 1.5)]
    assert fixed[0] < fixed[2] < fixed[1]
    assert cost([-1.0, 1.5]) == pytest.approx(fixed[0], abs=1e-6)


def awkward_case(seed):
    """Flat costs near the slack's or negative prices, shunts, curtailment and widened limits."""
    case, rng = random_case(seed, max_buses=25), np.random.default_rng(seed)
    feeder, demand = case.feeder, case.demand
    price = case.slack.linear - 55 * (seed % 3 == 0)
    level = float(price.mean())
    plants = tuple(
        Plant(int(feeder.buses[node]), -demand.p_mw[2, node], 0.0, 2, 2, 10.0, 0.0, 0.0)
        for node in np.flatnonzero(demand.p_mw[2])[: 4 * (seed % 2)]
    )
    return replace(
        case,
        network="ac",
        infeasible="relax",
        feeder=replace(feeder, shunt=0.1j * rng.random(len(feeder)) / len(feeder)),
        slack=replace(case.slack, linear=price),
        generators=tuple(replace(g, linear=level, quadratic=0.0) for g in case.generators),
        curtailable=plants,
    )


@pytest.mark.parametrize(
    "seed", [1, 6, 17, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(20, 60))]
)
def test_the_means_obey_ac_power_flow_and_keep_the_limits(seed):
    market = clear(awkward_case(seed), cache=False)
    case, grid = market.case, market._grid
    model, amounts = grid.at(slice(None))
    flow = power_flow(case.feeder, *grid.pattern @ amounts[..., 0].T)
    assert_allclose(market.squared_voltage[0, ..., 0], flow.voltage_pu.T**2, atol=1e-6)
    imported = flow.p_mw[case.feeder.parent < 0].sum(axis=0)
    assert_allclose(market.mean("slack_import")["slack"], imported, atol=1e-5)
    rows = np.arange(grid.limits.grid_rows)
    z = model.values(rows, amounts)
    margin = grid.limits.gamma[rows] * np.linalg.norm(z[..., 1:], axis=2)
    over = z[..., 0] + margin - grid.limits.bound[rows]
    widened = market._solution.widened
    over[widened.step, widened.row] -= widened.amount
    assert over.max() < 1e-7


def test_the_literal_model_agrees():
    case = replace(random_case(9, steps=2, max_buses=20), network="ac")
    fast, literal = (clear(case, cache=False, method=method) for method in ("fast", "reference"))
    assert_allclose(fast.active_price, literal.active_price, atol=5e-3)
    assert (
        np.abs(fast.active_price - clear(replace(case, network="linear")).active_price).max() > 0.1
    )


def test_the_price_response_is_the_slope_of_the_delta_price():
    case = replace(random_case(13, steps=2, max_buses=20), network="ac")
    demand, node, size = case.demand, len(case.feeder) - 1, 1e-4
    germ = germ_of(len(case.germ.variables) + 1, 1)
    weights = np.zeros((1, 2, 4, len(germ.terms)))
    weights[0, :, :3, :-1] = demand.weights.dense(slice(None))[..., : len(germ.terms) - 1]
    weights[0, :, 3, -1] = size
    at = np.eye(len(case.feeder))[[node]]
    extra = Demand(
        (*demand.names, "extra"),
        np.vstack([demand.p_mw, at]),
        np.vstack([demand.q_mvar, 0 * at]),
        Weights.from_dense(weights),
        np.zeros(4),
    )
    market = clear(replace(case, germ=germ, demand=extra), cache=False)
    response = market.price_response([int(market.buses[node])])[0, :, 0, 0]
    assert_allclose(market.active_price[0, :, node, -1] / size, response, rtol=1e-4)


def test_voltage_keeps_its_limit_under_ac_and_is_saved_whole(tmp_path):
    case = load_case("voltage")
    case = case.select_days(case.example_day, case.example_day + 1)
    linear, market = clear(case), clear(replace(case, network="ac"))
    result = validate(market, samples=1000, buses=[])
    worst = result.worst().loc["bus 9", "upper voltage"]
    assert worst["binding_steps"] > 5
    assert worst["ac"] <= case.risk
    assert result.redispatch is None
    assert "loss" not in linear.price_parts()
    assert ac_gap_note(market) is None

    market.save(tmp_path / "market.npz")
    for copy in Market.load(tmp_path / "market.npz"), pickle.loads(pickle.dumps(market)):
        assert_array_equal(copy.active_price, market.active_price)
        assert_array_equal(copy.envelope([10], 0.25), market.envelope([10], 0.25))
    assert tmp_path / "day_ahead_loss_part.csv" in market.to_csv(tmp_path)


def test_a_linear_market_says_when_it_is_far_from_ac():
    net = small_net()
    assert ac_gap_note(clear(certain_case(net, network="linear"))) is None
    pp.create_shunt(net, 30, q_mvar=-3.0)
    market = clear(certain_case(net, network="linear", voltage_pu=[0.9, 1.2]))
    linear, ac = market.mean("voltage")[30].iloc[0], runpp(net).res_bus.at[30, "vm_pu"]
    assert f"bus 30 has {linear:.4f} p.u. for {ac:.4f}" in ac_gap_note(market)
    assert '`network = "ac"`' in ac_gap_note(market)


def test_a_step_that_does_not_converge_is_never_a_price(monkeypatch):
    net = small_net()
    net.load["scaling"] = 12.0
    with pytest.raises(InfeasibleError, match=r"2025-01-01 00:00.*power flow does not converge"):
        clear(certain_case(net, infeasible="relax"))
    linear = clear(certain_case(net, infeasible="relax", network="linear"))
    assert "no solution at 1 of 1 steps" in ac_gap_note(linear)

    monkeypatch.setattr(ac_clearing, "MAX_ITERATIONS", 2)
    with pytest.raises(PLMPError, match=r"day 0, step 0.*did not settle"):
        clear(certain_case(small_net(), [(30, [0, 3], [-2, 2], 50.1, 0)]), cache=False)


def test_feasibility_is_judged_under_ac():
    net = small_net()
    net.line["max_i_ka"], lowest = 1.0, runpp(small_net()).res_bus["vm_pu"].min()
    pp.create_shunt(net, 30, q_mvar=-1.5)
    keys = {"voltage_pu": [lowest + 0.005, 1.15]}
    with pytest.raises(InfeasibleError):
        clear(certain_case(net, network="linear", **keys))
    assert clear(certain_case(net, **keys)).relaxed().empty

    reached = runpp(net).res_bus.at[10, "vm_pu"]
    keys = {"voltage_pu": [0.9, highest := reached - 0.002]}
    with pytest.raises(InfeasibleError, match="upper voltage"):
        clear(certain_case(net, **keys))
    case = certain_case(net, infeasible="relax", **keys)
    for _ in "cold", "warm":
        with pytest.warns(PLMPWarning, match="widened"):
            row = clear(case).relaxed().set_index("element").loc["bus 10"]
        assert_allclose(row[["bound", "needed"]].astype(float), [highest, reached], atol=1e-5)
        assert row["widened"] > row["needed"]
