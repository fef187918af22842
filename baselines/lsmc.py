"""`lsmc`: for errors with a memory, and for several stores; see `solvers.regression`."""

import numpy as np

from baselines.planner import Planner, Situation, check_delay
from baselines.solvers.features import Features
from baselines.solvers.horizon import Horizon
from baselines.solvers.regression import Fit, OneStore, Paths, SeveralStores
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError


class LeastSquaresMonteCarlo(Planner[Fit]):
    """The row `lsmc`: dynamic programming with a value function that is fitted to sample days.

    It regresses the value of each store's energy on a few features of the expected prices and own
    load (Longstaff and Schwartz, 2001). Several stores then share the meter in the order of those
    values. The days are drawn from the environment's `correlation`. Where one store replays
    measurements, the measured training days come first. Without `forecast="updated"` it has
    only the latest price and own load to go by.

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
        check_delay(self._spec)
        if reason := regression_unsupported_reason(self._spec):
            raise PLMPError(reason)
        self._features = Features(self._spec, self._problem)
        self._paths = Paths(self._spec, self._features)

    def _solve(self, horizon: Horizon) -> Fit:
        kind = OneStore if self._spec.devices == 1 else SeveralStores
        return kind(self._features, self._paths, horizon)

    def _powers(self, now: Situation[Fit]) -> FloatArray:
        known = self._features.read(now.seen)
        outcomes = self._this_step(now)
        energy = now.seen.energy
        power = np.empty(energy.shape)
        for group in now.groups:
            part = group.part
            step = now.step - group.start
            own = known.at(part)
            faced = group.plan.faced(step, own, outcomes.take(part))
            power[part] = group.plan.best_powers(step, own, faced, energy[part])
        return power


def regression_unsupported_reason(spec: EnvironmentSpec) -> str | None:
    """Why no value function can be regressed, if none can."""
    if spec.options.price_impact == "redispatch":
        return (
            'lsmc draws no price curves, so it does not take price_impact="redispatch". Compare '
            "with markov-dp and hindsight."
        )
    if spec.options.has_peak_charge:
        return "Under a peak charge, a value for each store adds too little. Compare with mpc."
    return None
