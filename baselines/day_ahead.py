"""`day-ahead`: the plan that is fixed before the day begins."""

import numpy as np

from baselines.planner import DayAwarePolicy
from baselines.solvers import perfect_foresight
from plmp_gym.arrays import FloatArray, IntArray, distinct
from plmp_gym.envs.observation import Reading


class DayAheadPlan(DayAwarePolicy):
    """The row `day-ahead`: the best plan at the day-ahead prices and the expected own load.

    It is fixed at the day's start, and keeps to the firm envelope if there is one. Without own load
    or PV, its distance from the optimum is what real-time prices are worth to the device.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with `predict`. Tell it the day with `begin_episodes` after each reset.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import DayAheadPlan
        >>> env = gym.make("PLMP-ESS-v0", tariff={"price": [50] * 2 + [100] * 22})
        >>> policy = DayAheadPlan(env)
        >>> observation, info = env.reset(seed=0)
        >>> policy.begin_episodes(info["day"])
        >>> policy.predict(observation)[0].tolist()
        [1.0]
    """

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._plans = np.full((self._prosumer.steps, self._prosumer.market.case.days), np.nan)

    def _choose(self, seen: Reading, day: IntArray) -> FloatArray:
        days, _ = distinct(day)
        new = days[np.isnan(self._plans[0, days])]
        if len(new):
            self._plans[:, new] = self._plan(new)
        return self._plans[seen.step, day]

    def _plan(self, days: IntArray) -> FloatArray:
        """[step, day]"""
        stages = self._problem.at_means(days)
        initial_soc = self._prosumer.initial_soc(days)
        if not self._prosumer.discrete:
            return perfect_foresight.plan(stages, initial_soc)
        plans = np.empty(stages.cost.price.shape)
        for alike, part in self._problem.by_grid(days):
            own = stages.select(np.s_[:, part])
            plans[:, part] = self._problem.recursion(alike).plan(own, initial_soc[part])
        return plans
