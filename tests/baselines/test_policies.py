"""The policies against brute force on short days, and against their definitions."""

import functools
import itertools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from baselines import (
    DynamicProgramming,
    FullDynamicProgramming,
    MarkovDynamicProgramming,
    ModelPredictive,
    RuleBased,
    compare,
    hindsight_plan,
)
from plmp_gym import PLMPError, PLMPWarning
from plmp_gym.envs.pricing import delta_prices
from plmp_gym.envs.spec import spec_of
from tests import DATA

STEPS, HOURS = 6, 4
OPTIONS = [
    {"c_rate": 1 / 16},
    {"c_rate": 0.09, "wear_cost": 1.0},
    {"c_rate": 1.0},
    {"c_rate": 1 / 16, "efficiency": 0.9},
]


@pytest.fixture(scope="module", params=[50, -20], ids=["positive prices", "negative prices"])
def short(request):
    cost = {"linear": request.param, "quadratic": 15, "variance": 200}
    case = plmp_gym.load_case(
        DATA / "reference/plain/case.toml", step_minutes=60 * HOURS, slack={"cost": cost}
    )
    return plmp_gym.clear(case, cache=False)


def replay(env, germ, choose):
    observation, _ = env.reset(options={"day": 0, "germ": germ})
    for step in range(STEPS):
        action = choose(step, observation)
        following, *_, info = env.step(action)
        yield observation, info
        observation = following


def best_by_enumeration(price, day_ahead, impact=0.0, c_rate=0.25, efficiency=1.0, wear_cost=0.0):
    """The best plan for each pattern of charging and discharging steps, by cvxpy."""
    charge, discharge, may_charge = (
        cp.Variable(STEPS, nonneg=True),
        cp.Variable(STEPS, nonneg=True),
        cp.Parameter(STEPS),
    )
    stored = charge * efficiency**0.5 - discharge / efficiency**0.5
    power, level = charge - discharge, 0.5 + HOURS * cp.cumsum(stored)
    loss = price @ power + day_ahead @ (power - stored) + wear_cost * cp.sum(charge + discharge)
    limits = [charge <= c_rate * may_charge, discharge <= c_rate * (1 - may_charge)]
    problem = cp.Problem(
        cp.Minimize(HOURS * (loss + impact * cp.sum_squares(power))),
        [*limits, level >= 0, level <= 1, level[-1] == 0.5],
    )
    best = -np.inf
    for pattern in itertools.product([0, 1], repeat=STEPS):
        may_charge.value = np.array(pattern)
        best = max(best, -problem.solve(cp.CLARABEL))
    return best


@pytest.mark.parametrize(
    "options", [*OPTIONS, {"c_rate": 0.1, "wear_cost": 0.5, "price_impact": True}], ids=str
)
def test_hindsight_replays_for_the_brute_force_optimum(short, options):
    env = gym.make("PLMP-ESS-v0", case=short, **options)
    own = {key: value for key, value in options.items() if key != "price_impact"}
    for seed in range(2):
        germ = short.case.germ.sample(np.random.default_rng(seed), (STEPS,))
        plan = hindsight_plan(env, 0, germ)
        profit = sum(
            info["profit"] for _, info in replay(env, germ, lambda step, _, plan=plan: plan[step])
        )
        day_ahead = short.day_ahead[0, :, 1]
        impact = 2 * 200 / 10 * ("price_impact" in options)
        best = best_by_enumeration(
            short.real_time(germ)[:, 1] - day_ahead, day_ahead, impact, **own
        )
        assert profit == pytest.approx(best, abs=1e-5)


def scenario_tree(outcomes, day_ahead, shares, c_rate, efficiency=1.0, wear_cost=0.0):
    """q_value(step, level, price, share), by recursion over every action and outcome."""
    up, down = c_rate * HOURS * efficiency**0.5, c_rate * HOURS / efficiency**0.5

    def q_value(step, level, price, share):
        left = STEPS - step - 1
        after = level + share * (up if share > 0 else down)
        after = min(max(after, 0, 0.5 - left * up), 1, 0.5 + left * down)
        bought = (after - level) * efficiency ** (-0.5 if after > level else 0.5)
        now = -bought * price - wear_cost * abs(bought) - (bought - after + level) * day_ahead[step]
        return now + value(step + 1, round(after, 12))

    @functools.cache
    def value(step, level):
        if step == STEPS:
            return 0.0
        return sum(
            chance * max(q_value(step, level, price, a) for a in shares)
            for chance, price in outcomes[step]
        )

    return q_value


