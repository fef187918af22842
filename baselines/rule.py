"""`rule`: what one would try first, from the observation alone."""

import math

import numpy as np

from baselines.policy import StepwisePolicy
from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.envs.observation import Reading
from plmp_gym.problem import map_arrays, transition


class RuleBased(StepwisePolicy):
    """The row `rule`: a rule of thumb for the way in which the prosumer is paid.

    - Under the paper's settlement it discharges if π_Δ ≥ 0, and else charges. The last steps, as
      many as an empty battery needs to get half full, only return there, and as late as they can.
    - With a bill and own load or PV, it keeps the meter at zero.
    - With any other bill it charges when the price is below the mean day-ahead price of the steps
      in which it still can, and else discharges.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import RuleBased
        >>> env = gym.make("PLMP-ESS-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action, _ = RuleBased(env).predict(observation)
        >>> bool(action[0] == (-1 if observation[2] >= 0 else 1))
        True
    """

    def _shares(self, seen: Reading, members: BoolArray) -> FloatArray:
        if not self._prosumer.options.has_bill:
            return self._follow_the_sign(seen)
        if self._prosumer.options.has_own_load:
            balancing = -seen["own_load"][:, 0]
            return balancing.round() if self._prosumer.discrete else balancing
        return self._charge_when_cheap(seen)

    def _follow_the_sign(self, seen: Reading) -> FloatArray:
        battery = self._prosumer.device
        steps_to_fill = math.ceil(battery.final_soc / battery.dynamics.rise - 1e-9)
        if seen.step < seen.steps - min(steps_to_fill, seen.steps // 2):
            return np.where(seen.price >= 0, -1.0, 1.0)
        bounds = map_arrays(lambda table: table[seen.step, 0], battery.bounds)
        return transition(battery.dynamics, bounds, seen.state_of_charge, 0.0)[1]

    def _charge_when_cheap(self, seen: Reading) -> FloatArray:
        # With a bill, the day-ahead prices and the delta price are shown in the same unit.
        day_ahead = seen["day_ahead"]
        above_now = day_ahead - (day_ahead[:, 0] + seen.price)[:, None]
        if "power_max" in seen.layout:
            above_now *= seen["power_max"] > 0
        return np.where(above_now.sum(axis=1) > 0, 1.0, -1.0)
