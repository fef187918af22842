"""What the environments' tests share."""

import numpy as np


def price_scale(market, bus=10):
    """As documented: the root mean square of the price's deviation over the training days."""
    at = list(market.buses).index(bus)
    coefficients = market.active_price[market.case.split_days("train"), :, at, 1:]
    return np.sqrt((coefficients**2).sum(axis=-1).mean())


def play(env, actions, **reset):
    """By step: each of `info`'s keys, the "reward", and what was "seen", with the end's too."""
    seen = [env.reset(**reset)[0]]
    rows = []
    for action in actions:
        observation, reward, terminated, _, info = env.step(action)
        seen.append(observation)
        rows.append(info | {"reward": reward, "terminated": terminated})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]} | {"seen": np.array(seen)}


def by_name(env, seen):
    """Observations [step, feature] -> each entry's values [step]."""
    return dict(zip(env.unwrapped.observation_names, seen.T, strict=True))