@pytest.mark.parametrize(
    ("options", "discrete"),
    [*((options, True) for options in OPTIONS), (OPTIONS[0], False), ({"c_rate": 0.075}, False)],
    ids=str,
)
def test_dp_takes_a_best_action_of_the_scenario_tree(short, options, discrete):
    env = gym.make("PLMP-ESS-Discrete-v0" if discrete else "PLMP-ESS-v0", case=short, **options)
    magnitude, up = spec_of(env).prosumers[0].prices.forecast()[:, :STEPS]
    outcomes = [
        [(q, m / (2 * q)), (1 - q, -m / (2 * (1 - q)))] for m, q in zip(magnitude, up, strict=True)
    ]
    shares = [-1, 0, 1] if discrete else np.linspace(-1, 1, 13)
    q_value, policy = (
        scenario_tree(outcomes, short.day_ahead[0, :, 1], shares, **options),
        DynamicProgramming(env),
    )
    for seed in range(10):
        germ = short.case.germ.sample(np.random.default_rng(seed), (STEPS,))
        for step, (observation, info) in enumerate(
            replay(env, germ, lambda _, seen: policy.predict(seen)[0])
        ):
            state = step, (float(observation[0]) + 1) / 2, info["delta_price"]
            taken = q_value(*state, info["power_mw"] / options["c_rate"])
            assert taken == pytest.approx(max(q_value(*state, share) for share in shares), abs=1e-4)


def test_the_rule_is_the_papers():
    env = gym.make("PLMP-ESS-v0")
    policy = RuleBased(env)
    for seed in range(20):
        observation, level = env.reset(seed=seed)[0], 0.5
        for hour in range(1, 25):
            observation, *_, info = env.step(policy.predict(observation)[0])
            if hour <= 22:
                expected = -min(level, 0.25) if info["delta_price"] >= 0 else min(1 - level, 0.25)
            else:
                expected = (
                    0.5 - level if hour == 24 else 0.25 * (level < 0.25) - 0.25 * (level > 0.75)
                )
            assert info["power_mw"] == pytest.approx(expected)
            level += expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"c_rate": 0.3, "wear_cost": 1},
        pytest.param({"efficiency": 0.85}, marks=pytest.mark.slow),
        pytest.param({"efficiency": 0.85, "discrete": True}, marks=pytest.mark.slow),
        {"price_impact": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["plain", "overvoltage"])
def test_full_dp_earns_its_value_function_and_no_policy_earns_more(name, options, reference_market):
    market, options = reference_market(name), dict(options)
    discrete = options.pop("discrete", False)
    env = gym.make("PLMP-ESS-Discrete-v0" if discrete else "PLMP-ESS-v0", case=market, **options)
    episodes = 600 if "efficiency" in options or "price_impact" in options else 20_000
    result = compare(None, episodes, 0, market, discrete=discrete, **options)
    table = result.table()
    assert (
        abs(table["profit"]["full-dp"] - FullDynamicProgramming(env).expected_profit(0))
        < 1.6 * table["profit_ci95"]["full-dp"]
    )
    for other in "rule", "dp", "mpc":
        gain = result.profit[other] - result.profit["full-dp"]
        assert gain.mean() <= 3 * gain.std() / np.sqrt(episodes)
    assert min(regret.min() for regret in result.regret.values()) > -1e-6


