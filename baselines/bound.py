"""The bound: hindsight, charged for its luck (Brown, Smith and Sun, 2010).

Let V be any function of the state of charge and the germ's scores. A step's luck is

    V_t(s_t, z_t) − E[V_t(s_t, z_t) | z_{t−1}]

A policy that cannot see z_t when it chooses s_t has no luck on average. So its mean profit is its
mean profit less luck, which in no episode passes the most that any plan makes of profit less luck.
That is the bound. With `markov-dp`'s V, little is left of the gain from seeing the future.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from baselines import markov_dp
from baselines.planning import offering
from baselines.solvers.bellman import Bellman
from baselines.solvers.ceiling import ceiling
from baselines.solvers.piecewise import locate, value_at
from plmp_gym.arrays import Array
from plmp_gym.envs.scenarios import Episodes, normal_scores
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.storage import HALF_FULL
from plmp_gym.errors import PLMPError

_EPISODES_AT_ONCE = 256


class Assessment(NamedTuple):
    """In currency, [episode]."""

    bound: Array
    luck: dict[str, Array]
    """By policy. Taking it off the profit keeps the mean and removes most of the noise."""


def obstacle(spec: EnvironmentSpec) -> str | None:
    """Why there is no bound, if there is none."""
    if spec.options.price_impact:
        return "The bound is for a price taker. Leave out price_impact, or compare with hindsight."
    return luck_obstacle(spec)


def luck_obstacle(spec: EnvironmentSpec) -> str | None:
    """Why luck cannot be told, if it cannot."""
    if spec.options.errors != "drawn":
        return 'The bound needs the errors\' distribution, so it holds only for errors="drawn".'
    if len(spec) > 1:
        return "The bound is for one prosumer."
    return markov_dp.obstacle(spec.prosumers[0])


def assess(spec: EnvironmentSpec, episodes: Episodes, states: Mapping[str, Array]) -> Assessment:
    """The bound, for continuous actions, and each policy's luck.

    Args:
        episodes: As the fleet's sampler draws them.
        states: By policy, the state of charge after each step [step, episode].
    """
    if why := obstacle(spec):
        raise PLMPError(why)
    offers, bound = offering.in_episodes(spec, episodes)[:, :, 0], np.empty(len(episodes))
    charged = {name: np.empty(len(episodes)) for name in states}
    for part, bellman, surprises in _surprises(spec, episodes):
        bound[part] = ceiling(bellman, offers[:, part], surprises) * bellman.storage.step_mwh
        for name, path in states.items():
            charged[name][part] = _along(bellman, surprises, path[:, part])
    return Assessment(bound, charged)


def luck(
    spec: EnvironmentSpec, episodes: Episodes, states: Mapping[str, Array]
) -> dict[str, Array]:
    """That part of `assess`, which also holds under price impact."""
    if why := luck_obstacle(spec):
        raise PLMPError(why)
    charged = {name: np.empty(len(episodes)) for name in states}
    for part, bellman, surprises in _surprises(spec, episodes):
        for name, path in states.items():
            charged[name][part] = _along(bellman, surprises, path[:, part])
    return charged


def _surprises(
    spec: EnvironmentSpec, episodes: Episodes
) -> Iterator[tuple[Array, Bellman, list[Array]]]:
    """Some episodes of one day, and their luck [step][node, episode] at that day's nodes."""
    prosumer, scores = spec.prosumers[0], normal_scores(spec.market, episodes)
    bellman = None
    for day, members in offering.by_day(episodes.day):
        if bellman is None or offering.is_limited(prosumer):
            bellman = markov_dp.bellman_for(prosumer, day, discrete=False)
        value = markov_dp.germ_value(prosumer, day, bellman)
        for part in np.split(members, range(_EPISODES_AT_ONCE, len(members), _EPISODES_AT_ONCE)):
            own = scores[part]
            yield part, bellman, [value.surprise(step, own) for step in range(own.shape[1])]


def _along(bellman: Bellman, surprises: list[Array], states: Array) -> Array:
    row = np.arange(states.shape[1])
    before = [np.full(len(row), HALF_FULL), *states[:-1]]
    steps = zip(surprises, before, bellman.nodes, strict=False)
    total = sum(value_at(luck, locate(state, nodes), row) for luck, state, nodes in steps)
    return total * bellman.storage.step_mwh
