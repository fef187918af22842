"""`lsmc`: the reference when errors have a memory; see `solvers.regression` for the method."""

import numpy as np

from baselines.planner import Planner
from baselines.solvers.problem import by_day
from baselines.solvers.regression import DayWeights, Knowledge, Regression
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.problem import Value

_MOST_CACHED_WEIGHTS = 50_000_000
"""Beyond so many, which take 400 MB, it forgets the days that are not being played."""


class LeastSquaresMonteCarlo(Planner):
    """The row `lsmc`: dynamic programming with a value function that is fitted to drawn days.

    For each day, it regresses the value of each state of charge on a few features of the expected
    prices and own load (Longstaff and Schwartz, 2001). The days are drawn from the environment's
    `correlation`, also where it replays measurements. Without `forecast="updated"` it has only the
    latest price and own load to go by.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with `predict`. Tell it the day with `begin_episodes` after each reset.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import LeastSquaresMonteCarlo
        >>> options = {"correlation": "autoregressive", "forecast": "updated"}
        >>> env = gym.make("PLMP-ESS-v0", case="measured", **options)
        >>> policy = LeastSquaresMonteCarlo(env)
        >>> observation, info = env.reset(seed=0)
        >>> policy.begin_episodes(info["day"])
        >>> policy.predict(observation)[0] in env.action_space
        True
    """

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        if reason := regression_unsupported_reason(self._prosumer):
            raise PLMPError(reason)
        if self._prosumer.options.price_delay != self._delay:
            raise PLMPError(
                "It plans for a price_delay only in the single and vector environments."
            )
        self._regression = Regression(EnvironmentSpec([self._prosumer]))
        self._weights: dict[int, DayWeights] = {}

    def _recursion(self, day: int) -> Recursion:
        return self._regression.recursion(day)

    def _value_after(self, seen: Reading, day: IntArray) -> tuple[FloatArray, IntArray]:
        features = self._regression.features(day, seen.step, Knowledge.read(seen))
        after = np.empty((len(self._recursion(day[0]).grid[seen.step + 1]), len(day)))
        for each, part in by_day(day):
            after[:, part] = self._fitted(each).value[seen.step] @ features[part].T
        return after, np.arange(len(day))

    def _expected_now(self, seen: Reading, day: IntArray) -> tuple[FloatArray, Value]:
        if self._regression.sees_forecast:
            return super()._expected_now(seen, day)
        known = Knowledge.read(seen)
        features = self._regression.features(day, seen.step, known)
        now = np.empty(known.series.shape[:2])
        for each, part in by_day(day):
            now[:, part] = self._fitted(each).now[seen.step] @ features[part].T
        return now[0] * self._prices.scale, now[1] if len(now) > 1 else None

    def _fitted(self, day: int) -> DayWeights:
        if day not in self._weights:
            weights = self._regression.fit(day)
            if len(self._weights) * sum(each.size for each in weights.value) > _MOST_CACHED_WEIGHTS:
                played = set(self._days.tolist())
                self._weights = {d: kept for d, kept in self._weights.items() if d in played}
            self._weights[day] = weights
        return self._weights[day]


def regression_unsupported_reason(prosumer: Prosumer) -> str | None:
    """Why no value function can be regressed, if none can."""
    if prosumer.options.price_impact == "redispatch":
        return (
            'lsmc draws no price curves, so it does not take price_impact="redispatch". Compare '
            "with markov-dp and hindsight."
        )
    return None