@pytest.mark.parametrize("capacity_mwh", [30, 3000])
@pytest.mark.filterwarnings("ignore:.*tangent")
def test_full_dp_reaches_the_linear_quadratic_optimum_of_a_large_storage(
    reference_market, capacity_mwh
):
    """With no limit near, a step earns σ²/4S, less the 1/steps-left of it that returning costs."""
    market, impact = reference_market("plain"), 2 * 200 / 10
    variance, left = market.std()[1].to_numpy() ** 2, np.arange(24, 0, -1)
    env = gym.make("PLMP-ESS-v0", case=market, price_impact=True, capacity_mwh=capacity_mwh)
    exact = (variance * (1 - 1 / left)).sum() / (4 * impact)
    assert FullDynamicProgramming(env).expected_profit(0) == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_mpc_expects_what_correlated_episodes_bring():
    envs = gym.make_vec("PLMP-ESS-v0", 200_000, case="voltage", correlation=0.8)
    fleet = envs._spec
    episodes = fleet.sampler("all").draw(np.random.default_rng(0), 200_000, {"day": 146})
    price = delta_prices(fleet, episodes)[..., 0]
    now, *later = episodes.times[10:, 0]
    expected, own_slice = ModelPredictive(envs)._by_price.after(now, np.array(later), price[10])
    assert len(expected) == 32
    measured = np.array([price[11:, own_slice == i].mean(axis=1) for i in range(len(expected))])
    assert (abs(measured - expected) < 0.07 * price[11:].std(axis=1)).all()


def test_without_correlation_mpc_trades_greedily_while_it_can():
    envs = gym.make_vec("PLMP-ESS-v0", 50)
    policy, (observations, info) = ModelPredictive(envs), envs.reset(seed=0)
    policy.begin_episodes(info["day"])
    assert_allclose(policy.predict(observations)[0][:, 0], -np.sign(observations[:, 2]))


@pytest.mark.parametrize("kind", [RuleBased, DynamicProgramming])
@pytest.mark.parametrize("name", ["PLMP-ESS-v0", "PLMP-ESS-Discrete-v0"])
def test_a_batch_of_mixed_steps_gets_the_single_answers(kind, name):
    env = gym.make(name)
    observations = [
        env.reset(seed=0)[0],
        *(env.step(env.action_space.sample())[0] for _ in range(24)),
    ]
    singles = [kind(env).predict(observation)[0] for observation in observations]
    assert all(action in env.action_space for action in singles)
    assert_array_equal(kind(env).predict(np.array(observations[::-1]))[0], singles[::-1])


def test_policies_refuse_by_name_what_they_cannot_do():
    env = gym.make("PLMP-ESS-v0", forecast="coefficients")
    with pytest.raises(PLMPError, match='forecast="coefficients"'):
        DynamicProgramming(env)
    with pytest.raises(PLMPError, match="begin_episodes"):
        FullDynamicProgramming(env).predict(env.reset()[0])
    with pytest.raises(PLMPError, match=r"RuleBased takes.*\(72,\)"):
        RuleBased(env).predict(np.zeros(49))
    with pytest.raises(PLMPError, match="not a plmp-gym environment"):
        RuleBased(gym.make("CartPole-v1"))


@pytest.mark.parametrize(
    "kind", [FullDynamicProgramming, MarkovDynamicProgramming, ModelPredictive]
)
@pytest.mark.parametrize("played", [1, 24], ids=["within the day", "at its end"])
def test_a_planner_notices_a_reset(kind, played):
    env = gym.make("PLMP-ESS-v0", case="congestion")
    policy, (observation, _) = kind(env), env.reset(options={"day": 71})
    policy.begin_episodes(71)
    for _ in range(played):
        observation, *_ = env.step(policy.predict(observation)[0])
    observation, info = env.reset(options={"day": 72})
    for _ in range(2):
        with pytest.raises(PLMPError, match=r"for day 71.*of day 72.*begin_episodes"):
            policy.predict(observation)
        observation, *_ = env.step([0.0])
    policy.begin_episodes(info["day"])
    assert policy.predict(observation)[0] in env.action_space


def test_a_planner_notices_a_batchs_autoreset_and_another_markets_forecasts():
    envs = gym.make_vec("PLMP-ESS-v0", 3, autoreset_mode="SameStep")
    policy, (observations, info) = FullDynamicProgramming(envs), envs.reset(seed=0)
    policy.begin_episodes(info["day"])
    for _ in range(24):
        observations, *_ = envs.step(policy.predict(observations)[0])
    with pytest.raises(PLMPError, match="begin_episodes"):
        policy.predict(observations)
    with pytest.warns(PLMPWarning, match="not those of any day"):
        policy.predict(gym.make_vec("PLMP-ESS-v0", 3, case="voltage").reset(seed=0)[0])


