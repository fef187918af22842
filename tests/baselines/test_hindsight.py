"""What holds for all of hindsight's plans."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.hindsight import equilibrium, joint_optimum
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import draw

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
    assert_allclose(plan(fleet, episodes[chosen]), plan(fleet, episodes)[:, chosen], atol=1e-9)


def test_equal_agents_share_the_joint_plan_equally():
    fleet = EnvironmentSpec.create("congestion", [10, 5, 10], price_impact=True)
    plans = joint_optimum(fleet, draw(fleet, 2, 71))
    assert_allclose(plans[..., 0], plans[..., 2], atol=1e-4)
