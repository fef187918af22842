"""Stable-Baselines3's `VecEnv` over a batched environment, and the rewards that a learner sees."""

from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from plmp_gym.arrays import Array, BoolArray, FloatArray
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError


class SB3VecEnv(VecEnv):
    """A batched environment as Stable-Baselines3 (SB3) takes it.

    As SB3 expects, an episode's last step returns the next one's first observation, and its `info`
    has `terminal_observation` and `episode`. The other methods are those of SB3's `VecEnv`.
    `set_options` takes `reset`'s "day" and "germ", in one dict for all copies or in one for each.

    Args:
        envs: What `gym.make_vec("PLMP-ESS-v0", n)` returns, in any autoreset mode.
        infos: Whether to fill each copy's `info`. That costs more than the step itself, and PPO
            and A2C don't need it.

    Examples:
        >>> import gymnasium as gym
        >>> envs = SB3VecEnv(gym.make_vec("PLMP-ESS-v0", 8))
        >>> envs.reset().shape
        (8, 49)
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any], *, infos: bool = True) -> None:
        is_batched = isinstance(envs, VectorEnv)
        if not is_batched or isinstance(envs.unwrapped, SyncVectorEnv | AsyncVectorEnv):
            raise PLMPError(
                'SB3VecEnv takes the native batch, which is gym.make_vec("PLMP-ESS-v0", n) with no '
                f"`vectorization_mode`, and not a {type(envs).__name__}. For single environments, "
                "as with wrappers of their own, use SB3's "
                'make_vec_env("PLMP-ESS-v0", n, wrapper_class=...).'
            )
        self.envs = envs
        self._spec = spec_of(envs)
        self._infos = infos
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> FloatArray:
        observations, _ = self.envs.reset(seed=self._seeds[0], options=self._stacked_options())
        self._reset_seeds()
        self._reset_options()
        self._returns = np.zeros(self.num_envs)
        return np.asarray(observations)

    def _stacked_options(self) -> dict[str, Any]:
        """SB3 has a dict for each copy, and the batch takes one with all copies' values."""
        if len(self._options) != self.num_envs:
            raise PLMPError(
                f"`set_options` got {len(self._options)} dicts for {self.num_envs} copies. Give it "
                "one for each, or a single dict for all."
            )
        first = self._options[0]
        if all(options is first for options in self._options):
            return first
        for copy, options in enumerate(self._options):
            if options.keys() != first.keys():
                raise PLMPError(
                    f"`set_options` gives copy 0 {sorted(first)}, and copy {copy} "
                    f"{sorted(options)}. The copies reset together, so give all the same keys."
                )
        return {key: [options[key] for options in self._options] for key in first}

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, _, info = self.envs.step(self._actions)
        self._returns += rewards
        self.last_info: dict[str, Any] = info.get("final_info", info)
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        if self._infos:
            last = info.get("final_obs", observations) if done[0] else None
            infos = self._describe(self.last_info, last)
        if done[0]:
            self._returns[:] = 0
            if "final_obs" not in info:
                observations, _ = self.envs.reset()
        return observations, rewards.astype(np.float32), done, infos

    def _describe(self, info: dict[str, Any], last: FloatArray | None) -> list[dict[str, Any]]:
        # Gymnasium's masks begin with "_", and a wrapper's own entries may be nested.
        keys = [key for key in info if key[0] != "_" and isinstance(info[key], np.ndarray)]
        columns = [info[key].tolist() if info[key].ndim == 1 else info[key] for key in keys]
        rows = zip(*columns, strict=True)
        infos: list[dict[str, Any]] = [dict(zip(keys, row, strict=True)) for row in rows]
        if last is not None:
            for each, observation, total in zip(infos, last, self._returns.tolist(), strict=True):
                each["terminal_observation"] = observation
                each["TimeLimit.truncated"] = False
                each["episode"] = {"r": total, "l": self._spec.length}
        return infos

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.envs.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise PLMPError("The copies have no attributes of their own. Make a new environment.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise PLMPError("The copies have no methods of their own. Call it on `.envs`.")
        return list(self.action_masks()[list(self._get_indices(indices))])

    def action_masks(self) -> BoolArray:
        """Which discrete actions can be applied, for sb3-contrib's `MaskablePPO`.

        Returns:
            [copy, action]

        Examples:
            >>> import gymnasium as gym
            >>> envs = SB3VecEnv(gym.make_vec("PLMP-ESS-Discrete-v0", 1))
            >>> _ = envs.reset()
            >>> envs.action_masks().tolist()
            [[True, True, True]]
        """
        if not self.has_attr("action_masks"):
            raise PLMPError('Only discrete actions have masks. Use "PLMP-ESS-Discrete-v0".')
        return np.asarray(self.get_attr("action_masks", 0)[0]())

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class ShapedRewards(VecEnvWrapper):
    """The rewards that a learner sees. Only the `multiplier` · cost changes the best policy.

    Under the paper's settlement, most of a reward's variance comes from the step's price, which no
    action changes. So `control_variate` · |observed price| is taken off.

    A bill pays the whole price, and a learner would first of all stop charging. So the change in
    stored energy is added at its usual price, which is potential-based shaping.
    """

    def __init__(self, envs: SB3VecEnv, control_variate: float, multiplier: float) -> None:
        super().__init__(envs)
        spec = spec_of(envs.envs)
        self._envs = envs
        self._multiplier = multiplier
        self._layout = spec.layout
        # A delayed price holds the agents' own effect, so it is no control variate.
        self._weight = 0 if spec.layout.delay else control_variate
        by_agent = spec.by_agent(energy_value).astype(np.float32)
        self._energy_value = np.tile(by_agent, (self.num_envs // len(spec), 1))

    def reset(self) -> FloatArray:
        return self._observe(self._envs.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, infos = self.venv.step_wait()
        rewards = rewards - self._control_variate - self._potential
        rewards -= self._multiplier * self._envs.last_info.get("cost", 0)
        # After an episode's end comes the next one's start, which no action changes.
        return self._observe(np.asarray(observations)), rewards + self._potential, done, infos

    def _observe(self, observations: FloatArray) -> FloatArray:
        charge = observations[:, self._layout.of_each_device("state_of_charge")]
        self._potential = (self._energy_value * charge).sum(axis=1)
        self._control_variate = self._weight * np.abs(observations[:, self._layout["price"].start])
        return observations


def energy_value(prosumer: Prosumer) -> FloatArray:
    """[device] Roughly the reward that it costs to raise the observed state of charge by 1."""
    tables = prosumer.devices.usual
    if prosumer.options.tariff is None:
        return np.zeros_like(tables.capacity_mwh)
    buy, sell = prosumer.prices.own_part + prosumer.prices.market_part
    price = buy
    if np.any(tables.store.power_min < 0) or prosumer.options.pv_share:
        price = (buy + sell) / 2
    by_day = price.reshape(prosumer.case.days, -1)
    usual_price = by_day[prosumer.case.split_days("train")].mean()
    efficiency = tables.schedules["charge_efficiency"].mean(axis=(0, 1))
    return usual_price * tables.capacity_mwh / 2 / efficiency / prosumer.reward_unit
