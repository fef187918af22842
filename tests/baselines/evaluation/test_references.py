"""The tasks' references are fair: they are told nothing that an agent is not."""

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import compare
from baselines.evaluation.benchmark import task_spec
from baselines.evaluation.rows import ROWS, built_in_adapter
from plmp_gym import PLMPError

BEST = {
    "PLMP-EV-v0": "markov-dp",
    "PLMP-Heater-v0": "markov-dp",
    "PLMP-Home-v0": "markov-dp",
    "PLMP-Memory-v0": "lsmc",
    "PLMP-MoverJumps-v0": "full-dp",
}


@pytest.mark.slow
@pytest.mark.parametrize("task", BEST)
def test_the_best_baseline_needs_only_the_observation_and_the_published_market(task):
    envs = gym.make_vec(task, 4, split=[30])
    observations, info = envs.reset(seed=0)
    spec = task_spec(task)
    scored = built_in_adapter(BEST[task], spec).roll_out(envs.unwrapped._simulator.episodes)
    power_mw = scored.power_mw[..., 0]
    assert np.ptp(power_mw, axis=1).any()  # It does respond to the germ.
    seen = [observations, *(envs.step(each[:, None] / spec.power_mw)[0] for each in power_mw[:-1])]

    # Made from an environment that never ran, and asked in reverse, so no history can help it.
    policy = ROWS[BEST[task]](gym.make(task))
    policy.begin_episodes(info["day"])
    actions = [policy.predict(each)[0] for each in reversed(seen)][::-1]
    envs.reset(seed=0)
    applied = [envs.step(action)[4]["power_mw"] for action in actions]
    assert_allclose(applied, power_mw, atol=1e-4 * spec.power_mw[0])


@pytest.mark.slow
def test_the_safe_optimum_spends_the_allowed_cost_and_earns_more_for_it():
    setting = {"episodes": 300, "case": "congestion", "split": [28, 200]}
    table = compare(limits="observe", baselines=["full-dp", "safe-dp"], **setting).table()
    assert 0.095 < table["cost"]["safe-dp"] <= 0.1
    assert table["profit"]["safe-dp"] > 1.02 * table["profit"]["full-dp"]


def test_the_safe_optimum_needs_a_cost():
    with pytest.raises(PLMPError, match='limits="observe"'):
        compare(episodes=2, baselines=["safe-dp"])
