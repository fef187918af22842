import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import DynamicProgramming, compare, compare_fleet
from plmp_gym import PLMPError, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore:.*tangent")
BUSES, CAPACITY = [5, 10, 10], np.array([2, 0.5, 1])


@pytest.fixture(scope="module", params=[0.0, 0.5], ids=["no wear", "wear"])
def played(request):
    options = {"capacity_mwh": CAPACITY.tolist(), "wear_cost": request.param}
    env = parallel_env("congestion", BUSES, price_impact=True, **options)
    return env, compare_fleet(env, episodes=12), request.param


def optimum(env, result, episode, wear, agents, others):
    """The most that these agents can earn together, the others' power [step, agent] given."""
    day, market = result.day[episode], env.market
    price = (market.real_time(result.germ[episode], day) - market.day_ahead[day])[:, BUSES]
    response, fixed = market.price_response(BUSES)[day], others.copy()
    fixed[:, agents] = 0
    price = (price + np.einsum("tij,tj->ti", response, fixed))[:, agents]
    power, size = cp.Variable(price.shape), np.tile(CAPACITY[agents], (24, 1))
    impact = sum(
        cp.quad_form(power[t], response[t][np.ix_(agents, agents)], assume_PSD=True)
        for t in range(24)
    )
    level = cp.cumsum(power, axis=0)
    limits = [cp.abs(power) <= size / 4, cp.abs(level) <= size / 2, level[-1] == 0]
    loss = cp.sum(cp.multiply(price, power)) + impact + wear * cp.sum(cp.abs(power))
    return -cp.Problem(cp.Minimize(loss), limits).solve(cp.CLARABEL)


def test_regret_is_the_gain_of_an_independent_best_response(played):
    env, result, wear = played
    for name, agent in ("dp", 1), ("equilibrium", 0), ("equilibrium", 2), ("joint", 2):
        best = optimum(env, result, 3, wear, [agent], result.power_mw[name][3])
        assert result.profit[name][3, agent] + result.regret[name][3, agent] == pytest.approx(
            best, abs=1e-4
        )


def test_nobody_gains_by_leaving_the_equilibrium_and_no_regret_is_negative(played):
    _, result, _ = played
    assert_allclose(result.regret["equilibrium"], 0, atol=1e-4)
    assert min(regret.min() for regret in result.regret.values()) > -1e-4
    assert result.regret["joint"].mean() > 0.01


def test_the_joint_optimum_earns_most(played):
    env, result, wear = played
    total = {name: profit.sum(axis=1) for name, profit in result.profit.items()}
    assert total["joint"][0] == pytest.approx(
        optimum(env, result, 0, wear, [0, 1, 2], np.zeros((24, 3))), abs=1e-4
    )
    assert all((total["joint"] >= other - 1e-4).all() for other in total.values())


def test_the_results_replay_in_the_parallel_environment(played):
    env, result, _ = played
    policies = {agent: DynamicProgramming(env, agent=agent) for agent in env.possible_agents}
    observations, profit = env.reset(options={"day": result.day[1], "germ": result.germ[1]})[0], 0
    while env.agents:
        actions = {agent: policies[agent].predict(observations[agent])[0] for agent in env.agents}
        observations, *_, infos = env.step(actions)
        profit += np.array([info["profit"] for info in infos.values()])
    assert_allclose(profit, result.profit["dp"][1])
    with pytest.raises(PLMPError, match="Name one"):
        DynamicProgramming(env)


def test_regret_is_not_negative_with_delay_ramps_or_losses():
    for options in (
        {"price_impact": True, "price_delay": 1, "ramp_limit": 0.3},
        {"price_impact": False, "efficiency": 0.9},
    ):
        result = compare_fleet(
            parallel_env(buses=[5, 10], **options), {"idle": lambda seen: 0 * seen[:, 0]}, 8
        )
        assert min(regret.min() for regret in result.regret.values()) > -1e-4
        assert not result.profit["idle"].any()


def test_a_function_of_one_observation_does_not_pass_on_a_square_batch():
    env = parallel_env(buses=[5] * 7, price_impact=False)  # An observation has 7 × 7 entries.
    with pytest.raises(PLMPError, match=r"'mine'.*shape"):
        compare_fleet(env, {"mine": lambda one: -np.sign(one[2])}, 7)


@pytest.mark.slow
def test_small_storage_earns_what_a_price_taker_does():
    taker = compare(episodes=40, case="voltage", baselines=["full-dp"])
    small = compare(
        episodes=40, case="voltage", baselines=["full-dp"], price_impact=True, capacity_mwh=1e-6
    )
    for name in "dp", "full-dp", "hindsight":
        assert small.profit[name].mean() * 1e6 == pytest.approx(taker.profit[name].mean(), rel=2e-3)
