"""Chance constraints hold at the rate that they claim."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from baselines import validate
from plmp_gym.checks import seeded
from plmp_gym.market.operation import Trading, operate
from plmp_gym.market.redispatch import Redispatch
from tests import DATA

NORMAL = {name: {"distribution": "normal"} for name in ("weather", "demand", "sun")}
SAMPLES = 6000


def rates(name, **overrides):
    case = plmp_gym.load_case(DATA / "reference" / name / "case.toml", **overrides)
    market = plmp_gym.clear(case, cache=False)
    return market, validate(market, samples=SAMPLES, buses=[]).rates


@pytest.mark.parametrize(
    ("name", "limit", "weights", "overrides"),
    [
        ("congested", "P downstream", {"active_flow": 1}, {}),
        (
            "congested",
            "flow at 30°",
            {"active_flow": np.sqrt(3) / 2, "reactive_flow": 1 / 2},
            {"flow_limit": "polygon", "branch": [{"between": [2, 3], "rating_mva": 1.6}]},
        ),
        ("overvoltage", "upper voltage", {"squared_voltage": 1}, {"risk": 0.1}),
    ],
)
def test_a_normal_germ_violates_a_binding_limit_at_the_rate_epsilon(
    name, limit, weights, overrides
):
    market, table = rates(name, germ=NORMAL, **overrides)
    at = ["line 2-3" if name == "congested" else 12]
    z = sum(weight * market.coefficients(each, 0, at)[:, 0] for each, weight in weights.items())
    binding = table[table["binds"] & (table["limit"] == limit)]
    uncertain, risk = np.linalg.norm(z[binding["step"], 1:], axis=1) > 1e-6, market.case.risk
    assert uncertain.any()
    assert_allclose(binding["linear"][uncertain], risk, atol=4 * np.sqrt(risk / SAMPLES))
    assert not binding["linear"][~uncertain].any()


@pytest.mark.parametrize("name", ["congested", "overvoltage"])
def test_the_robust_margin_never_exceeds_epsilon(name):
    skewed = {name: {"distribution": "gamma", "shape": 0.5} for name in NORMAL}
    _, table = rates(name, germ=skewed, margin="robust", risk=0.2)
    assert table["binds"].any()
    assert 0 < table["linear"].max() <= 0.2


def test_ac_voltages_with_storage_are_pandapowers(reference_market):
    market = reference_market("overvoltage")
    germ = np.array([[[0.5, 0.6, 0.9]] * 24])
    trading = Trading([5, 5], np.full((24, 1, 2), 0.1), shared=False)
    noon = list(operate(market, np.zeros(1, int), germ, trading))[12]

    net = pp.from_json(str(DATA / "reference/overvoltage/grid.json"))
    _, homes, shops, solar = (
        (DATA / "reference/overvoltage/profiles.csv").read_text().splitlines()[13].split(",")
    )
    psi = market.case.germ.basis(germ[0, 0])
    net.load["scaling"] *= np.where(
        net.load["bus"].isin([1, 4, 7, 10]),
        float(shops) * (1 + 0.08 * psi[1]),
        float(homes) * (1 + 0.12 * psi[2]),
    )
    net.sgen["scaling"] *= float(solar) * (1 + 0.2 * psi[3])
    p_mw, q_mvar = (
        market.coefficients(f"{kind}_dispatch", 0)[12, 0] @ psi for kind in ("active", "reactive")
    )
    pp.create_sgen(net, 12, p_mw, q_mvar)
    pp.create_load(net, 5, 0.2)
    pp.runpp(net, numba=False)
    voltage = noon.voltage_pu(noon.ac())[market.case.feeder.bus_node, 0]
    assert_allclose(voltage, net.res_bus["vm_pu"], atol=1e-5)


def test_generators_take_their_share_of_storage_only_when_asked(reference_market):
    market = reference_market("overvoltage")
    day, germ, power = np.zeros(1, int), np.full((1, 24, 3), 0.5), np.ones((24, 1, 1))
    alone, unshared, shared = (
        next(operate(market, day, germ, trading)).dispatch[0, 0]
        for trading in (None, Trading([3], power, False), Trading([3], power, True))
    )
    assert unshared == alone
    assert shared - alone == pytest.approx((1 / 500) / (1 / 500 + 1 / 10))


def test_prosumers_are_measured_on_the_same_germs():
    result = validate("voltage", samples=200, capacity_mwh=1e-9)
    assert (result.settings["buses"], result.watched_bus) == ([5, 10], 9)
    assert_allclose(
        result.watched_voltage_pu["with"], result.watched_voltage_pu["without"], atol=1e-8
    )
    assert_allclose(result.rates["ac_with_prosumers"], result.rates["ac"])
    assert 0 < result.voltage_error_pu["without"] < 0.02
    assert result.overall["profit"].abs().max() < 1e-6


def test_envelopes_keep_the_limits_that_free_prosumers_break():
    result = validate("congestion", samples=300, buses=[10])
    line = result.worst().loc["line 8-9", "P downstream"]
    assert line["linear_with_envelopes"] <= line["linear"] < 0.1 < line["linear_with_prosumers"]
    overall = result.overall
    assert overall.at["with", "profit"] > overall.at["enveloped", "profit"] > 0
    assert overall.at["with", "excess"] > 20 * overall.at["enveloped", "excess"] > 0
    # Only the line is ever broken, so the steps with any violation are its own.
    own = result.rates.query("element == 'line 8-9'")["ac_with_prosumers"].sum() / 24
    assert overall.at["with", "ac"] == pytest.approx(own)
    assert "within envelopes" in str(result)
    assert max(map(len, str(result).splitlines())) <= 80
    assert 'set network = "ac"' in str(result)
    cured = plmp_gym.load_case("congestion", network="ac").select_days(71, 72)
    assert "back_off" not in str(validate(cured, samples=300, buses=[10]))


def test_the_published_price_is_the_marginal_cost_only_while_no_limit_matters():
    free = validate("balancing", samples=100, buses=[]).redispatch.loc[10, "all"]
    assert_allclose(free, [24, 1, 0, 0], atol=1e-3)

    market = plmp_gym.clear("congestion")
    day, germ = market.case.example_day, market.case.germ.sample(seeded(0), (100, 24))
    steps = np.unique(market.binding(day).query("kind == 'flow'")["step"])
    redispatch, at_rest = Redispatch(market, [10]), np.zeros((100, 1))
    again = np.ravel(
        [redispatch.solve(np.full(100, 24 * day + t), germ[:, t], at_rest)[0] for t in steps]
    )
    published = (market.real_time(germ, day) - market.day_ahead[day])[:, steps, 10].T.ravel()
    expected = [
        len(steps),
        np.corrcoef(published, again)[0, 1],
        (again - published).mean(),
        np.mean(published * again < 0),
    ]
    found = validate(market, samples=100, buses=[]).redispatch.loc[10, "binding"]
    assert_allclose(found, expected, atol=2e-3)
    assert found["correlation"] < 0.9


def test_too_many_samples_are_refused_at_once():
    with pytest.raises(plmp_gym.PLMPError, match="samples is 1,000,000,000, and the limit"):
        validate(samples=10**9)
