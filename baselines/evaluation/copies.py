"""Playing a batch of episodes in real environments, each inside a user's wrappers."""

from collections.abc import Callable
from copy import copy
from typing import Any

import gymnasium as gym
import numpy as np

from baselines.wrappers import Spaces, changes_inputs, is_foreign, layers, spaces_of
from plmp_gym.arrays import Array
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.errors import PLMPError

_KEEP_ENTRIES = gym.ActionWrapper, gym.wrappers.FrameStackObservation
"""Behind these, an observation still ends with the environment's own."""


class Copies:
    """One wrapped copy of a single or a parallel environment for each episode.

    Observations and actions are batches, episode by episode and agent by agent.
    """

    def __init__(self, bare: Any, wrap: Callable[[Any], Any]) -> None:
        self._bare, self._wrap = bare, wrap
        self._agents: list[str] | None = getattr(bare, "possible_agents", None)
        self._envs: list[Any] = []
        self._powers: list[list[list[float]]] = []
        self._add_copy()
        self.spaces: Spaces = spaces_of(self._envs[0])
        self.alters_observations = any(
            is_foreign(each) or (changes_inputs(each) and not isinstance(each, _KEEP_ENTRIES))
            for each in layers(self._envs[0])
        )

    def power_mw(self, episodes: Episodes, choose: Callable[[Any], Any]) -> Array:
        """[step, episode, agent] As applied, when `choose` gives the actions for observations."""
        while len(self._envs) < len(episodes):
            self._add_copy()
        self._playing = self._envs[: len(episodes)]
        powers, steps = self._powers[: len(episodes)], episodes.germ.shape[1]
        seen = []
        for env, record, day, germ in zip(
            self._playing, powers, episodes.day, episodes.germ, strict=True
        ):
            record.clear()
            seen.append(env.reset(options={"day": day, "germ": germ})[0])
        # A wrapper may take several steps for one action, so days need not end together.
        while ongoing := [i for i, record in enumerate(powers) if len(record) < steps]:
            chosen = self._by_copy(choose(self._batch(seen)), len(episodes))
            before = sum(map(len, powers))
            for i in ongoing:
                seen[i] = self._playing[i].step(chosen[i])[0]
            if sum(map(len, powers)) == before:
                raise PLMPError("Its wrappers took an action and did not step the environment.")
        return np.array([record[:steps] for record in powers]).swapaxes(0, 1)

    def masks(self) -> Array | None:
        """[batch, action]"""
        if self._agents or not self._playing[0].has_wrapper_attr("action_masks"):
            return None
        return np.array([env.get_wrapper_attr("action_masks")() for env in self._playing])

    def _add_copy(self) -> None:
        env, record = copy(self._bare), []
        step = env.step

        def recording(action: Any) -> Any:
            result = step(action)
            infos = result[4].values() if self._agents else [result[4]]
            record.append([info["power_mw"] for info in infos])
            return result

        env.step = recording
        self._envs.append(self._wrap(env))
        self._powers.append(record)

    def _batch(self, seen: list[Any]) -> Any:
        rows = [each[agent] for each in seen for agent in self._agents] if self._agents else seen
        if isinstance(self.spaces[0], gym.spaces.Dict):
            return {key: np.array([row[key] for row in rows]) for key in rows[0]}
        return np.array(rows)

    def _by_copy(self, answer: Any, copies: int) -> list[Any]:
        shape = (copies * len(self._agents or [0]), *self.spaces[1].shape)
        if np.size(answer) != np.prod(shape):
            raise PLMPError(f"The actions have shape {np.shape(answer)}, and {shape} is needed.")
        actions = np.reshape(answer, shape)
        if not self._agents:
            return list(actions)
        return [dict(zip(self._agents, own, strict=True)) for own in np.split(actions, copies)]
