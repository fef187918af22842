"""Playing an environment in a plain loop, to check `compare` against."""

import warnings
from functools import cache

import numpy as np

import plmp_gym


def rest(observations):
    return np.zeros(len(observations))


def greedy(observations):
    return -np.sign(observations[..., 2:3])


@cache
def measured(first=0, last=42, step_minutes=240):
    """By default six weeks of six steps a day, of which days 28 to 34 are for testing."""
    with warnings.catch_warnings(action="ignore", category=plmp_gym.PLMPWarning):
        case = plmp_gym.load_case("measured", step_minutes=step_minutes)
    return plmp_gym.clear(case.select_days(first, last))


def play(env, policy, day, germ=None):
    """One episode's `info`, as arrays [step, ...]."""
    observation, _ = env.reset(options={"day": day, "germ": germ})
    if hasattr(policy, "begin_episodes"):
        policy.begin_episodes(day)
    infos = []
    is_over = False
    while not is_over:
        action = (
            policy.predict(observation)[0] if hasattr(policy, "predict") else policy(observation)
        )
        observation, _, is_over, _, info = env.step(action)
        infos.append(info)
    return {key: np.array([info[key] for info in infos]) for key in info}
