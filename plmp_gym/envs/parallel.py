"""Several prosumers in one market, as a PettingZoo parallel environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from plmp_gym.arrays import Array
from plmp_gym.checks import seeded
from plmp_gym.envs import actions as action_spaces
from plmp_gym.envs.simulator import Playing, Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, shortlist


class FleetEnv(Playing, ParallelEnv):
    """Agents "prosumer_0", "prosumer_1", … observe, act and earn as in `StorageEnv`.

    Make it with `plmp_gym.parallel_env`, which lists the arguments.
    """

    metadata = {"name": "plmp_fleet_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(self, spec: EnvironmentSpec, split: str | Sequence[int]) -> None:
        self._play(spec, split)
        self._rng: np.random.Generator | None = None
        self._seeded = False
        self.possible_agents = agents = spec.agents
        self.agents: list[str] = []
        self.observation_spaces = {agent: spec.layout.space() for agent in agents}
        self.action_spaces = {agent: action_spaces.space(spec.discrete) for agent in agents}
        one = spec.layout.space()
        self.state_space = Box(np.tile(one.low, len(agents)), np.tile(one.high, len(agents)))
        if spec.discrete:
            self.action_masks = self._action_masks

    def __getstate__(self) -> dict[str, Any]:
        # Libraries pickle one environment to make many. Only a seed asks for the same episodes.
        return vars(self) | ({} if self._seeded else {"_rng": None})

    @property
    def np_random(self) -> np.random.Generator:
        if self._rng is None:
            self._rng = np.random.default_rng()
        return self._rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._seeded = True

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        if seed is not None:
            self.np_random = seeded(seed)
        # PettingZoo's API test resets with this placeholder.
        options = None if options and list(options) == ["options"] else options
        has_ended = self._simulator is not None and self._simulator.over
        episode = self._sampler.draw(self.np_random, 1, options)
        self._simulator = simulator = Simulator(self._spec, episode, self._rules)
        self.agents = list(self.possible_agents)
        info = simulator.idle_info()
        if has_ended and seed is None and not options:
            # SuperSuit writes this info over that of the last step, whose profit must survive.
            info = self._latest | {"day": simulator.day}
        return self._by_agent(simulator.observe()[0]), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        simulator = self._under_way("step")
        reward, info = simulator.act(self._shares(actions))
        self._latest: dict[str, Any] = info
        if simulator.over:
            self.agents = []
        return (
            self._by_agent(simulator.observe()[0]),
            self._by_agent(reward[0].tolist()),
            dict.fromkeys(self.possible_agents, simulator.over),
            dict.fromkeys(self.possible_agents, False),
            self._infos(info),
        )

    def state(self) -> Array:
        """All agents' observations, one after the other."""
        return self._under_way("state").observe().ravel()

    def render(self) -> None:
        """There is nothing to show, as `render_mode` is None."""

    def _action_masks(self) -> dict[str, Array]:
        """For each agent, as those of `DiscreteStorageEnv`."""
        return self._by_agent(self._under_way("action_masks").action_masks()[0])

    def _infos(self, by_key: dict[str, Any]) -> dict[str, dict[str, Any]]:
        infos: list[dict[str, Any]] = [{} for _ in self.possible_agents]
        for key, values in by_key.items():
            for info, value in zip(infos, values[0].tolist(), strict=True):
                info[key] = value
        return self._by_agent(infos)

    def _shares(self, actions: Mapping[str, Any]) -> Array:
        """[1, agent]"""
        if not isinstance(actions, Mapping) or actions.keys() != self.action_spaces.keys():
            raise PLMPError(f"step takes a dict with one action each for {shortlist(self.agents)}.")
        shares = []
        for agent in self.agents:
            try:
                shares.append(action_spaces.to_share(actions[agent], self._spec.discrete))
            except PLMPError as error:
                raise PLMPError(f"{agent}: {error}") from None
        return np.array([shares])

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))
