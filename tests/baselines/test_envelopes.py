"""Policies and hindsight within operating envelopes."""

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import (
    DynamicProgramming,
    FullDynamicProgramming,
    MarkovDynamicProgramming,
    ModelPredictive,
    hindsight_plan,
)
from baselines.hindsight import best_responses, equilibrium, joint_optimum
from plmp_gym.envs.pricing import delta_prices
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import OSQP, draw, in_hindsight, played, profit

pytestmark = pytest.mark.filterwarnings("ignore:.*tangent")
DAY = 71
PLANNERS = FullDynamicProgramming, MarkovDynamicProgramming, ModelPredictive


@pytest.mark.parametrize(
    ("case", "discrete", "options"),
    [
        ("congestion", False, {}),
        ("congestion", True, {"correlation": 0.8, "wear_cost": 1}),
        ("congestion", False, {"correlation": 0.8, "price_impact": True}),
        ("voltage", False, {"correlation": 0.8, "efficiency": 0.9, "capacity_mwh": 20}),
    ],
    ids=str,
)
def test_no_regret_is_negative_and_planning_beats_being_cut(case, discrete, options):
    fleet = EnvironmentSpec.of_one(case, None, discrete, limits="enforce", **options)
    episodes = draw(fleet, 30, DAY if case == "congestion" else 146)
    best = in_hindsight(fleet, episodes)
    assert_allclose(best.power_mw.swapaxes(0, 1), equilibrium(fleet, episodes).power, atol=1e-9)
    profits = {
        kind: profit(played(kind, fleet, episodes)) for kind in (DynamicProgramming, *PLANNERS)
    }
    assert all((each <= profit(best) + 1e-9).all() for each in profits.values())
    assert profits[MarkovDynamicProgramming].mean() > profits[DynamicProgramming].mean()


@pytest.mark.parametrize("kind", [*PLANNERS, hindsight_plan])
def test_where_the_envelope_is_only_observed_the_plans_cost_nothing(kind):
    env = gym.make("PLMP-ESS-v0", case="congestion", limits="observe", correlation=0.5)
    germ = env.unwrapped.market.case.germ.sample(np.random.default_rng(0), (24,))
    observation, _ = env.reset(options={"day": DAY, "germ": germ})
    if kind is hindsight_plan:
        plan = hindsight_plan(env, DAY, germ)
    else:
        policy = kind(env)
        policy.begin_episodes(DAY)
    traded = 0
    for step in range(24):
        action = plan[step] if kind is hindsight_plan else policy.predict(observation)[0]
        observation, *_, info = env.step(action)
        assert info["cost"] < 1e-6
        traded += abs(info["power_mw"])
    assert traded > 0.5


def test_a_fleets_plans_are_the_best_within_its_envelopes():
    buses, size = [5, 10, 10], np.array([2, 0.5, 1])
    options = {"capacity_mwh": size.tolist(), "price_impact": True, "limits": "enforce"}
    fleet = EnvironmentSpec.create("congestion", buses, **options)
    episodes = draw(fleet, 2, DAY)
    settled = in_hindsight(fleet, episodes)
    _, best = best_responses(fleet, episodes, settled.power_mw.swapaxes(0, 1))
    assert_allclose(best, settled.profit.sum(axis=0), atol=1e-5)

    charge, discharge = (each[:, 0] * size / 4 for each in fleet.envelope(episodes))
    store = fleet.outlook(episodes)[0].firm_store
    lowest, highest = store.energy_min[:, 0] / size, store.energy_max[:, 0] / size
    power, response = cp.Variable((24, 3)), fleet.market.price_response(buses)[DAY]
    loss = cp.sum(cp.multiply(delta_prices(fleet, episodes)[:, 0], power))
    loss += sum(cp.quad_form(power[t], response[t], assume_PSD=True) for t in range(24))
    state = 0.5 + cp.cumsum(power, axis=0) @ np.diag(1 / size)
    limits = [power <= charge, power >= -discharge, state >= lowest, state <= highest]
    joint = profit(in_hindsight(fleet, episodes, joint_optimum))[0]
    assert joint == pytest.approx(-cp.Problem(cp.Minimize(loss), limits).solve(**OSQP), abs=1e-4)
