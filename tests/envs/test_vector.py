import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym  # noqa: F401
from plmp_gym import PLMPError

pytestmark = pytest.mark.filterwarnings("ignore:.*tangent")


@pytest.mark.parametrize("name", ["PLMP-ESS-v0", "PLMP-ESS-Discrete-v0"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"efficiency": 0.8, "wear_cost": 2, "c_rate": 0.3},
        {"price_impact": True, "forecast": "coefficients"},
        {
            "limits": "enforce",
            "efficiency": 0.8,
            "forecast": "updated",
            "correlation": [0.9, 0, -1],
        },
        {"limits": "observe", "price_impact": True},
        {"price_impact": "redispatch", "overload_price": 500, "forecast": "updated"},
    ],
    ids=str,
)
def test_it_equals_the_single_environment_step_for_step(name, options):
    days, germs = [0, 71, 365], np.random.default_rng(0).random((3, 24, 3))
    envs = gym.make_vec(name, 3, case="congestion", **options)
    singles = [gym.make(name, case="congestion", **options) for _ in days]
    observations, _ = envs.reset(options={"day": days, "germ": germs})
    for i, env in enumerate(singles):
        assert_array_equal(
            observations[i], env.reset(options={"day": days[i], "germ": germs[i]})[0]
        )
    envs.action_space.seed(0)
    for _ in range(24):
        actions = envs.action_space.sample()
        if "Discrete" in name:
            assert_array_equal(envs.action_masks(), [e.unwrapped.action_masks() for e in singles])
        *batch, infos = envs.step(actions)
        for i, env in enumerate(singles):
            *one, info = env.step(actions[i])
            for expected, values in zip(one, batch, strict=True):
                assert_allclose(values[i], expected, atol=1e-12)
            assert info == pytest.approx({key: infos[key][i] for key in info})


def finish_day(mode):
    envs = gym.make_vec("PLMP-ESS-v0", 4, autoreset_mode=mode)
    assert envs.metadata["autoreset_mode"] is envs.autoreset_mode is mode
    first, _ = envs.reset(seed=0)
    for _ in range(24):
        last = envs.step(np.ones((4, 1)))
    assert last[2].all()
    assert not last[3].any()
    return envs, first, last


def test_next_step_autoreset_ignores_the_action_and_starts_afresh():
    envs, first, last = finish_day(AutoresetMode.NEXT_STEP)
    assert (last[0][:, 1] == 1).all()
    observations, rewards, terminated, _, _ = envs.step(np.ones((4, 1)))
    assert_array_equal(observations[:, :2], [[0, -1]] * 4)
    assert not rewards.any()
    assert not terminated.any()
    assert (observations[:, 2] != first[:, 2]).all()


def test_same_step_autoreset_keeps_the_final_observation():
    _, _, (observations, *_, info) = finish_day(AutoresetMode.SAME_STEP)
    _, _, expected = finish_day(AutoresetMode.NEXT_STEP)
    assert (observations[:, 1] == -1).all()
    assert_array_equal(info["final_obs"], expected[0])
    assert_array_equal(info["final_info"]["profit"], expected[4]["profit"])


def test_without_autoreset_a_step_after_the_end_is_an_error():
    envs, _, _ = finish_day(AutoresetMode.DISABLED)
    with pytest.raises(PLMPError, match="reset"):
        envs.step(np.ones((4, 1)))


def test_gymnasiums_episode_statistics_add_up():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("PLMP-ESS-Discrete-v0", 3))
    envs.reset(seed=0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(49)]
    assert_allclose(steps[-1][4]["episode"]["r"], sum(step[1] for step in steps[25:]))
    assert_array_equal(steps[-1][4]["episode"]["l"], 24)


def test_mistakes_are_explained():
    envs = gym.make_vec("PLMP-ESS-v0", 3)
    envs.reset()
    with pytest.raises(PLMPError, match="Action 1 of the batch is NaN"):
        envs.step(np.array([[0], [np.nan], [0]]))
    with pytest.raises(PLMPError, match=r"\(3, 1\)"):
        envs.step(np.zeros((1, 3)))
    with pytest.raises(PLMPError, match="one for each"):
        envs.reset(options={"day": [1, 2]})
    with pytest.raises(PLMPError, match=r"limit for all is 500,000,000, so use at most 2,590,673"):
        gym.make_vec("PLMP-ESS-v0", 10**7)
    with pytest.raises(PLMPError, match="end together"):
        envs.reset(options={"reset_mask": np.array([True, False, True])})
