"""`hindsight`: the best plan for someone who knows the day's prices.

Plans are shares of rated power [step, episode, agent], with continuous actions and no ramp limit,
so they bound every policy of every variant of the environment. They keep to the envelope where
there is one. They are exact, except under redispatch, where they are found on a lattice.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from baselines.planning import offering, redispatched
from baselines.solvers import thresholds
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.fleet import Fleet, fleet_of
from plmp_gym.errors import PLMPError

_CURVES_AT_ONCE = 512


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
    return _together(fleet, episodes, own_weight=0.5)


def joint_optimum(fleet: Fleet, episodes: Episodes) -> Array:
    """Plans that maximise the sum of all profits, −pᵀπ − pᵀS p."""
    return _together(fleet, episodes, own_weight=0.0)


def best_profits(fleet: Fleet, episodes: Episodes, power_mw: Array) -> Array:
    """[episode, agent] Each one's best profit, the others keeping power [step, episode, agent]."""
    storage = fleet.storage
    if fleet.redispatch is not None:
        plans = [_on_curves(fleet, episodes, power_mw, agent) for agent in range(len(fleet))]
        return np.stack(
            [_best_of(fleet, episodes, power_mw, *each) for each in enumerate(plans)], axis=1
        )
    offers = offering.in_episodes(fleet, episodes)
    if fleet.response is not None:
        at_site, effect = (
            power_mw @ fleet.at_site,
            np.empty((*power_mw.shape[:2], len(fleet.buses))),
        )
        for day, part in offering.by_day(episodes.day):
            effect[:, part] = at_site[:, part] @ fleet.response[day].mT
        own = offers.impact * power_mw / storage.power_mw
        offers = replace(offers, price=offers.price + fleet.per_agent(effect) - own)
    return offers.margin(storage, _alone(fleet, offers)).sum(axis=0) * storage.step_mwh


def _together(fleet: Fleet, episodes: Episodes, own_weight: float) -> Array:
    """The plans that maximise −pᵀπ − pᵀ((1 − own_weight)·S + own_weight·diag S) p."""
    if fleet.redispatch is not None:
        if len(fleet) > 1:
            raise PLMPError(
                'Under price_impact="redispatch" a fleet may have no equilibrium, so there is no '
                "hindsight plan for it. compare_fleet gives each agent's best response."
            )
        return _on_curves(fleet, episodes, np.zeros((*episodes.steps.shape, 1)), 0)[..., None]
    offers = offering.in_episodes(fleet, episodes)
    if fleet.response is None or len(fleet) == 1:
        return _alone(fleet, offers)
    from baselines.solvers import quadratic

    shares = np.empty(offers.price.shape)
    for day, part in offering.by_day(episodes.day):
        root, own = quadratic.square_root(fleet.response[day])[..., fleet.site], offers[:, part]
        shares[:, part] = quadratic.plan(
            fleet.storage,
            own.price,
            root * (1 - own_weight) ** 0.5,
            own_weight * (root**2).sum(axis=1),
            own.room_until_midnight(fleet.storage),
        )
    return shares


def _alone(fleet: Fleet, offers: Offer) -> Array:
    """Each agent's best plan at its own offers [step, episode, agent]."""
    shares, exact = thresholds.plan(fleet.storage, offers)
    for episode, agent in np.argwhere(~exact):
        from baselines.solvers import integer

        storage = fleet.prosumers[agent].storage
        shares[:, episode, agent] = integer.plan(storage, offers[:, episode, agent])
    return shares


def _on_curves(fleet: Fleet, episodes: Episodes, power_mw: Array, agent: int) -> Array:
    """[step, episode] One agent's best plan under redispatch, the others keeping their power."""
    bellman = offering.bellman_for(fleet.prosumers[agent], 0, offering.CELLS, discrete=False)
    plans, germ = [], episodes.germ.swapaxes(0, 1)
    for start in range(0, len(episodes), _CURVES_AT_ONCE):
        part = np.s_[:, start : start + _CURVES_AT_ONCE]
        samples = episodes.steps[part], germ[part], power_mw[part]
        plans.append(bellman.plan(redispatched.offers_among(fleet, agent, *samples)))
    return np.hstack(plans)


def _best_of(fleet: Fleet, episodes: Episodes, power_mw: Array, agent: int, plan: Array) -> Array:
    """[episode] The profit of the plan as settled, or of the agent's own play if that is more."""
    assert fleet.redispatch is not None
    storage, both = fleet.prosumers[agent].storage, np.stack([power_mw, power_mw])
    both[0, ..., agent] = plan * storage.power_mw
    germ = episodes.germ.swapaxes(0, 1).reshape(plan.size, -1)
    at_site = both.reshape(2, plan.size, -1) @ fleet.at_site
    price = fleet.redispatch.solve(episodes.steps.ravel(), germ, at_site).delta_price
    price = price[..., fleet.site[agent]].reshape(2, *plan.shape)
    margin = storage.margin(both[..., agent] / storage.power_mw, price, 0)
    return margin.sum(axis=1).max(axis=0) * storage.step_mwh
