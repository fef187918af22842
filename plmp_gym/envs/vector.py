"""The natively batched environments behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.checks import check_count, is_whole
from plmp_gym.envs import actions as action_spaces
from plmp_gym.envs.assembly import CaseLike
from plmp_gym.envs.options import EnvironmentOptions
from plmp_gym.envs.simulator import Playing, Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, suggest


class SpecVectorEnv(Playing, VectorEnv[Array, Array, Array]):
    """A fleet in a batch of episodes, with each agent of each episode as one copy."""

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        spec: EnvironmentSpec,
        episodes: int,
        split: str | Sequence[int],
        autoreset_mode: AutoresetMode | str,
    ) -> None:
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            hint = suggest(autoreset_mode, [mode.value for mode in AutoresetMode])
            raise PLMPError(f"There is no autoreset_mode {autoreset_mode!r}. {hint}") from None
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.num_envs = episodes * len(spec)
        _check_size(spec, self.num_envs)
        self._play(spec, split)
        self._episodes = episodes
        self.single_observation_space = spec.layout.space()
        self.single_action_space = action_spaces.space(spec.discrete, spec.devices)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        if spec.discrete:
            self.action_masks = self._action_masks

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if seed is not None and not is_whole(seed):
            raise PLMPError(f"The copies share one generator, so give one seed, not {seed!r}.")
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise PLMPError(
                "The copies' episodes end together, so reset_mask must select them all."
            )
        super().reset(seed=None if seed is None else int(seed))
        episodes = self._sampler.draw(self.np_random, self._episodes, options)
        self._simulator = simulator = Simulator(self._spec, episodes, self._rules)
        observations = simulator.observe().reshape(self.num_envs, -1)
        return observations, self._by_copy(simulator.idle_info())

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        never = np.zeros(self.num_envs, bool)
        is_over = self._simulator is not None and self._simulator.over
        if is_over and self.autoreset_mode is not AutoresetMode.DISABLED:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), never.copy(), never, info
        simulator = self._under_way("step")
        spec = self._spec
        shares = action_spaces.to_shares(actions, self.num_envs, spec.discrete, spec.layout.devices)
        reward, info = simulator.act(shares.reshape(self._episodes, -1))
        observations = simulator.observe().reshape(self.num_envs, -1)
        info = self._by_copy(info)
        if simulator.over and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = self._with_masks({"final_obs": observations, "final_info": info})
            observations, info = self.reset()
            info |= final
        return observations, reward.ravel(), never | simulator.over, never, info

    def _action_masks(self) -> Array:
        """[copy, 3] As those of `DiscreteStorageEnv`."""
        return self._under_way("action_masks").action_masks().reshape(self.num_envs, -1)

    def _by_copy(self, info: dict[str, Any]) -> dict[str, Any]:
        for key in "day", "delta_price":  # The simulator goes on using these two.
            info[key] = info[key].copy()
        flat = {key: each.ravel() for key, each in info.items()}
        if self._spec.layout.devices:
            flat["power_mw"] = info["power_mw"]
        return self._with_masks(flat)

    def _with_masks(self, values: dict[str, Any]) -> dict[str, Any]:
        """Gymnasium pairs each key with a mask of the copies that have it."""
        masks = np.ones((len(values), self.num_envs), bool)
        return values | {f"_{key}": mask for key, mask in zip(values, masks, strict=True)}


class StorageVectorEnv(SpecVectorEnv):
    """`num_envs` copies of `StorageEnv`, whose episodes all begin and end together.

    It takes the same arguments, and `autoreset_mode`, which is `NEXT_STEP` by default. `reset`'s
    "day" and "germ" may be one for all copies or one for each. It does not render.
    """

    _discrete = False

    def __init__(
        self,
        num_envs: int = 1,
        case: CaseLike = "balancing",
        bus: int | None = None,
        *,
        split: str | Sequence[int] = "train",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **options: Unpack[EnvironmentOptions],
    ) -> None:
        check_count("num_envs", num_envs)
        if render_mode is not None:
            raise PLMPError(
                'The batched environment does not render. Pass vectorization_mode="sync".'
            )
        spec = EnvironmentSpec.of_one(case, bus, self._discrete, split, **options)
        super().__init__(spec, int(num_envs), split, autoreset_mode)


class DiscreteStorageVectorEnv(StorageVectorEnv):
    """`num_envs` copies of `DiscreteStorageEnv`."""

    _discrete = True


def _check_size(spec: EnvironmentSpec, copies: int) -> None:
    each = spec.layout.features + spec.length * (len(spec.case.germ.variables) + 3)
    if copies * each > MAX_COEFFICIENTS:
        raise PLMPError(
            f"num_envs={copies:,} is too many. A copy holds {each:,} numbers here, and the limit "
            f"for all is {MAX_COEFFICIENTS:,}, so use at most {MAX_COEFFICIENTS // each:,} copies."
        )
