"""What holds for all of hindsight's plans."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.hindsight import equilibrium, joint_optimum
from plmp_gym.envs.pricing import delta_prices
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import OSQP, draw, in_hindsight

pytestmark = pytest.mark.filterwarnings("ignore:.*tangent")


@pytest.mark.parametrize("plan", [equilibrium, joint_optimum])
@pytest.mark.parametrize(
    ("case", "buses", "options"),
    [
        ("congestion", [5, 10, 10], {"price_impact": True, "capacity_mwh": [2, 0.5, 1]}),
        ("congestion", [10], {"price_impact": True, "wear_cost": 1}),
        ("voltage", [9, 10], {"efficiency": 0.9}),
    ],
    ids=str,
)
def test_a_plan_does_not_depend_on_the_other_episodes(plan, case, buses, options):
    fleet = EnvironmentSpec.create(case, buses, **options)
    episodes, chosen = draw(fleet, 6, [146, 71]), np.array([4, 2, 1])
    assert_allclose(
        plan(fleet, episodes[chosen]).power, plan(fleet, episodes).power[chosen], atol=1e-9
    )


def test_equal_agents_share_the_joint_plan_equally():
    fleet = EnvironmentSpec.create("congestion", [10, 5, 10], price_impact=True)
    plans = joint_optimum(fleet, draw(fleet, 2, 71)).power
    assert_allclose(plans[..., 0], plans[..., 2], atol=1e-4)


@pytest.mark.parametrize("wear_cost", [0, 1])
@pytest.mark.parametrize(
    ("buses", "sizes"), [([10], [3]), ([5, 10, 10], [2, 0.5, 1])], ids=["alone", "fleet"]
)
def test_under_price_impact_each_plan_is_osqps_best_response_to_the_others(buses, sizes, wear_cost):
    options = {"price_impact": True, "capacity_mwh": sizes, "wear_cost": wear_cost}
    fleet = EnvironmentSpec.create("congestion", buses, **options)
    episode = draw(fleet, 1, 71)
    settled = in_hindsight(fleet, episode)
    response = fleet.market.price_response(buses)[71]
    for agent, size in enumerate(sizes):
        others = settled.power_mw[:, 0] * (np.arange(len(sizes)) != agent)
        price = delta_prices(fleet, episode)[:, 0, agent] + (response[:, agent] * others).sum(
            axis=1
        )
        power = cp.Variable(24)
        cost = price @ power + response[:, agent, agent] @ power**2 + wear_cost * cp.norm1(power)
        stored = cp.cumsum(power)
        limits = [cp.abs(power) <= size / 4, cp.abs(stored) <= size / 2, stored[-1] == 0]
        best = -cp.Problem(cp.Minimize(cost), limits).solve(**OSQP)
        assert settled.profit[:, 0, agent].sum() == pytest.approx(best, abs=1e-4)
