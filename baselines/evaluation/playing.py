"""Playing given episodes with any policy, or with a fixed plan."""

import inspect
from collections import deque
from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from plmp_gym.arrays import Array
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.fleet import Fleet
from plmp_gym.envs.play import Play
from plmp_gym.errors import PLMPError


class Record(NamedTuple):
    """Each [step, episode, agent]."""

    profit: Array
    power_mw: Array
    delta_price: Array
    state_of_charge: Array
    """After the step."""


def play(fleet: Fleet, episodes: Episodes, choose: Callable[[Play], Array]) -> Record:
    """`choose` gives the shares of rated power [episode, agent] at each step."""
    game, steps = Play(fleet, episodes), []
    while not game.over:
        outcome = game.act(choose(game))
        steps.append((outcome.profit, outcome.power_mw, outcome.delta_price, game.state_of_charge))
    return Record(*map(np.array, zip(*steps, strict=True)))


def replay(fleet: Fleet, episodes: Episodes, plan: Array) -> Record:
    """Follow a plan [step, episode, agent], which no ramp limit holds back."""
    return play(Fleet(fleet.prosumers), episodes, lambda game: plan[game.step])


class Player:
    """Any policy behind one interface: an SB3 model, an object with `predict`, or a function.

    It gets whole batches. If it has `batched = False`, or cannot answer the first, it gets one
    observation at a time, episode after episode, so that a memory of its own stays in step.
    """

    def __init__(self, name: str, policy: Any, discrete: bool) -> None:
        self._name, self._policy = name, policy
        self._call: Any = getattr(policy, "predict", policy)
        if not callable(self._call) or inspect.isclass(policy):
            raise PLMPError(
                f"Policy {name!r} is {policy!r}. Give an SB3 model, an object with `predict`, a "
                "function of the observation, or the path of a policy's .npz file."
            )
        space = getattr(policy, "action_space", None)
        self._discrete = discrete if space is None else isinstance(space, Discrete)
        self._takes = _parameters(self._call) if hasattr(policy, "predict") else set()
        self._has_answered = False
        self._batched = getattr(policy, "batched", True)
        self._batch_fault = ""

    def play(self, fleet: Fleet, episodes: Episodes) -> Record:
        """Every agent follows the one policy."""
        if not self._batched and len(fleet) > 1:
            raise PLMPError(f"Policy {self._name!r} must take batches to serve a fleet.")
        if not self._batched:
            return _join([self._run(fleet, one) for one in episodes.parts(1)])
        if len(episodes) == fleet.table.shape[2]:
            # In a square batch, one row would pass for one answer per row.
            return _join([self.play(fleet, episodes[:-2]), self.play(fleet, episodes[-2:])])
        memory = _memory(self._policy)
        try:
            return self._run(fleet, episodes)
        except PLMPError as error:
            if self._has_answered or len(fleet) > 1:
                raise
            self._batched, self._batch_fault = (
                False,
                f" Given a batch: {_describe(error.__cause__)}",
            )
        attributes = getattr(self._policy, "__dict__", {})
        attributes.clear()
        attributes.update(memory)
        return self.play(fleet, episodes)

    def _run(self, fleet: Fleet, episodes: Episodes) -> Record:
        self._state: Any = None
        try:
            if hasattr(self._policy, "begin_episodes"):
                self._policy.begin_episodes(episodes.day.repeat(len(fleet)))
            return play(fleet, episodes, self._shares)
        except Exception as error:
            why = _describe(error) + self._batch_fault
            raise PLMPError(f"Policy {self._name!r} failed: {why}") from error

    def _shares(self, game: Play) -> Array:
        batch = game.observe().reshape(game.rows.size, -1)
        starting = np.full(len(batch), game.step == 0)
        offered = {"deterministic": True, "state": self._state, "episode_start": starting}
        answer = self._call(
            batch if self._batched else batch[0],
            **{key: value for key, value in offered.items() if key in self._takes},
        )
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
        shares = to_shares(answer, len(batch), self._discrete)
        if np.asarray(answer).dtype.kind != "f" and (shares == 2).any():
            raise PLMPError("It chose the integer 2. For discrete actions, pass discrete=True.")
        self._has_answered = True
        return shares.reshape(game.rows.shape)


def _memory(policy: Any) -> dict[str, Any]:
    """A policy's attributes as they are now, to undo what a failed call does to them."""
    containers = list | dict | set | deque | np.ndarray
    attributes = getattr(policy, "__dict__", {}).items()
    return {
        name: copy(value) if isinstance(value, containers) else value for name, value in attributes
    }


def _join(records: list[Record]) -> Record:
    return Record(*(np.concatenate(parts, axis=1) for parts in zip(*records, strict=True)))


def _parameters(function: Any) -> set[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return set()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return {"deterministic", *(each.name for each in parameters)}
    return {each.name for each in parameters}


def _describe(error: BaseException | None) -> str:
    return str(error) if isinstance(error, PLMPError) else f"{type(error).__name__}: {error}."
