import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import plmp_gym
from plmp_gym import PLMPError
from tests.envs.helpers import price_scale

EPISODES = 200


def evening_step(shares):
    """The observations at 18:00 of the same episodes, and how far these actions move the price."""
    envs = gym.make_vec("PLMP-MoverJumps-v0", EPISODES)
    envs.reset(seed=0)
    for _ in range(18):
        observations = envs.step(np.zeros((EPISODES, 1)))[0]
    price = envs.step(np.reshape(shares, (-1, 1)))[4]["delta_price"]
    return observations, price / price_scale(envs.market) - observations[:, 2]


@pytest.mark.parametrize(("entry", "sign"), [(-2, 1), (-1, -1)])
def test_the_settled_price_jumps_just_beyond_the_share_that_is_shown(entry, sign):
    share = evening_step(np.zeros(EPISODES))[0][:, entry]
    jumps = share < 1
    assert jumps.any()
    assert (sign * evening_step(sign * share)[1]).max() < 0.2
    assert (sign * evening_step(sign * (share + 1 / 256))[1])[jumps].min() > 0.5


def test_all_else_is_as_in_the_mover_task():
    shown = gym.make("PLMP-MoverJumps-v0")
    assert shown.unwrapped.observation_names[-2:] == ["jump_charging", "jump_discharging"]
    assert_array_equal(shown.reset(seed=1)[0][:-2], gym.make("PLMP-Mover-v0").reset(seed=1)[0])


def test_an_agent_of_twice_the_size_meets_the_jump_at_half_the_share():
    env = plmp_gym.parallel_env(
        "congestion", [10, 10], capacity_mwh=[1, 2], price_impact="redispatch", show_jumps=True
    )
    shares = np.array([[each[-2] for each in env.reset(seed=s)[0].values()] for s in range(20)])
    small, large = shares[shares[:, 0] < 1].T
    assert len(small)
    assert large == pytest.approx(small / 2, abs=1 / 256)


def test_there_are_no_jumps_without_redispatch():
    with pytest.raises(PLMPError, match="redispatch"):
        gym.make("PLMP-ESS-v0", show_jumps=True)
