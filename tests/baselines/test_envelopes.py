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
from baselines.evaluation.rollout import replay
from baselines.hindsight import best_profits, equilibrium, joint_optimum
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import OSQP, draw, played, profit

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
    plan = equilibrium(fleet, episodes)
    best = replay(fleet, episodes, plan)
    assert_allclose(best.power_mw, plan * fleet.power_mw, atol=1e-9)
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
    settled = replay(fleet, episodes, equilibrium(fleet, episodes))
    best = best_profits(fleet, episodes, settled.power_mw)
    assert_allclose(best, settled.profit.sum(axis=0), atol=1e-5)

    charge, discharge = (each[:, 0] * size / 4 for each in fleet.envelope(episodes))
    lowest, highest = (each[:, 0] for each in fleet.stages(episodes).bounds[2:])
    power, response = cp.Variable((24, 3)), fleet.market.price_response(buses)[DAY]
    loss = cp.sum(cp.multiply(fleet.delta_prices(episodes)[:, 0], power))
    loss += sum(cp.quad_form(power[t], response[t], assume_PSD=True) for t in range(24))
    state = 0.5 + cp.cumsum(power, axis=0) @ np.diag(1 / size)
    limits = [power <= charge, power >= -discharge, state >= lowest, state <= highest]
    joint = profit(replay(fleet, episodes, joint_optimum(fleet, episodes)))[0]
    assert joint == pytest.approx(-cp.Problem(cp.Minimize(loss), limits).solve(**OSQP), abs=1e-4)
