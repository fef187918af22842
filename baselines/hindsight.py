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
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError

_CURVES_AT_ONCE = 512


def hindsight_plan(env: Any, day: int, germ: Any) -> Array:
    """The best shares of rated power for one episode: [step, agent], as continuous actions.

    For several prosumers it is their hindsight equilibrium.
    """
    spec = spec_of(env)
    episode = Episodes(spec.market.case.check_days([day]), spec.market.case.check_germ(germ)[None])
    if episode.germ.ndim != 3 or episode.day.ndim != 1:
        raise PLMPError("hindsight_plan takes one day and one germ [step, variable].")
    return equilibrium(spec, episode)[:, 0]


def equilibrium(spec: EnvironmentSpec, episodes: Episodes) -> Array:
    """Plans that no prosumer gains by leaving alone; for one prosumer, simply the best.

    They maximise the game's potential, −pᵀπ − ½ pᵀ(S + diag S) p.
    """
    return _together(spec, episodes, own_weight=0.5)


def joint_optimum(spec: EnvironmentSpec, episodes: Episodes) -> Array:
    """Plans that maximise the sum of all profits, −pᵀπ − pᵀS p."""
    return _together(spec, episodes, own_weight=0.0)


def best_profits(spec: EnvironmentSpec, episodes: Episodes, power_mw: Array) -> Array:
    """[episode, agent] Each one's best profit, the others keeping power [step, episode, agent]."""
    storage = spec.storage
    if spec.redispatch is not None:
        plans = [_on_curves(spec, episodes, power_mw, agent) for agent in range(len(spec))]
        return np.stack(
            [_best_of(spec, episodes, power_mw, *each) for each in enumerate(plans)], axis=1
        )
    offers = offering.in_episodes(spec, episodes)
    if spec.response is not None:
        at_site, effect = (
            power_mw @ spec.at_site,
            np.empty((*power_mw.shape[:2], len(spec.buses))),
        )
        for day, part in offering.by_day(episodes.day):
            effect[:, part] = at_site[:, part] @ spec.response[day].mT
        own = offers.impact * power_mw / storage.power_mw
        offers = replace(offers, price=offers.price + spec.per_agent(effect) - own)
    return offers.margin(storage, _alone(spec, offers)).sum(axis=0) * storage.step_mwh


def _together(spec: EnvironmentSpec, episodes: Episodes, own_weight: float) -> Array:
    """The plans that maximise −pᵀπ − pᵀ((1 − own_weight)·S + own_weight·diag S) p."""
    if spec.redispatch is not None:
        if len(spec) > 1:
            raise PLMPError(
                'Under price_impact="redispatch" a fleet may have no equilibrium, so there is no '
                "hindsight plan for it. compare_fleet gives each agent's best response."
            )
        return _on_curves(spec, episodes, np.zeros((*episodes.steps.shape, 1)), 0)[..., None]
    offers = offering.in_episodes(spec, episodes)
    if spec.response is None or len(spec) == 1:
        return _alone(spec, offers)
    from baselines.solvers import quadratic

    shares = np.empty(offers.price.shape)
    for day, part in offering.by_day(episodes.day):
        root, own = quadratic.square_root(spec.response[day])[..., spec.site], offers[:, part]
        shares[:, part] = quadratic.plan(
            spec.storage,
            own.price,
            root * (1 - own_weight) ** 0.5,
            own_weight * (root**2).sum(axis=1),
            own.room_until_midnight(spec.storage),
        )
    return shares


def _alone(spec: EnvironmentSpec, offers: Offer) -> Array:
    """Each agent's best plan at its own offers [step, episode, agent]."""
    shares, exact = thresholds.plan(spec.storage, offers)
    for episode, agent in np.argwhere(~exact):
        from baselines.solvers import integer

        storage = spec.prosumers[agent].storage
        shares[:, episode, agent] = integer.plan(storage, offers[:, episode, agent])
    return shares


def _on_curves(spec: EnvironmentSpec, episodes: Episodes, power_mw: Array, agent: int) -> Array:
    """[step, episode] One agent's best plan under redispatch, the others keeping their power."""
    bellman = offering.bellman_for(spec.prosumers[agent], 0, offering.CELLS, discrete=False)
    plans, germ = [], episodes.germ.swapaxes(0, 1)
    for start in range(0, len(episodes), _CURVES_AT_ONCE):
        part = np.s_[:, start : start + _CURVES_AT_ONCE]
        samples = episodes.steps[part], germ[part], power_mw[part]
        plans.append(bellman.plan(redispatched.offers_among(spec, agent, *samples)))
    return np.hstack(plans)


def _best_of(
    spec: EnvironmentSpec, episodes: Episodes, power_mw: Array, agent: int, plan: Array
) -> Array:
    """[episode] The profit of the plan as settled, or of the agent's own play if that is more."""
    assert spec.redispatch is not None
    storage, both = spec.prosumers[agent].storage, np.stack([power_mw, power_mw])
    both[0, ..., agent] = plan * storage.power_mw
    germ = episodes.germ.swapaxes(0, 1).reshape(plan.size, -1)
    at_site = both.reshape(2, plan.size, -1) @ spec.at_site
    price = spec.redispatch.solve(episodes.steps.ravel(), germ, at_site).delta_price
    price = price[..., spec.site[agent]].reshape(2, *plan.shape)
    margin = storage.margin(both[..., agent] / storage.power_mw, price, 0)
    return margin.sum(axis=1).max(axis=0) * storage.step_mwh