@pytest.mark.parametrize("kind", [RuleBased, DynamicProgramming, FullDynamicProgramming])
def test_a_policy_refuses_an_environment_whose_wrappers_change_its_inputs(kind):
    env = gym.make("PLMP-ESS-v0")
    kind(gym.wrappers.RecordEpisodeStatistics(env))
    for wrapped in gym.wrappers.RescaleAction(env, 0, 1), gym.wrappers.NormalizeObservation(env):
        with pytest.raises(PLMPError, match=type(wrapped).__name__):
            kind(wrapped)


def test_on_the_germ_mpc_takes_the_first_step_of_the_best_plan_for_the_expected_prices(short):
    options = {"c_rate": 0.09, "wear_cost": 0.2}
    env = gym.make(
        "PLMP-ESS-v0", case=short, correlation=[0.9, 0.5, 0], forecast="updated", **options
    )
    policy, prosumer = ModelPredictive(env), spec_of(env).prosumers[0]
    for seed in range(3):
        observation, info = env.reset(seed=seed)
        policy.begin_episodes(info["day"])
        shown = np.append(observation[2], observation[prosumer.layout["expected"]])
        power = cp.Variable(STEPS)
        loss = prosumer.prices.scale * shown @ power + 0.2 * cp.norm1(power)
        level = HOURS * cp.cumsum(power)
        limits = [cp.abs(power) <= 0.09, cp.abs(level) <= 0.5, level[-1] == 0]
        cp.Problem(cp.Minimize(loss), limits).solve(cp.CLARABEL)
        assert policy.predict(observation)[0] == pytest.approx(power.value[0] / 0.09, abs=1e-3)


def test_dp_reads_another_markets_forecasts_as_its_own_dp_would():
    own, other = (gym.make_vec("PLMP-ESS-v0", 20, bus=bus, case="congestion") for bus in (10, 3))
    observations, _ = other.reset(seed=0)
    policies = DynamicProgramming(own), DynamicProgramming(other)
    for _ in range(24):
        foreign, native = (policy.predict(observations)[0] for policy in policies)
        assert_allclose(foreign, native, atol=1e-6)
        observations, *_ = other.step(native)


def test_with_a_bill_dp_refuses_an_observation_of_another_tariff():
    own, other = (
        gym.make("PLMP-ESS-v0", days=1, tariff={"price": range(0, 24 * k, k), "export_fee": 1})
        for k in (1, -1)
    )
    with pytest.raises(PLMPError, match="not of any episode"):
        DynamicProgramming(own).predict(other.reset(seed=0)[0])


def test_with_own_load_the_rule_keeps_the_meter_at_zero():
    env = gym.make("PLMP-ESS-v0", capacity_mwh=100, load_share=0.1, tariff={"import_fee": 50})
    policy, (observation, _) = RuleBased(env), env.reset(seed=0)
    for _ in range(12):
        observation, *_, info = env.step(policy.predict(observation)[0])
        assert info["power_mw"] < 0
        assert info["bill"] == pytest.approx(0, abs=1e-4)


def test_with_a_bill_the_rule_compares_with_the_steps_in_which_it_can_charge(short):
    price, plugged = np.array([30, 20, 25, 90, 90, 10.0]), np.array([1, 1, 1, 0, 0, 0])
    device = plmp_gym.Device(100, 1, power_max=plugged)
    env = gym.make(
        "PLMP-ESS-v0", case=short, device=device, tariff={"price": price, "export_fee": 1}
    )
    policy, (observation, _) = RuleBased(env), env.reset(seed=0)
    asked = []
    for _ in range(3):
        asked.append(policy.predict(observation)[0].item())
        observation, *_ = env.step([0.0])
    assert asked == [-1, 1, -1]


def test_mpc_burns_energy_at_a_negative_price_as_hindsight_does(short):
    options = {
        "efficiency": 0.8,
        "tariff": {"price": -50, "export_price": -50},
        "baselines": ["mpc"],
    }
    result = compare(None, 1, case=short, **options)
    assert result.profit["mpc"] == pytest.approx(result.profit["hindsight"], rel=1e-3)
    assert result.profit["mpc"] > 10
