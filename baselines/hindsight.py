"""`hindsight`: perfect foresight, the best plan for someone who knows the whole day.

Plans are shares of rated power [step, episode, agent], with continuous actions and no ramp limit,
so they bound every policy of every variant of the environment. They keep to the envelope where
there is one. They are exact, except under redispatch, where the recursion finds them on a grid.
"""

import numpy as np
from numpy.typing import ArrayLike

from baselines.solvers import perfect_foresight, price_curves
from baselines.solvers.problem import DayProblem, by_day
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError

_CURVES_AT_ONCE = 512


def hindsight_plan(env: object, day: int, germ: ArrayLike) -> FloatArray:
    """The best actions for one episode whose prices are all known: perfect foresight.

    Args:
        env: The single, the vector or the parallel environment.
        day: The day's number.
        germ: The episode's raw germ, `[step, variable]`, as `reset` takes it.

    Returns:
        Shares of rated power `[step, agent]`, as continuous actions. For several prosumers it is
        their equilibrium in hindsight.

    Examples:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from baselines import hindsight_plan
        >>> env = gym.make("PLMP-ESS-v0")
        >>> germ = env.unwrapped.market.case.germ.sample(np.random.default_rng(0), (24,))
        >>> hindsight_plan(env, 0, germ).shape
        (24, 1)
    """
    spec = spec_of(env)
    episode = Episodes(spec.market.case.check_days([day]), spec.market.case.check_germ(germ)[None])
    if episode.germ.ndim != 3 or episode.day.ndim != 1:
        raise PLMPError("hindsight_plan takes one day and one germ [step, variable].")
    return equilibrium(spec, episode)[:, 0]


def equilibrium(spec: EnvironmentSpec, episodes: Episodes) -> FloatArray:
    """Plans that no prosumer gains by leaving alone; for one prosumer, simply the best.

    They maximise the game's potential, −pᵀπ − ½ pᵀ(S + diag S) p.
    """
    return _plans(spec, episodes, own_weight=0.5)


def joint_optimum(spec: EnvironmentSpec, episodes: Episodes) -> FloatArray:
    """Plans that maximise the sum of all profits, −pᵀπ − pᵀS p."""
    return _plans(spec, episodes, own_weight=0.0)


def best_profits(spec: EnvironmentSpec, episodes: Episodes, power_mw: FloatArray) -> FloatArray:
    """[episode, agent] Each one's best profit, the others keeping power [step, episode, agent]."""
    if spec.redispatch is not None:
        by_agent = [_best_on_curves(spec, episodes, power_mw, agent) for agent in range(len(spec))]
        return np.stack(by_agent, axis=1)
    stages = spec.stages(episodes)
    cost = stages.cost
    if spec.response is not None:
        at_site = power_mw @ spec.at_site
        effect = np.empty(at_site.shape)
        for day, part in by_day(episodes.day):
            effect[:, part] = at_site[:, part] @ spec.response[day].mT
        own_effect = cost.impact * power_mw / spec.power_mw
        cost = cost._replace(price=cost.price + spec.per_agent(effect) - own_effect)
    plans = perfect_foresight.plan(stages._replace(cost=cost), spec.initial_soc[episodes.day])
    return cost.profit(plans).sum(axis=0) * spec.step_mwh


def _plans(spec: EnvironmentSpec, episodes: Episodes, *, own_weight: float) -> FloatArray:
    """Those that maximise −pᵀπ − pᵀ((1 − own_weight)·S + own_weight·diag S) p."""
    if spec.redispatch is not None:
        if len(spec) > 1:
            raise PLMPError(
                'Under price_impact="redispatch" a fleet may have no equilibrium, so there is no '
                "hindsight plan for it. compare_fleet gives each agent's best response."
            )
        at_rest = np.zeros((*episodes.steps.shape, 1))
        return _plan_on_curves(spec, episodes, at_rest, agent=0)[..., None]
    stages = spec.stages(episodes)
    if spec.response is None or len(spec) == 1:
        return perfect_foresight.plan(stages, spec.initial_soc[episodes.day])

    plans = np.empty(stages.cost.price.shape)
    for day, part in by_day(episodes.day):
        root = perfect_foresight.square_root(spec.response[day])[..., spec.site]
        plans[:, part] = perfect_foresight.plan_together(
            stages.select(np.s_[:, part]),
            spec.initial_soc[day],
            spec.power_mw,
            root=root * (1 - own_weight) ** 0.5,
            own=own_weight * (root**2).sum(axis=1),
        )
    return plans


def _plan_on_curves(
    spec: EnvironmentSpec, episodes: Episodes, power_mw: FloatArray, agent: int
) -> FloatArray:
    """[step, episode] One agent's best plan under redispatch, the others keeping their power."""
    problem = DayProblem(spec.prosumers[agent])
    germ = episodes.germ.swapaxes(0, 1)
    plans = np.empty(episodes.steps.shape)
    for alike, members in problem.by_grid(episodes.day):
        recursion = problem.recursion(alike, discrete=False)
        members = np.arange(len(episodes))[members]
        for part in np.split(members, range(_CURVES_AT_ONCE, len(members), _CURVES_AT_ONCE)):
            day = episodes.day[part]
            samples = episodes.steps[:, part], germ[:, part], power_mw[:, part]
            curve = price_curves.curves_among(spec, agent, *samples)
            stages = price_curves.with_curve(problem.at_means(day), curve)
            plans[:, part] = recursion.plan(stages, spec.initial_soc[day, agent])
    return plans


def _best_on_curves(
    spec: EnvironmentSpec, episodes: Episodes, power_mw: FloatArray, agent: int
) -> FloatArray:
    """[episode] The profit of the agent's plan as settled, or of its own play if that is more."""
    assert spec.redispatch is not None
    prosumer = spec.prosumers[agent]
    plan = _plan_on_curves(spec, episodes, power_mw, agent)
    both = np.stack([power_mw, power_mw])
    both[0, ..., agent] = plan * prosumer.power_mw

    germ = episodes.germ.swapaxes(0, 1).reshape(plan.size, -1)
    at_site = both.reshape(2, plan.size, -1) @ spec.at_site
    settled = spec.redispatch.solve(episodes.steps.ravel(), germ, at_site).delta_price
    price = settled[..., spec.site[agent]].reshape(2, *plan.shape)
    cost = prosumer.stage(episodes.day, np.arange(spec.steps)[:, None], price).cost
    profit = cost.profit(both[..., agent] / prosumer.power_mw)
    return profit.sum(axis=1).max(axis=0) * prosumer.step_mwh
