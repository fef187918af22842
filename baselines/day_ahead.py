"""`day-ahead`: the plan that is fixed when the market is published."""

from dataclasses import dataclass

import numpy as np

from baselines.hindsight import best_plans
from baselines.planner import Planner, Situation
from baselines.solvers.horizon import Horizon
from plmp_gym.arrays import Array, FloatArray


@dataclass(frozen=True, eq=False)
class _Means:
    outcomes: Array
    """[step]"""


class DayAheadPlan(Planner[_Means]):
    """The row `day-ahead`: the best plan at the day-ahead prices and the expected own load.

    It is fixed at each publication, and keeps to the firm envelope if there is one. Without own
    load or PV, its distance from the optimum is what real-time prices are worth to the device.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with `predict`. Tell it the day with `begin_episodes` after each reset.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import DayAheadPlan
        >>> tariff = {"price": [50] * 2 + [100] * 22, "export_fee": 10}
        >>> env = gym.make("PLMP-ESS-v0", tariff=tariff)
        >>> policy = DayAheadPlan(env)
        >>> observation, info = env.reset(seed=0)
        >>> policy.begin_episodes(info["day"])
        >>> policy.predict(observation)[0].tolist()
        [1.0]
    """

    def _solve(self, horizon: Horizon) -> _Means:
        return _Means(self._problem.at_means(horizon))

    def _powers(self, now: Situation[_Means]) -> FloatArray:
        states = np.column_stack([now.seen.energy, now.seen.peak_mw])
        power = np.empty((len(states), self._spec.devices))
        for group in now.groups:
            step = now.step - group.start
            if group.memo is None or step < group.memo[0]:
                distinct, place = np.unique(states[group.part], axis=0, return_inverse=True)
                energy = distinct[:, :-1].copy()
                outcomes = np.tile(group.plan.outcomes[step:], (len(distinct), 1))
                if self._spec.discrete and not self._spec.options.has_peak_charge:
                    recursion = self._problem.recursion(group.horizon, discrete=True)
                    plans = recursion.plan(outcomes.T, energy[:, 0]).T[..., None]
                else:
                    plans = best_plans(group.horizon, outcomes, energy, distinct[:, -1]).power
                group.memo = (step, plans, place)
            first_step, plans, place = group.memo
            power[group.part] = plans[place, step - first_step]
        return power
