"""Calling a policy of any make, with whichever of SB3's keywords it takes."""

import inspect
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.errors import PLMPError

_KEYWORDS = ("deterministic", "state", "episode_start", "action_masks")


class Predictor:
    """An SB3 model, an object with `predict`, a bound `predict`, or a function.

    Attributes:
        owner: The object behind it, which has its spaces and its memory.
        batched: Whether it gets whole batches, or one observation at a time.
        drops_state: Whether it has returned a state that it does not take back.
    """

    def __init__(self, policy: Any) -> None:
        self._call: Any = getattr(policy, "predict", policy)
        if not callable(self._call) or inspect.isclass(policy):
            raise PLMPError(
                f"It is {policy!r}. Give an SB3 model, an object with `predict`, a function of the "
                "observation, or the path of a policy's .npz file."
            )
        method: Any = policy.func if isinstance(policy, partial) else policy
        is_predict = getattr(method, "__name__", "") == "predict"
        self.owner = getattr(method, "__self__", policy) if is_predict else policy
        self.batched = getattr(policy, "batched", getattr(self.owner, "batched", True))
        self.drops_state = False
        self._choices = _keyword_choices(self._call)
        self._takes = self._choices[0]

    def ways(self, one_by_one: bool) -> Iterator[None]:
        """Take up each way of calling it in turn, undoing what the last did to its attributes."""
        attributes = getattr(self.owner, "__dict__", {})
        containers = list | dict | set | deque | np.ndarray
        memory = dict(attributes)
        for batched in dict.fromkeys([self.batched, self.batched and not one_by_one]):
            for takes in self._choices:
                self.batched, self._takes = batched, takes
                spare = {k: copy(v) for k, v in memory.items() if isinstance(v, containers)}
                yield
                memory |= spare
                if isinstance(attributes, dict):
                    attributes.clear()
                    attributes.update(memory)

    def begin(self, days: Array) -> None:
        self._state: Any = None
        self._starting = np.ones(len(days), bool)
        if hasattr(self.owner, "begin_episodes"):
            self.owner.begin_episodes(days)

    def ask(self, batch: Any, masks: Callable[[], Array | None]) -> Any:
        """Its actions for a batch of observations, which is of one unless it is `batched`."""
        offered = {"deterministic": True, "state": self._state, "episode_start": self._starting}
        if "action_masks" in self._takes and (allowed := masks()) is not None:
            offered["action_masks"] = allowed if self.batched else allowed[0]
        if not self.batched:
            batch = {k: v[0] for k, v in batch.items()} if isinstance(batch, dict) else batch[0]
        answer = self._call(batch, **{k: v for k, v in offered.items() if k in self._takes})
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
            self.drops_state |= self._state is not None and "state" not in self._takes
        self._starting = np.zeros_like(self._starting)
        return answer


def _keyword_choices(function: Any) -> list[set[str]]:
    """The sets of keywords to try, the fullest first: what `**kwargs` passes on may take fewer."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [set()]
    free = set(_KEYWORDS) - set(getattr(function, "keywords", ()))
    free -= {each.name for each in parameters[:1]}
    # A default other than None binds something of the caller's own to that name.
    free -= {p.name for p in parameters if p.name == "state" and not _is_unset(p)}
    named = free & {each.name for each in parameters}
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        return [named]
    choices = [frozenset(named | free & set(_KEYWORDS[:count])) for count in (4, 3, 2, 1, 0)]
    return [set(each) for each in dict.fromkeys(choices)]


def _is_unset(parameter: inspect.Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty
