"""`hindsight`: the best plan for someone who knows the day's prices. All plans are exact.

Plans are shares of rated power [step, episode, agent], with continuous actions and no ramp limit,
so they bound every policy of every variant of the environment.
"""

from typing import Any

import numpy as np

from baselines.solvers.bellman import Bellman
from plmp_gym.arrays import Array
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.fleet import Fleet, fleet_of
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.storage import HALF_FULL, Storage
from plmp_gym.errors import PLMPError


def hindsight_plan(env: Any, day: int, germ: Any) -> Array:
    """The best shares of rated power for one episode: [step, agent], as continuous actions.

    For several prosumers it is their hindsight equilibrium.
    """
    fleet = fleet_of(env)
    episode = Episodes(
        fleet.market.case.check_days([day]), fleet.market.case.check_germ(germ)[None]
    )
    if episode.germ.ndim != 3 or episode.day.ndim != 1:
        raise PLMPError("hindsight_plan takes one day and one germ [step, variable].")
    return equilibrium(fleet, episode)[:, 0]


def equilibrium(fleet: Fleet, episodes: Episodes) -> Array:
    """Plans that no prosumer gains by leaving alone; for one prosumer, simply the best.

    They maximise the game's potential, −pᵀπ − ½ pᵀ(S + diag S) p.
    """
    return _together(fleet, episodes, (1 + np.eye(len(fleet))) / 2)


def joint_optimum(fleet: Fleet, episodes: Episodes) -> Array:
    """Plans that maximise the sum of all profits, −pᵀπ − pᵀS p."""
    return _together(fleet, episodes, np.ones((len(fleet), len(fleet))))


def best_response(prosumer: Prosumer, day: Array, price: Array) -> Array:
    """[step, episode] One prosumer's best plan at prices [step, episode] before its own effect."""
    storage = prosumer.storage
    if prosumer.impact is not None:
        response = (prosumer.impact / storage.power_mw)[..., None, None]
        return _quadratic(Fleet([prosumer]).storage, day, price[..., None], response.__getitem__)[
            ..., 0
        ]
    bellman = Bellman(storage, discrete=False)
    if storage.efficiency == 1 and bellman.is_exact:
        return _by_induction(bellman, price)
    from baselines.solvers import linear

    return linear.plan(storage, price.T, prosumer.prices.day_ahead[day]).T


def _together(fleet: Fleet, episodes: Episodes, weight: Array) -> Array:
    price, response = fleet.delta_prices(episodes), fleet.response
    if response is None:
        plans = [
            best_response(each, episodes.day, price[..., i])
            for i, each in enumerate(fleet.prosumers)
        ]
        return np.stack(plans, axis=-1)
    pairs = np.s_[:, fleet.site[:, None], fleet.site]
    return _quadratic(fleet.storage, episodes.day, price, lambda day: weight * response[day][pairs])


def _quadratic(storage: Storage, day: Array, price: Array, response_on: Any) -> Array:
    """Episodes of one day share their matrix, so each day is factorised once."""
    from baselines.solvers import quadratic

    shares = np.empty_like(price)
    for each in np.unique(day):
        planned = quadratic.plan(storage, price[:, day == each].swapaxes(0, 1), response_on(each))
        shares[:, day == each] = planned.swapaxes(0, 1)
    return shares


def _by_induction(bellman: Bellman, price: Array) -> Array:
    steps, episodes = price.shape
    nothing = np.zeros_like(price)
    values = bellman.values(list(price[:, None]), [np.ones((1, 1))] * steps, nothing, nothing)
    state_of_charge, shares = np.full(episodes, HALF_FULL), np.empty_like(price)
    for step in range(steps):
        asked = bellman.best(
            step, state_of_charge, price[step], 0, 0, values[step + 1], np.arange(episodes)
        )
        state_of_charge, shares[step] = bellman.storage.move(step, state_of_charge, asked)
    return shares
